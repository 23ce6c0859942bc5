"""Many shots: the choice of integrator, blocks on Dask, checks and warnings."""
