"""The order in which a factor eliminates the own modes.

The few modes that are stiff follow cracks and channels, and they alone couple distant elements.
They are eliminated last, so the rest of the factor stays local.
"""

from collections.abc import Iterator

import numpy as np

from cem_pipeline.online.integrators.equation import TiledSystem
from cem_pipeline.online.integrators.implicit.step_coordinates import Order
from cem_pipeline.support.arrays import Ints

_STIFF = 8.0  # a squared frequency, over a²
_GROUP = 24  # the fewest unknowns that are worth a matrix product
_SEPARATOR = 2  # elements across, since a basis function reaches well into its neighbours


def elimination_order(system: TiledSystem, rate: float) -> Order:
    """The soft modes element by element, and then the stiff ones by nested dissection."""
    own = system.own_modes
    elements = np.nonzero(own.used)[0]
    is_stiff = own.squares[own.used] / rate**2 > _STIFF
    numbers = np.arange(system.modes.size).reshape(system.modes.shape)
    dissected = np.argsort(np.concatenate(list(_dissection(numbers))))
    order = np.lexsort((np.where(is_stiff, dissected[elements], elements), is_stiff))
    soft_count = np.sum(~is_stiff)
    edges = [0]
    for edge in np.flatnonzero(np.diff(elements[order]) | np.diff(is_stiff[order])) + 1:
        if edge - edges[-1] >= _GROUP or edge == soft_count:
            edges.append(int(edge))
    return Order(np.argsort(order).astype(np.int32), np.array([*edges, len(order)]))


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
