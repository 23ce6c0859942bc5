"""Sums of terms f(s) u uᵀ with rational f, such as the memory variables of a PML."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import DTypeLike
from scipy import sparse

from cem_pipeline.linalg.sums import SparseSum, lower_triangle
from cem_pipeline.linalg.thresholded import row_adder
from cem_pipeline.online.integrators.equation import Memory, Relaxation
from cem_pipeline.online.integrators.implicit.step_coordinates import StepCoordinates
from cem_pipeline.online.integrators.implicit.terms import TermState
from cem_pipeline.online.integrators.relaxing import Relaxing, instant_response
from cem_pipeline.support.arrays import Floats, Ints


@dataclass(frozen=True)
class _Panel:
    """One element's filters. Each answers at once with `signs` times `gain`, and later from its delays.

    A relaxation multiplies the filters that belong to the mass by 1 + weight · q(s), like the mass itself.
    """

    unknowns: Ints
    rows: Floats  # √|f(a)| u, as (filter, unknown)
    signs: Floats  # (filter, 1)
    feeds: Floats  # (delay, filter, 1)
    decays: Floats  # (delay, filter, 1)
    weight: Floats  # (filter, 1)
    gain: Floats  # 1 + weight · q(a)

    def rounded(self, dtype: DTypeLike) -> "_Panel":
        names = ("rows", "signs", "feeds", "decays", "weight", "gain")
        return replace(self, **{name: getattr(self, name).astype(dtype, "C") for name in names})


class MemoryTerm:
    """Entries of a u below `tolerance` are dropped, which leaves each term passive."""

    def __init__(
        self,
        memories: Iterable[Memory],
        relaxation: Relaxation | None,
        coordinates: StepCoordinates,
        rate: float,
        tolerance: float,
    ) -> None:
        self._relaxation = relaxation
        self._rate = rate
        self._size = len(coordinates)
        panels = (self._panel(memory, coordinates, tolerance) for memory in memories)
        self._panels = [panel for panel in panels if panel is not None]

    def add_instant_matrix(self, total: SparseSum, floor: float) -> None:
        """Add half of what the terms answer at once."""
        for panel in self._panels:
            half = np.tril(panel.rows.T @ (panel.signs * panel.gain * panel.rows))
            half[np.diag_indices_from(half)] /= 2
            kept = sparse.coo_array(np.where(np.abs(half) > floor, half, 0))
            total.add(lower_triangle(kept, panel.unknowns, self._size, floor))

    def add_instant_product(self, vectors: Floats, total: Floats) -> None:
        for panel in self._panels:
            heard = panel.rows @ vectors[panel.unknowns]
            total[panel.unknowns] += panel.rows.T @ (panel.signs * panel.gain * heard)

    def round_to(self, dtype: DTypeLike) -> None:
        for number, panel in enumerate(self._panels):
            self._panels[number] = panel.rounded(dtype)

    def at_rest(self, like: Floats) -> TermState:
        if self._relaxation is None:
            return _MemoryState([_Delays(panel, like) for panel in self._panels])
        return _MemoryState([_RelaxedDelays(panel, like, self._relaxation, self._rate) for panel in self._panels])

    def _panel(self, memory: Memory, coordinates: StepCoordinates, tolerance: float) -> _Panel | None:
        numerator, denominator = _in_delays(memory.filters, self._rate / memory.rate)
        instant = numerator[0] * (memory.rate / self._rate) ** 2
        rows = np.sqrt(np.abs(instant))[:, None] * memory.panel
        is_used = np.abs(rows).max(axis=0) > tolerance
        is_alive = np.abs(rows).max(axis=1) > tolerance
        if not is_used.any():
            return None
        rows = rows[is_alive][:, is_used]
        unknowns = memory.unknowns[is_used]
        signs = np.sign(instant[is_alive])
        decays = denominator[1:, is_alive]
        feeds = signs * (decays - numerator[1:, is_alive] / numerator[0, is_alive])
        weight = np.zeros((len(rows), 1))
        gain = np.ones((len(rows), 1))
        if self._relaxation is not None:
            is_of_mass = ~memory.filters[is_alive, 1, 1:].any(axis=1)
            weights = self._relaxation.weights[coordinates.elements[unknowns]]
            weight[is_of_mass] = np.average(weights, weights=np.sum(rows**2, axis=0))
            gain += weight * instant_response(self._relaxation.q, 2 / self._rate)
        places = coordinates.places[unknowns]
        return _Panel(places, rows, signs[:, None], feeds[..., None], decays[..., None], weight, gain)


class _Delays:
    """The state of one panel's filters, negated, as (delay, filter, column)."""

    def __init__(self, panel: _Panel, like: Floats) -> None:
        self.panel = panel
        self._delayed = np.zeros((*panel.feeds.shape[:2], like.shape[1]), like.dtype)

    def output(self) -> Floats:
        return np.asarray(self._delayed[0])

    def take_in(self, heard: Floats) -> None:
        old = self._delayed
        self._delayed = self.panel.feeds * heard
        self._delayed -= self.panel.decays * old[0]
        if len(old) > 1:
            self._delayed[0] += old[1]


class _RelaxedDelays(_Delays):
    def __init__(self, panel: _Panel, like: Floats, relaxation: Relaxation, rate: float) -> None:
        super().__init__(panel, like)
        self._relaxed = np.zeros_like(self._delayed[0])  # what the past of q(s) x adds to the next input
        self._relaxing = Relaxing(relaxation.q, 2 / rate, self._relaxed)

    def output(self) -> Floats:
        return np.asarray(super().output() - self.panel.signs * self._relaxed)

    def take_in(self, heard: Floats) -> None:
        super().take_in(self.panel.gain * heard + self._relaxed)
        self._relaxing.take_in(heard)
        self._relaxed = self.panel.weight * self._relaxing.history()


class _MemoryState:
    def __init__(self, delays: list[_Delays]) -> None:
        self._delays = delays

    def add_loads(self, total: Floats) -> None:
        add = row_adder(total)
        for delays in self._delays:
            add(delays.panel.unknowns, delays.panel.rows.T.dot(delays.output()))

    def take_in(self, state: Floats) -> None:
        for delays in self._delays:
            delays.take_in(delays.panel.rows.dot(state.take(delays.panel.unknowns, axis=0)))


def _in_delays(filters: Floats, rate: float) -> Floats:
    """With s = rate (1 − z)/(1 + z), as (numerator or denominator, power of z, filter). Denominators start with 1."""
    order = 2 if filters[..., 2].any() else 1
    powers = [
        polynomial.polymul(polynomial.polypow([rate, -rate], k), polynomial.polypow([1, 1], order - k))
        for k in range(order + 1)
    ]
    coefficients = np.moveaxis(filters[..., : order + 1] @ np.array(powers), 0, -1)
    return np.asarray(coefficients / coefficients[1, 0])
