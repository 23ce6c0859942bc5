"""Dask clusters: starting, checking and running tasks on them."""
