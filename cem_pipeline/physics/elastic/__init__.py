"""Elastic waves in 2D: displacements on the corners of the cells, with M ü + K u = f."""
