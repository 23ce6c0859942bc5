"""Workflow files: their schema, and the media and surveys that they describe."""
