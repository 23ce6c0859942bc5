"""The offline stage: the Dask graph that fills a store."""
