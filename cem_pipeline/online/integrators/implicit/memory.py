"""The memory variables of a perfectly matched layer on a basis, as recursive filters of the steps."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import DTypeLike
from scipy import sparse

from cem_pipeline.linalg.thresholded import row_adder
from cem_pipeline.online.algebra.sums import Memory, SparseSum, lower_triangle
from cem_pipeline.support.arrays import Floats, Ints


@dataclass
class _Panel:
    """Each filter answers at once with its `instant`, and later from its state. All but the first two are by row."""

    unknowns: Ints
    rows: Floats
    signs: Floats
    feeds: Floats
    decays: Floats
    loss: Floats  # 1/Q for the terms of the mass, which attenuation multiplies by 1 + q(s)/Q like the mass itself
    gain: Floats  # that factor at once

    @property
    def instant(self) -> Floats:
        return self.signs * self.gain


@dataclass
class State:
    delayed: Floats  # negated, as (delay, filter, column)
    relaxed: Floats | None = None  # what the past of q(s) p adds to the next input


class Memories:
    """Σ f(s) u uᵀ over a², in the stepper's unknowns. `loss` is 1/Q by unknown, and `instant_loss` is q(a)."""

    def __init__(
        self, memories: Iterable[Memory], places: Ints, rate: float, tolerance: float, loss: Floats, instant_loss: float
    ) -> None:
        self._panels: list[_Panel] = []
        for memory in memories:
            numerator, denominator = _in_delays(memory.filters, rate / memory.rate)
            now = numerator[0] * (memory.rate / rate) ** 2
            rows = np.sqrt(np.abs(now))[:, None] * memory.panel
            used, alive = np.abs(rows).max(axis=0) > tolerance, np.abs(rows).max(axis=1) > tolerance
            if not used.any():
                continue
            signs, decays = np.sign(now[alive]), denominator[1:, alive]
            feeds = signs * (decays - numerator[1:, alive] / numerator[0, alive])
            rows, unknowns = rows[alive][:, used], memory.unknowns[used]
            is_mass = ~memory.filters[alive, 1, 1:].any(axis=1)
            own = (is_mass * np.average(loss[unknowns], weights=np.sum(rows**2, axis=0)))[:, None]
            parts = signs[:, None], feeds[..., None], decays[..., None], own, 1 + own * instant_loss
            self._panels.append(_Panel(places[unknowns], rows, *parts))

    def add_instant(self, total: SparseSum, size: int, floor: float) -> None:
        """Add half of what the layer answers at once."""
        for panel in self._panels:
            half = np.tril(panel.rows.T @ (panel.instant * panel.rows))
            half[np.diag_indices_from(half)] /= 2
            kept = sparse.coo_array(np.where(np.abs(half) > floor, half, 0))
            total.add(lower_triangle(kept, panel.unknowns, size, floor))

    def instant_product(self, vectors: Floats) -> Floats:
        total = np.zeros(vectors.shape)
        for panel in self._panels:
            total[panel.unknowns] += panel.rows.T @ (panel.instant * (panel.rows @ vectors[panel.unknowns]))
        return total

    def round_to(self, dtype: DTypeLike) -> None:
        for panel in self._panels:
            for name in ("rows", "signs", "feeds", "decays", "loss", "gain"):
                setattr(panel, name, getattr(panel, name).astype(dtype, "C"))

    def at_rest(self, like: Floats) -> list[State]:
        return [State(np.zeros((*panel.feeds.shape[:2], like.shape[1]), like.dtype)) for panel in self._panels]

    def take_in(self, pressure: Floats, states: list[State], is_lossy: bool) -> None:
        for panel, state in zip(self._panels, states, strict=True):
            heard = panel.rows.dot(pressure.take(panel.unknowns, axis=0))
            if is_lossy:
                heard = panel.gain * heard + (0 if state.relaxed is None else state.relaxed)
            old, state.delayed = state.delayed, panel.feeds * heard
            state.delayed -= panel.decays * old[0]
            if len(old) > 1:
                state.delayed[0] += old[1]

    def add_loads(self, states: list[State], total: Floats, history: Floats | None) -> None:
        """Those that the past leaves for the next step. `history` is that of q(s) p."""
        add = row_adder(total)
        for panel, state in zip(self._panels, states, strict=True):
            left = state.delayed[0]
            if history is not None:
                state.relaxed = panel.loss * panel.rows.dot(history.take(panel.unknowns, axis=0))
                left = left - panel.signs * state.relaxed
            add(panel.unknowns, panel.rows.T.dot(left))


def _in_delays(filters: Floats, rate: float) -> Floats:
    """With s = rate (1 − z)/(1 + z), as (numerator or denominator, power of z, filter). Denominators start with 1."""
    order = 2 if filters[..., 2].any() else 1
    powers = [
        polynomial.polymul(polynomial.polypow([rate, -rate], k), polynomial.polypow([1, 1], order - k))
        for k in range(order + 1)
    ]
    coefficients = np.moveaxis(filters[..., : order + 1] @ np.array(powers), 0, -1)
    return np.asarray(coefficients / coefficients[1, 0])
