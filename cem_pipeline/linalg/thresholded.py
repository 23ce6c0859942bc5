"""A symmetric matrix and its incomplete Cholesky factor, with small entries dropped.

The matrix is given as H + Hᵀ with H a lower triangle. Both it and its factor are kept as one dense panel for each
group of columns, so that many vectors are handled at once by matrix products. A row of a panel is dropped if all of it
is below the tolerance. For the factor that is tested before dividing by the pivot, so the factor is exactly that of a
matrix whose entries differ by less than the tolerance, however large the pivots are.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from cem_pipeline.support.arrays import Floats, Ints, Sparse


class ThresholdedMatrix:
    """The matrix H + Hᵀ. `half` is H in CSC format, and `edges` bound its groups of columns."""

    def __init__(self, half: Sparse, edges: Ints, tolerance: float) -> None:
        self._panels: list[tuple[slice, Ints, Floats]] = []
        for start, stop in pairwise(edges.tolist()):
            rows, panel = _columns(half, start, stop, [])
            kept = np.abs(panel).max(axis=1) > tolerance
            self._panels.append((slice(start, stop), rows[kept], panel[kept]))

    @property
    def entries(self) -> int:
        return sum(panel.size for _, _, panel in self._panels)

    def add(self, half: Sparse) -> None:
        """Add another matrix, given by its lower half too. None of its entries are dropped."""
        for number, (own, rows, panel) in enumerate(self._panels):
            more_rows, total = _columns(half, own.start, own.stop, [rows])
            total[np.searchsorted(more_rows, rows)] += panel
            self._panels[number] = own, more_rows, total

    def round_to(self, dtype: DTypeLike) -> None:
        for number, (own, rows, panel) in enumerate(self._panels):
            self._panels[number] = own, rows, panel.astype(dtype, copy=False)

    def add_product(self, vectors: Floats, total: Floats) -> None:
        """Add the matrix times `vectors` to `total`."""
        add = row_adder(total)
        for own, rows, panel in self._panels:
            total[own] += panel.T.dot(vectors.take(rows, axis=0))
            add(rows, panel.dot(vectors[own]))


class ThresholdedCholesky:
    """The incomplete Cholesky factor of H + Hᵀ. The arguments are those of `ThresholdedMatrix`."""

    def __init__(self, half: Sparse, edges: Ints, tolerance: float) -> None:
        # For each group: its rows below, minus its unit-triangular columns there, and its pivot's inverse factor.
        self._panels: list[tuple[slice, Ints, Floats, Floats]] = []
        # For each group still to come: the rows and entries of the finished panels that reach it.
        reaching: dict[int, list[tuple[Ints, Floats]]] = {}
        for group, (start, stop) in enumerate(pairwise(edges.tolist())):
            width = stop - start
            rows, panel = _updated_columns(half, start, stop, reaching.pop(group, []))
            pivot_factor = np.linalg.cholesky(panel[:width])
            # Inverting the upper triangle needs no pivoting, so rows of very different scale stay apart.
            inverse = np.linalg.inv(pivot_factor.T).T
            kept = width + np.flatnonzero(np.abs(panel[width:]).max(axis=1) > tolerance)
            rows = rows[kept]
            panel = panel[kept] @ inverse.T
            group_of_row = np.searchsorted(edges, rows, "right") - 1
            later, firsts = np.unique(group_of_row, return_index=True)
            for other, first in zip(later.tolist(), firsts.tolist(), strict=True):
                reaching.setdefault(other, []).append((rows[first:], panel[first:]))
            self._panels.append((slice(start, stop), rows, -panel @ inverse, inverse))

    @property
    def entries(self) -> int:
        return sum(panel.size + inverse.size for _, _, panel, inverse in self._panels)

    def round_to(self, dtype: DTypeLike) -> None:
        for number, (own, rows, panel, inverse) in enumerate(self._panels):
            self._panels[number] = own, rows, panel.astype(dtype, copy=False), inverse.astype(dtype, copy=False)

    def product(self, vectors: Floats) -> Floats:
        """Multiply by the matrix that `solve_in_place` inverts."""
        total = np.zeros(vectors.shape)
        for own, rows, panel, inverse in self._panels:
            factor = np.linalg.inv(inverse.T)
            part = factor.T @ (factor @ (vectors[own] - panel.T @ vectors[rows]))
            total[own] += part
            total[rows] -= panel @ part
        return total

    def solve_in_place(self, values: Floats) -> Floats:
        add = row_adder(values)
        for own, rows, panel, inverse in self._panels:
            part = values[own]
            add(rows, panel.dot(part))
            inverse.T.dot(inverse.dot(part), out=part)
        for own, rows, panel, _ in reversed(self._panels):
            values[own] += panel.T.dot(values.take(rows, axis=0))
        return values


def _updated_columns(half: Sparse, start: int, stop: int, earlier: list[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    """The rows and entries of a range of columns of H + Hᵀ, after the `earlier` panels have been eliminated."""
    width = stop - start
    rows, panel = _columns(half, start, stop, [earlier_rows for earlier_rows, _ in earlier])
    panel[:width] += panel[:width].T.copy()
    for earlier_rows, earlier_panel in earlier:
        shared = np.searchsorted(earlier_rows, stop)
        in_own_rows = np.zeros((width, earlier_panel.shape[1]))
        in_own_rows[earlier_rows[:shared] - start] = earlier_panel[:shared]
        panel[np.searchsorted(rows, earlier_rows)] -= earlier_panel @ in_own_rows.T
    return rows, panel


def _columns(half: Sparse, start: int, stop: int, more_rows: list[Ints]) -> tuple[Ints, Floats]:
    """A range of columns, dense over its own rows, the rows that it uses and `more_rows`."""
    entries = slice(half.indptr[start], half.indptr[stop])
    used = np.concatenate([half.indices[entries], np.arange(start, stop), *more_rows])
    used.sort()
    rows = used[np.diff(used, prepend=-1) > 0]
    panel = np.zeros((len(rows), stop - start))
    columns = np.repeat(np.arange(stop - start), np.diff(half.indptr[start : stop + 1]))
    panel[np.searchsorted(rows, half.indices[entries]), columns] = half.data[entries]
    return rows, panel


def row_adder(total: Floats) -> Callable[[Ints, Floats], None]:
    """A function `add(rows, values)` that does `total[rows] += values`, and overwrites `values`.

    It takes a third of the time, because it moves each row as one item.
    """
    row = np.dtype((np.void, total.shape[1] * total.itemsize))
    items = total.view(row)

    def add(rows: Ints, values: Floats) -> None:
        values += total.take(rows, axis=0)
        items.put(rows, values.view(row))

    return add
