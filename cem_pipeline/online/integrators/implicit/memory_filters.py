"""Terms f(s) u uᵀ with rational f, such as the memory variables of a PML, as recursive filters of the steps."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import DTypeLike

from cem_pipeline.model.fitted_losses import Relaxations
from cem_pipeline.online.integrators.equation import Memory, Relaxation
from cem_pipeline.online.integrators.implicit.step_coordinates import StepCoordinates
from cem_pipeline.online.integrators.relaxing import Relaxing, instant_response, weighted
from cem_pipeline.support.arrays import Floats, Ints


class Filters(NamedTuple):
    """Each answers at once with `signs` times `gain`, and later from its delays.

    A relaxation multiplies the filters that belong to the mass by 1 + Σ wᵣ qᵣ(s), like the mass itself.
    """

    mix: Floats  # (filter, row)
    signs: Floats  # (filter, 1)
    feeds: Floats  # (delay, filter, 1)
    decays: Floats  # (delay, filter, 1)
    weights: Floats  # (term, filter)
    gain: Floats  # 1 + Σ wᵣ qᵣ(a), as (filter, 1)


class MemoryPanel(NamedTuple):
    """One element's terms. Each √|f(a)| u is a mix of a few rows, since all lie among the fields of the element."""

    unknowns: Ints
    rows: Floats  # (row, unknown)
    filters: Filters

    def instant_product(self, vectors: Floats) -> Floats:
        """What the terms answer at once."""
        mix = self.filters.mix
        return self.rows.T @ (mix.T @ (self.filters.signs * self.filters.gain * mix) @ (self.rows @ vectors))

    def instant_matrix(self) -> Floats:
        return self.instant_product(np.eye(len(self.unknowns)))

    def rounded(self, dtype: DTypeLike) -> "MemoryPanel":
        filters = Filters(*(values.astype(dtype, "C") for values in self.filters))
        return MemoryPanel(self.unknowns, self.rows.astype(dtype, "C"), filters)


def memory_panel(
    memory: Memory, relaxation: Relaxation | None, coordinates: StepCoordinates, rate: float, tolerance: float
) -> MemoryPanel | None:
    """Entries of a u below `tolerance` are dropped, which leaves each term passive. None is left if all are."""
    numerator, denominator = _in_delays(memory.filters, rate / memory.rate)
    instant = numerator[0] * (memory.rate / rate) ** 2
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
    weights = np.zeros((len(relaxation.q) if relaxation else 1, len(rows)))
    gain = np.ones((len(rows), 1))
    if relaxation is not None and relaxation.weights is not None:
        is_of_mass = ~memory.filters[is_alive, 1, 1:].any(axis=1)
        of_unknowns = relaxation.weights[:, coordinates.elements[unknowns]]
        weights[:, is_of_mass] = np.average(of_unknowns, axis=1, weights=np.sum(rows**2, axis=0))[:, None]
        gain += weighted(weights, instant_response(relaxation.q, 2 / rate))
    squares, directions = np.linalg.eigh(rows @ rows.T)
    mix = directions[:, squares > tolerance**2]
    filters = Filters(mix, signs[:, None], feeds[..., None], decays[..., None], weights, gain)
    return MemoryPanel(coordinates.places[unknowns], mix.T @ rows, filters)


class Delays:
    """The state of some filters, negated, as (delay, filter, column)."""

    def __init__(self, filters: Filters, columns: int) -> None:
        self._filters = filters
        self._delayed = np.zeros((*filters.feeds.shape[:2], columns), filters.feeds.dtype)

    def output(self) -> Floats:
        """As (row, column), like what they take in."""
        return np.asarray(self._filters.mix.T.dot(self._outputs()))

    def take_in(self, heard: Floats) -> None:
        self._feed(self._filters.mix.dot(heard))

    def _outputs(self) -> Floats:
        return np.asarray(self._delayed[0])

    def _feed(self, heard: Floats) -> None:
        old = self._delayed
        self._delayed = self._filters.feeds * heard
        self._delayed -= self._filters.decays * old[0]
        if len(old) > 1:
            self._delayed[0] += old[1]


class _RelaxedDelays(Delays):
    def __init__(self, filters: Filters, columns: int, q: Relaxations, rate: float) -> None:
        super().__init__(filters, columns)
        self._relaxed = np.zeros_like(self._delayed[0])  # what the past of q(s) x adds to the next input
        self._relaxing = Relaxing(q, 2 / rate, self._relaxed)

    def _outputs(self) -> Floats:
        return np.asarray(super()._outputs() - self._filters.signs * self._relaxed)

    def _feed(self, heard: Floats) -> None:
        super()._feed(self._filters.gain * heard + self._relaxed)
        self._relaxing.take_in(heard)
        self._relaxed = weighted(self._filters.weights, self._relaxing.history())


def delays_at_rest(filters: Filters, columns: int, q: Relaxations | None, rate: float) -> Delays:
    return Delays(filters, columns) if q is None else _RelaxedDelays(filters, columns, q, rate)


def _in_delays(filters: Floats, rate: float) -> Floats:
    """With s = rate (1 − z)/(1 + z), as (numerator or denominator, power of z, filter). Denominators start with 1."""
    order = 2 if filters[..., 2].any() else 1
    powers = [
        polynomial.polymul(polynomial.polypow([rate, -rate], k), polynomial.polypow([1, 1], order - k))
        for k in range(order + 1)
    ]
    coefficients = np.moveaxis(filters[..., : order + 1] @ np.array(powers), 0, -1)
    return np.asarray(coefficients / coefficients[1, 0])
