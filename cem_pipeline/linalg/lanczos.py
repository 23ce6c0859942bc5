"""The largest eigenvalue of a symmetric definite pencil, by the Lanczos iteration."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from cem_pipeline.support.arrays import Floats

_MOST_ITERATIONS = 600
_CHECK_EVERY = 15
_CONVERGED = 2e-5  # the relative growth of the estimate between two checks at which the iteration stops
_BREAKDOWN = 1e-13  # a relative norm this small means that the Krylov space is invariant
_MARGIN = 5e-4  # Lanczos converges from below, and its remaining error is far less than this


def highest_frequency(
    stiffness: Callable[[Floats], Floats], solve_mass: Callable[[Floats], Floats], size: int, enough: float = math.inf
) -> float:
    """An upper estimate of the largest ω in K x = M x ω², by Lanczos in the inner product of M.

    The iteration stops early once the estimate has passed `enough`.
    """
    load = np.random.default_rng(0).standard_normal((size, 1))  # M x, carried along with x
    previous_load = np.zeros_like(load)
    diagonal: list[float] = []
    beside: list[float] = []
    top = 0.0
    for iteration in range(1, _MOST_ITERATIONS + 1):
        vector = solve_mass(load)
        norm = math.sqrt(max(float(np.vdot(vector, load)), 0.0))
        if diagonal:
            if norm <= _BREAKDOWN * max(diagonal):
                break
            beside.append(norm)
        vector = vector / norm
        load = load / norm
        image = stiffness(vector)
        diagonal.append(float(np.vdot(vector, image)))
        next_load = image - diagonal[-1] * load - norm * previous_load
        previous_load = load
        load = next_load
        if iteration % _CHECK_EVERY == 0:
            earlier = top
            top = _largest_eigenvalue(diagonal, beside)
            if top - earlier <= _CONVERGED * top or top >= enough**2:
                break
    top = _largest_eigenvalue(diagonal, beside)
    return math.sqrt(max(top, 0.0)) * (1 + _MARGIN)


def _largest_eigenvalue(diagonal: list[float], beside: list[float]) -> float:
    return float(eigvalsh_tridiagonal(diagonal, beside)[-1])
