"""Matrices and their factors, for many vectors at once. Nothing here depends on the physics."""
