"""Matrices and loads in, histories out. They know nothing of Dask, Zarr or the store."""
