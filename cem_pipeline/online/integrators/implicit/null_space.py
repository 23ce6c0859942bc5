"""Keeping the null mode at rest although entries are dropped.

In effect the stiffness is the factored matrix less a²M. So whatever is dropped from either would act as a spring under
every point, which the slowest waves feel with the square of the run's length.
"""

import numpy as np
from scipy import sparse

from cem_pipeline.linalg.sums import lower_triangle
from cem_pipeline.online.integrators.implicit.step_coordinates import StepCoordinates
from cem_pipeline.support.arrays import Floats, Sparse


def compensation(coordinates: StepCoordinates, null_mode: Floats, spring: Floats) -> Sparse:
    """Half of a symmetric matrix C within the elements, with C · null_mode = spring. Both are as (own mode, state).

    With several states, that leaves in each element the part of null_modeᵀ · spring that is not symmetric, which
    does no work.
    """
    starts = np.flatnonzero(np.diff(coordinates.elements)) + 1
    blocks = []
    for shape, loads in zip(np.split(null_mode, starts), np.split(spring, starts), strict=True):
        inverse = np.linalg.pinv(shape)
        blocks.append(sparse.coo_array((loads - inverse.T @ (shape.T @ loads) / 2) @ inverse))
    return lower_triangle(sparse.block_diag(blocks, "coo"), coordinates.places, len(null_mode), 0.0)
