"""The top of the spectrum, which limits the leapfrog step."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from cem_pipeline.support.arrays import Floats

_MOST_ITERATIONS = 600
_CHECK_EVERY = 15
_SETTLED = 2e-5
_MARGIN = 5e-4  # Lanczos approaches from below, and what it still lacks when it settles is far less than this


def highest_frequency(
    stiffness: Callable[[Floats], Floats], solve_mass: Callable[[Floats], Floats], size: int, enough: float = math.inf
) -> float:
    """An upper estimate of the largest ω in K x = M x ω², by Lanczos in the inner product of M.

    It stops short once it has passed `enough`.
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
            if norm <= 1e-13 * max(diagonal):
                break
            beside.append(norm)
        vector, load = vector / norm, load / norm
        image = stiffness(vector)
        diagonal.append(float(np.vdot(vector, image)))
        load, previous_load = image - diagonal[-1] * load - norm * previous_load, load
        if iteration % _CHECK_EVERY == 0:
            earlier, top = top, _largest(diagonal, beside)
            if top - earlier <= _SETTLED * top or top >= enough**2:
                break
    return math.sqrt(max(_largest(diagonal, beside), 0.0)) * (1 + _MARGIN)


def _largest(diagonal: list[float], beside: list[float]) -> float:
    return float(eigvalsh_tridiagonal(diagonal, beside)[-1])
