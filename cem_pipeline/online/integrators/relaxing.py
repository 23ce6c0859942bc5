"""The filter q(s) of a relaxation, stepped by the trapezoidal rule."""

import numpy as np

from cem_pipeline.model.attenuation import Relaxations
from cem_pipeline.support.arrays import Floats


class Relaxing:
    """At the next step, q(s) x is `instant` times that step's x, plus `history()`. `like` has the shape of x."""

    def __init__(self, q: Relaxations, step: float, like: Floats) -> None:
        half = q.rates * step / 2
        self.instant = instant_response(q, step)
        self._decays = ((1 - half) / (1 + half)).astype(like.dtype)
        self._feeds = (q.strengths * 2 * half / (1 + half) ** 2).astype(like.dtype)
        self._states = np.zeros((len(half), *like.shape), like.dtype)

    def history(self) -> Floats:
        total: Floats = self._states.sum(axis=0)
        return total

    def take_in(self, values: Floats) -> None:
        for state, decay, feed in zip(self._states, self._decays, self._feeds, strict=True):
            state *= decay
            state += feed * values


def instant_response(q: Relaxations, step: float) -> float:
    """q(2/τ) for the step τ."""
    return float(q.strengths @ (q.rates / (2 / step + q.rates)) - q.offset)
