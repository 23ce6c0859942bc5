"""Observers of the steps. Each keeps what one output needs of them, since the steps themselves are not kept."""

from collections.abc import Iterable, Sequence
from typing import Protocol, TypeVar

import numpy as np

from cem_pipeline.linalg.row_panels import RowPanels
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.progress import progress

State = TypeVar("State", contravariant=True)
_STEPS_AT_ONCE = 8  # that are gathered for one matrix product


class Observer(Protocol[State]):
    def observe(self, step: int, state: State) -> None:
        """Look at one step. The next overwrites `state`, which must not be changed."""


def observe_steps(steps: Iterable[State], count: int, observers: Sequence[Observer[State]]) -> None:
    """Take `count` steps, and show each to all the observers."""
    with progress("Stepping", count) as advance:
        for step, state in zip(range(count), steps, strict=False):
            for observer in observers:
                observer.observe(step, state)
            advance(1)


class Readings:
    """The product of some rows with each step, as (step, row, column)."""

    def __init__(self, rows: RowPanels, steps: int, columns: int, dtype: type[np.floating]) -> None:
        self.rows = rows
        self.values = np.zeros((steps, len(rows), columns), dtype)

    def observe(self, step: int, state: Floats) -> None:
        self.rows.multiply(state, self.values[step])


class WeightedSums:
    """Sums over the steps, as (column, sum, unknown). Each column has weights of its own, as (step, sum)."""

    def __init__(self, weights: Sequence[Floats], unknowns: int) -> None:
        self._weights = weights
        self._recent: list[Floats] = []
        self.values = np.zeros((len(weights), weights[0].shape[1], unknowns))

    def observe(self, step: int, state: Floats) -> None:
        self._recent.append(state.T.copy())
        is_last = step == len(self._weights[0]) - 1
        if is_last or len(self._recent) == _STEPS_AT_ONCE:
            recent = slice(step + 1 - len(self._recent), step + 1)
            shares = np.stack([weights[recent].T for weights in self._weights])
            self.values += shares @ np.stack(self._recent, axis=1, dtype=float)
            self._recent.clear()


class Echoes:
    """Each column's product with its own load, as (step, column)."""

    def __init__(self, loads: Floats, steps: int) -> None:
        self._loads = loads
        self.values = np.zeros((steps, loads.shape[1]))

    def observe(self, step: int, state: Floats) -> None:
        self.values[step] = np.einsum("uc,uc->c", self._loads, state)


class History:
    """Every step in single precision, as (unknown, step, column)."""

    def __init__(self, unknowns: int, steps: int, columns: int) -> None:
        self.values = np.empty((unknowns, steps, columns), np.float32)

    def observe(self, step: int, state: Floats) -> None:
        self.values[:, step] = state
