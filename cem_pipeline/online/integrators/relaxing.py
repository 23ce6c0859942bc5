"""The relaxations of an attenuation, stepped by the trapezoidal rule."""

import numpy as np

from cem_pipeline.model.attenuation import Relaxations
from cem_pipeline.support.arrays import Floats


class Relaxing:
    """q(s) p at the next step is `instant` times that p, plus `history()`."""

    def __init__(self, relaxations: Relaxations, step: float, like: Floats) -> None:
        half = relaxations.rates * step / 2
        self.instant = instant_loss(relaxations, step)
        self._decays = ((1 - half) / (1 + half)).astype(like.dtype)
        self._feeds = (relaxations.strengths * 2 * half / (1 + half) ** 2).astype(like.dtype)
        self._states = np.zeros((len(half), *like.shape), like.dtype)

    def history(self) -> Floats:
        total: Floats = self._states.sum(axis=0)
        return total

    def take_in(self, pressure: Floats) -> None:
        for state, decay, feed in zip(self._states, self._decays, self._feeds, strict=True):
            state *= decay
            state += feed * pressure


def instant_loss(relaxations: Relaxations, step: float) -> float:
    """q(2/τ)."""
    return float(relaxations.strengths @ (relaxations.rates / (2 / step + relaxations.rates)) - relaxations.offset)
