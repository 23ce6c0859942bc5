"""The media and surveys that the cases share."""
