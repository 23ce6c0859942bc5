"""One runner for simulations and gradients: it chooses a plan, and runs its blocks here or on Dask."""
