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
    """Half of a symmetric matrix C within the elements, with C · null_mode = spring. Both are by own mode.

    Each element's rows are coupled only to its anchor, the mode that holds the most of the null mode.
    """
    elements = coordinates.elements
    by_size = np.lexsort((-np.abs(null_mode), elements))
    anchors = by_size[np.searchsorted(elements, np.arange(elements[-1] + 1))]
    anchored = null_mode[anchors]
    spring = spring.copy()
    spring[anchors] -= np.bincount(elements, spring * null_mode) / (2 * anchored)
    rows = np.arange(len(elements))
    half = sparse.coo_array((spring / anchored[elements], (rows, anchors[elements])))
    return lower_triangle(half, coordinates.places, len(elements), 0.0)
