"""Matrices and their factors, for many vectors at once. Nothing here knows of waves."""
