"""The cells that stand for the face of a transducer's element.

Each point of the face is spread over four cells along each axis, with the weights of a cubic. So a face at any angle
has no staircase, and its waves lose next to no amplitude. Across a jump of the medium the weights are linear.
"""

import itertools
import math

import numpy as np

from cem_pipeline.model.medium import Medium
from cem_pipeline.model.positions import Footprint, image_sign
from cem_pipeline.support.arrays import Floats, Ints

_SMOOTH = 1.5  # the largest contrast of κ that a cubic may span


def face_footprint(points: Floats, shares: Floats, medium: Medium) -> Footprint:
    """`points` is (point, axis)."""
    cubic = _spread(points, shares, medium, nodes=4)
    kappa = medium._coefficients.kappa.at(np.argwhere(cubic.values) + cubic.start) if cubic.values.any() else np.ones(1)
    return cubic if kappa.max() <= _SMOOTH * kappa.min() else _spread(points, shares, medium, nodes=2)


def _spread(points: Floats, shares: Floats, medium: Medium, nodes: int) -> Footprint:
    by_axis = [_weights(along, axis, medium, nodes) for axis, along in enumerate(points.T)]
    start = [int(cells.min()) for cells, _ in by_axis]
    shape = [int(cells.max()) + 1 - first for (cells, _), first in zip(by_axis, start, strict=True)]
    total = np.zeros(math.prod(shape))
    for choice in itertools.product(*(zip(*pair, strict=True) for pair in by_axis)):
        cells, weights = zip(*choice, strict=True)
        places = np.ravel_multi_index(tuple(np.subtract(cells, np.array(start)[:, None])), shape)
        total += np.bincount(places, shares * np.prod(weights, axis=0), len(total))
    return Footprint(tuple(start), total.reshape(shape))


def _weights(coordinates: Floats, axis: int, medium: Medium, nodes: int) -> tuple[Ints, Floats]:
    """The cells along one axis and their weights, as (node, point).

    A cell beyond a boundary is a mirror image. An absorbing boundary has none, so there the cells lie to one side.
    """
    grid = medium.grid
    count = grid.shape[axis]
    nodes = min(nodes, count)
    places = np.clip((coordinates - grid.origin[axis]) / grid.spacing[axis], 0, count) - 0.5
    low, high = (image_sign(medium, f"{grid.dims[axis]}_{end}") for end in ("min", "max"))
    first = np.floor(places + 1 - nodes / 2).astype(int)
    first = first.clip(0 if low is None else -nodes, count - nodes if high is None else count)
    cells = first + np.arange(nodes)[:, None]
    weights = np.ones(cells.shape)
    for node, other in itertools.permutations(range(nodes), 2):
        weights[node] *= (places - cells[other]) / (node - other)
    weights *= np.select([cells < 0, cells >= count], [low or 0, high or 0], 1)
    return np.select([cells < 0, cells >= count], [-1 - cells, 2 * count - 1 - cells], cells), weights
