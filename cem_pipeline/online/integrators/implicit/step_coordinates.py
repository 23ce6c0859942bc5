"""The unknowns in which a tiled system is factored and stepped.

They are each element's own modes, scaled so that a²M is near the identity. An entry of a²M + K then matters by its
plain size, whatever the contrast. The few modes that are stiff follow cracks and channels, and they alone couple
distant elements. They are eliminated last, so the rest of the factor stays local.
"""

import math
from collections.abc import Iterator

import numpy as np

from cem_pipeline.online.integrators.equation import OwnModes
from cem_pipeline.support.arrays import Floats, Index, Ints, Mask

_STIFF = 8.0  # a squared frequency, over a²
_GROUP = 24  # the fewest unknowns that are worth a matrix product
_SEPARATOR = 2  # elements across, since a basis function reaches well into its neighbours


class StepCoordinates:
    """`places` has the place of each own mode, and `edges` bound the groups that are eliminated together."""

    def __init__(self, own: OwnModes, shape: Index, rate: float) -> None:
        self._used = own.used
        self._axes = own.shapes / rate
        self.elements: Ints = np.nonzero(own.used)[0]
        is_stiff = own.squares[own.used] / rate**2 > _STIFF
        self.places, self.edges = _elimination_order(shape, self.elements, is_stiff)

    def __len__(self) -> int:
        return len(self.places)

    def inward(self, loads: Floats) -> Floats:
        is_reached = np.zeros(len(self._used), bool)
        is_reached[self.elements[loads.any(axis=1)]] = True
        rows = np.flatnonzero(is_reached[self.elements])
        own = np.zeros(loads.shape)
        own[self.places[rows]] = _by_element(self._axes[is_reached].mT, self._used[is_reached], loads[rows])
        return own

    def outward(self, state: Floats) -> Floats:
        return _by_element(self._axes, self._used, state[self.places])


def _by_element(matrices: Floats, used: Mask, vectors: Floats) -> Floats:
    """The product with a block diagonal matrix, whose blocks are padded."""
    padded = np.zeros((*used.shape, vectors.shape[1]))
    padded[used] = vectors
    product: Floats = (matrices @ padded)[used]
    return product


def _elimination_order(shape: Index, elements: Ints, is_stiff: Mask) -> tuple[Ints, Ints]:
    """The soft modes element by element, and then the stiff ones by nested dissection."""
    numbers = np.arange(math.prod(shape)).reshape(shape)
    dissected = np.argsort(np.concatenate(list(_dissection(numbers))))
    order = np.lexsort((np.where(is_stiff, dissected[elements], elements), is_stiff))
    soft_count = np.sum(~is_stiff)
    edges = [0]
    for edge in np.flatnonzero(np.diff(elements[order]) | np.diff(is_stiff[order])) + 1:
        if edge - edges[-1] >= _GROUP or edge == soft_count:
            edges.append(int(edge))
    return np.argsort(order).astype(np.int32), np.array([*edges, len(order)])


def _dissection(box: Ints) -> Iterator[Ints]:
    """The elements of a box: those of each half, and then the slab between them."""
    axis = int(np.argmax(box.shape))
    if box.shape[axis] <= _SEPARATOR + 1:
        yield box.ravel()
        return
    first = (box.shape[axis] - 1) // 2
    low, slab, high = np.split(box, [first, first + _SEPARATOR], axis)
    yield from _dissection(low)
    yield from _dissection(high)
    yield np.moveaxis(slab, axis, -1).ravel()
