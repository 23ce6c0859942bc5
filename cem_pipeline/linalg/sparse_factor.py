"""SuperLU's factors, for the matrices of the fine grid that are not positive definite."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import splu

from cem_pipeline.support.arrays import Complexes, Sparse

_PIVOTING = 1e-4  # a larger threshold spoils the ordering


def factor_fill(size: int, axes: int) -> float:
    """About how many entries a factor has for each unknown, as measured."""
    return float({1: 4.0, 2: 4.5 * math.log2(size + 1), 3: 2.2 * size**0.5}[axes])


def sparse_inverse(matrix: Sparse) -> Callable[[Complexes], Complexes]:
    """One refinement makes up for the few pivots that it takes."""
    factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", _PIVOTING, options={"SymmetricMode": True})

    def solve(loads: Complexes) -> Complexes:
        values = factor.solve(loads)
        return np.asarray(values + factor.solve(loads - matrix @ values))

    return solve
