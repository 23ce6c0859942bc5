"""The fine grid: lowest-order Raviart–Thomas elements on a box of cells, with any number of axes."""
