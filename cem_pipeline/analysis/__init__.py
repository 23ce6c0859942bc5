"""Errors and pictures of results."""
