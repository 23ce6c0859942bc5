"""Acoustic waves, by lowest-order Raviart–Thomas elements on a box of cells in 1D, 2D or 3D."""
