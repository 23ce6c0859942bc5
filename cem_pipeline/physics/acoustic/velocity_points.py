"""The faces from which a receiver reads a component of the velocity.

Where κ jumps, so does the velocity along the interface. A receiver therefore reads only its own side.
"""

import math
from collections.abc import Sequence

import numpy as np

from cem_pipeline.model.medium import Medium
from cem_pipeline.model.positions import Footprint, linear_factors, separable
from cem_pipeline.support.arrays import Floats, Ints

_SLIGHT = math.log(1.01)  # a change of κ between neighbours that is never a jump
_STEEPEST = math.log(1.2)  # and one that always is
_ABRUPT = 2.0  # between those, a jump is this many times the change on the cell's other side
_ROUNDING = 1e-9  # in cells


def velocity_weights(point: Sequence[float], medium: Medium, component: int) -> Footprint:
    factors = linear_factors(point, medium, face_axis=component)
    grid = medium.grid
    places = np.subtract(point, grid.origin) / grid.spacing
    cell = np.clip(places + _ROUNDING, 0, np.array(grid.shape) - 1).astype(int)
    for axis, (_, weights) in enumerate(factors):
        if axis != component and len(weights) == 2:
            factors[axis] = _one_sided(medium, cell, axis, places[axis] - cell[axis] - 0.5) or factors[axis]
    return separable(factors, 1.0)


def _one_sided(medium: Medium, cell: Ints, axis: int, offset: float) -> tuple[int, Floats] | None:
    """The weights along an axis, if a jump lies between the two nearest centres. `offset` is from the cell's own."""
    toward = 1 if offset > 0 else -1
    own = int(cell[axis])
    count = medium.grid.shape[axis]
    line = np.tile(cell, (3, 1))
    line[:, axis] = np.clip(own + toward * np.arange(-1, 2), 0, count - 1)
    behind, ahead = np.abs(np.diff(np.log(medium._coefficients.kappa.at(line))))
    if ahead <= max(_SLIGHT, min(_ABRUPT * behind, _STEEPEST)):
        return None
    if behind > min(ahead / _ABRUPT, _STEEPEST) or not 0 <= own - toward < count:
        return own, np.ones(1)
    extrapolating = np.array([-abs(offset), 1 + abs(offset)])
    return min(own, own - toward), extrapolating[::toward]
