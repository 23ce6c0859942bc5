"""Integrators of the second-order system (s²M + K + Σ f(s) N) x = s F w(s), in the Laplace variable s.

They see matrices and loads alone, and know nothing of the physics, of Dask or of the store.
"""
