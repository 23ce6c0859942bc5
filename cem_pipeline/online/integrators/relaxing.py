"""The filters qᵣ(s) of some relaxations, stepped by the trapezoidal rule."""

import numpy as np

from cem_pipeline.model.fitted_losses import Relaxations
from cem_pipeline.support.arrays import Floats


class Relaxing:
    """At the next step, qᵣ(s) x is `instant_response` times that step's x, plus `history()`. `like` is shaped as x."""

    def __init__(self, q: Relaxations, step: float, like: Floats) -> None:
        half = q.rates * step / 2
        self._decays = ((1 - half) / (1 + half)).astype(like.dtype)
        self._feeds = (q.strengths * 2 * half / (1 + half) ** 2).astype(like.dtype)
        self._states = np.zeros((len(half), *like.shape), like.dtype)

    def history(self) -> Floats:
        """As (term, *x's shape)."""
        return np.asarray(np.einsum("rl,l...->r...", self._feeds, self._states))

    def take_in(self, values: Floats) -> None:
        for state, decay in zip(self._states, self._decays, strict=True):
            state *= decay
            state += values


def instant_response(q: Relaxations, step: float) -> Floats:
    """Each qᵣ(2/τ) for the step τ."""
    return np.asarray(q.strengths @ (q.rates / (2 / step + q.rates)) - q.offsets)


def weighted(weights: Floats, terms: Floats) -> Floats:
    """Σ wᵣ times each term. The weights are (term, row), and the terms are (term, row, column) or numbers."""
    return np.asarray(np.einsum("ri,ric->ic", weights, terms) if terms.ndim > 1 else (terms @ weights)[:, None])
