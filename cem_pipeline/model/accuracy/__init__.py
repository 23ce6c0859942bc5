"""Estimates of how far the grid and a basis are from the true wave, from the inputs alone."""
