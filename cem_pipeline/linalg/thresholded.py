"""A symmetric matrix and its Cholesky factor, without the rows that do not matter.

Both are given as H + Hᵀ with H a lower triangle, and both are kept as one dense panel for each group of
columns, so that a block of shots advances by matrix products. A row of a panel is dropped if all of it is below
the tolerance. For the factor that is judged before dividing by the pivot, so the factor is exactly that of a matrix
whose entries differ by less than the tolerance, however large the pivots are.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from cem_pipeline.support.arrays import Floats, Ints, Sparse


class ThresholdedMatrix:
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
        """Add another such matrix, and drop none of it."""
        for number, (own, rows, panel) in enumerate(self._panels):
            more_rows, total = _columns(half, own.start, own.stop, [rows])
            total[np.searchsorted(more_rows, rows)] += panel
            self._panels[number] = own, more_rows, total

    def round_to(self, dtype: DTypeLike) -> None:
        for number, (own, rows, panel) in enumerate(self._panels):
            self._panels[number] = own, rows, panel.astype(dtype, copy=False)

    def add_product(self, vectors: Floats, total: Floats) -> None:
        add = row_adder(total)
        for own, rows, panel in self._panels:
            total[own] += panel.T.dot(vectors.take(rows, axis=0))
            add(rows, panel.dot(vectors[own]))


class ThresholdedCholesky:
    def __init__(self, half: Sparse, edges: Ints, tolerance: float) -> None:
        # For each group: its rows below, minus its unit-triangular columns there, and its pivot's inverse factor.
        self._panels: list[tuple[slice, Ints, Floats, Floats]] = []
        reaching: dict[int, list[tuple[Ints, Floats]]] = {}
        for group, (start, stop) in enumerate(pairwise(edges.tolist())):
            width, earlier = stop - start, reaching.pop(group, [])
            rows, panel = _columns(half, start, stop, [rows for rows, _ in earlier])
            panel[:width] += panel[:width].T.copy()
            for their_rows, theirs in earlier:
                shared = np.searchsorted(their_rows, stop)
                here = np.zeros((width, theirs.shape[1]))
                here[their_rows[:shared] - start] = theirs[:shared]
                panel[np.searchsorted(rows, their_rows)] -= theirs @ here.T
            # Inverting the upper triangle needs no pivoting, so rows of very different scale stay apart.
            inverse = np.linalg.inv(np.linalg.cholesky(panel[:width]).T).T
            kept = width + np.flatnonzero(np.abs(panel[width:]).max(axis=1) > tolerance)
            rows, panel = rows[kept], panel[kept] @ inverse.T
            later, firsts = np.unique(np.searchsorted(edges, rows, "right") - 1, return_index=True)
            for other, first in zip(later.tolist(), firsts.tolist(), strict=True):
                reaching.setdefault(other, []).append((rows[first:], panel[first:]))
            self._panels.append((slice(start, stop), rows, -panel @ inverse, inverse))

    @property
    def entries(self) -> int:
        return sum(panel.size + inverse.size for _, _, panel, inverse in self._panels)

    def round_to(self, dtype: DTypeLike) -> None:
        for number, (own, rows, panel, inverse) in enumerate(self._panels):
            self._panels[number] = own, rows, panel.astype(dtype, copy=False), inverse.astype(dtype, copy=False)

    def product(self, vector: Floats) -> Floats:
        """With the matrix that `solve_in_place` inverts."""
        total = np.zeros(len(vector))
        for own, rows, panel, inverse in self._panels:
            factor = np.linalg.inv(inverse.T)
            part = factor.T @ (factor @ (vector[own] - vector[rows] @ panel))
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
    """`total[rows] += values`, in a third of the time: each row is moved as one item."""
    row = np.dtype((np.void, total[0].nbytes))
    items = total.view(row)

    def add(rows: Ints, values: Floats) -> None:
        values += total.take(rows, axis=0)
        items.put(rows, values.view(row))

    return add
