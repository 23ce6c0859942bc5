"""The memory variables of a perfectly matched layer on a basis, as recursive filters of the steps."""

from collections.abc import Iterable

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import DTypeLike
from scipy import sparse

from cem_pipeline.online.algebra.sums import Memory, SparseSum, lower_triangle
from cem_pipeline.online.algebra.thresholded import row_adder
from cem_pipeline.support.arrays import Floats, Ints


class Memories:
    """Σ f(s) u uᵀ over a², in the stepper's unknowns. Each filter answers at once with ±1, and later from its state."""

    def __init__(self, memories: Iterable[Memory], places: Ints, rate: float, tolerance: float) -> None:
        self._panels: list[tuple[Ints, Floats, Floats, Floats, Floats]] = []
        for memory in memories:
            numerator, denominator = _in_delays(memory.filters, rate / memory.rate)
            now = numerator[0] * (memory.rate / rate) ** 2
            panel = np.sqrt(np.abs(now))[:, None] * memory.panel
            used, alive = np.abs(panel).max(axis=0) > tolerance, np.abs(panel).max(axis=1) > tolerance
            if used.any():
                signs, denominator = np.sign(now[alive]), denominator[1:, alive]
                feeds = signs * (denominator - numerator[1:, alive] / numerator[0, alive])
                panel = panel[alive][:, used]
                self._panels.append(
                    (places[memory.unknowns[used]], panel, signs, feeds[..., None], denominator[..., None])
                )

    @property
    def entries(self) -> int:
        return sum(panel.size for _, panel, *_ in self._panels)

    def add_instant(self, total: SparseSum, size: int, floor: float) -> None:
        """Add half of what the layer answers at once."""
        for unknowns, panel, signs, *_ in self._panels:
            half = np.tril(panel.T @ (signs[:, None] * panel))
            half[np.diag_indices_from(half)] /= 2
            total.add(lower_triangle(sparse.coo_array(np.where(np.abs(half) > floor, half, 0)), unknowns, size, floor))

    def instant_product(self, vectors: Floats) -> Floats:
        total = np.zeros(vectors.shape)
        for unknowns, panel, signs, *_ in self._panels:
            total[unknowns] += panel.T @ (signs[:, None] * (panel @ vectors[unknowns]))
        return total

    def round_to(self, dtype: DTypeLike) -> None:
        for number, (unknowns, panel, signs, feeds, decays) in enumerate(self._panels):
            self._panels[number] = unknowns, panel.astype(dtype, "C"), signs, feeds.astype(dtype), decays.astype(dtype)

    def at_rest(self, like: Floats) -> list[Floats]:
        """The filters' states, negated, as (delay, filter, column)."""
        return [np.zeros((*feeds.shape[:2], like.shape[1]), like.dtype) for *_, feeds, _ in self._panels]

    def take_in(self, pressure: Floats, states: list[Floats]) -> None:
        for number, ((unknowns, panel, _, feeds, decays), state) in enumerate(zip(self._panels, states, strict=True)):
            states[number] = new = feeds * panel.dot(pressure.take(unknowns, axis=0))
            new -= decays * state[0]
            if len(state) > 1:
                new[0] += state[1]

    def add_loads(self, states: list[Floats], total: Floats) -> None:
        """Those that the past leaves for the next step."""
        add = row_adder(total)
        for (unknowns, panel, *_), state in zip(self._panels, states, strict=True):
            add(unknowns, panel.T.dot(state[0]))


def _in_delays(filters: Floats, rate: float) -> Floats:
    """With s = rate (1 − z)/(1 + z), as (numerator or denominator, power of z, filter). Denominators start with 1."""
    order = 2 if filters[..., 2].any() else 1
    powers = [
        polynomial.polymul(polynomial.polypow([rate, -rate], k), polynomial.polypow([1, 1], order - k))
        for k in range(order + 1)
    ]
    coefficients = np.moveaxis(filters[..., : order + 1] @ np.array(powers), 0, -1)
    return np.asarray(coefficients / coefficients[1, 0])
