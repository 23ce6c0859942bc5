"""The unknowns in which a tiled system is stepped.

They are each element's own modes, scaled so that a²M is near the identity.
An entry of a²M + K then matters by its plain size, whatever the contrast.
"""

from typing import NamedTuple

import numpy as np

from cem_pipeline.online.integrators.equation import OwnModes
from cem_pipeline.support.arrays import Floats, Ints, Mask


class Order(NamedTuple):
    places: Ints  # of each own mode
    edges: Ints  # they bound the groups of places that share a panel


class StepCoordinates:
    def __init__(self, own: OwnModes, order: Order, rate: float) -> None:
        self._used = own.used
        self._shapes = own.shapes
        self._rate = rate
        self.elements: Ints = np.nonzero(own.used)[0]
        self.places, self.edges = order

    def __len__(self) -> int:
        return len(self.places)

    def inward(self, loads: Floats) -> Floats:
        is_reached = np.zeros(len(self._used), bool)
        is_reached[self.elements[loads.any(axis=1)]] = True
        rows = np.flatnonzero(is_reached[self.elements])
        axes = self._shapes[is_reached].mT / self._rate
        own = np.zeros(loads.shape)
        own[self.places[rows]] = _by_element(axes, self._used[is_reached], loads[rows])
        return own

    def outward(self, state: Floats) -> Floats:
        return _by_element(self._shapes, self._used, state[self.places]) / self._rate


def _by_element(matrices: Floats, used: Mask, vectors: Floats) -> Floats:
    """The product with a block diagonal matrix, whose blocks are padded."""
    padded = np.zeros((*used.shape, vectors.shape[1]))
    padded[used] = vectors
    product: Floats = (matrices @ padded)[used]
    return product
