"""Sparse matrices held as dense panels, so that a block of shots advances by matrix products.

Only NumPy is used: SciPy has a BLAS of its own, and their threads fight when calls alternate.
"""

import numpy as np

from cem_pipeline.arrays import Floats, Ints, Sparse

_ROWS = 64
_COLUMNS = 128
# Relative additions to the diagonal, tried in turn. See `PanelCholesky`.
_SHIFTS = (1e-13, 1e-11, 1e-9, 1e-7)


class PanelMatrix:
    """Groups of rows, each dense over the columns that it uses."""

    def __init__(self, matrix: Sparse) -> None:
        self._shape = matrix.shape
        self._panels: list[tuple[slice, Ints, Floats]] = []
        for start in range(0, matrix.shape[0], _ROWS):
            rows = slice(start, start + _ROWS)
            part = matrix[rows]
            columns = np.flatnonzero(np.bincount(part.indices))
            self._panels.append((rows, columns, part[:, columns].toarray()))

    def __matmul__(self, vectors: Floats) -> Floats:
        product = np.empty((self._shape[0], vectors.shape[1]))
        for rows, columns, panel in self._panels:
            np.matmul(panel, vectors.take(columns, axis=0), out=product[rows])
        return product

    def transposed_times(self, vectors: Floats) -> Floats:
        product = np.zeros((self._shape[1], vectors.shape[1]))
        for rows, columns, panel in self._panels:
            product[columns] += panel.T @ vectors[rows]
        return product


class PanelCholesky:
    """A symmetric matrix with its Cholesky factor, which is dense within the band that `order` gives it.

    With `scale`, the matrix may be singular: a multiple of `scale` near rounding level is added to its
    diagonal. Products include that shift, so the energy of the shifted system is conserved exactly.
    """

    def __init__(self, matrix: Sparse, order: Ints, scale: Floats | None = None) -> None:
        self._matrix = matrix
        self._order = order
        for size in _SHIFTS:
            self.shift = np.zeros(len(order)) if scale is None else size * scale
            try:
                self._panels = self._factor()
                return
            except np.linalg.LinAlgError:
                if scale is None or size == _SHIFTS[-1]:
                    raise

    def __matmul__(self, vectors: Floats) -> Floats:
        return np.asarray(self._matrix @ vectors + self.shift[:, None] * vectors)

    def solve(self, loads: Floats) -> Floats:
        values = loads.take(self._order, axis=0)
        for start, panel in self._panels:
            middle, stop = start + panel.shape[1], start + len(panel)
            values[start:middle] = panel[: middle - start] @ values[start:middle]
            values[middle:stop] -= panel[middle - start :] @ values[start:middle]
        for start, panel in reversed(self._panels):
            middle, stop = start + panel.shape[1], start + len(panel)
            values[start:middle] -= panel[middle - start :].T @ values[middle:stop]
            values[start:middle] = panel[: middle - start].T @ values[start:middle]
        solution = np.empty_like(values)
        solution[self._order] = values
        return solution

    def _factor(self) -> list[tuple[int, Floats]]:
        """Groups of columns of the factor, from the diagonal down. Each diagonal block is stored inverted."""
        place = np.argsort(self._order)
        panels: list[tuple[int, Floats]] = []
        stop = 0
        for start in range(0, len(place), _COLUMNS):
            unknowns = self._order[start : start + _COLUMNS]
            width, part = len(unknowns), self._matrix[unknowns].tocoo()
            rows = place[part.col] - start
            stop = max(stop, start + width, start + int(rows.max(initial=0)) + 1)
            panel = np.zeros((stop - start, width))
            panel[rows[rows >= 0], part.row[rows >= 0]] = part.data[rows >= 0]
            panel[range(width), range(width)] += self.shift[unknowns]
            for earlier_start, earlier in reversed(panels):
                below = earlier[start - earlier_start :]
                if not len(below):
                    break
                panel[: len(below), : len(below[:width])] -= below @ below[:width].T
            panel[:width] = _invert_lower(np.linalg.cholesky(panel[:width]))
            panel[width:] = panel[width:] @ panel[:width].T
            panels.append((start, panel))
        return panels


def _invert_lower(triangle: Floats) -> Floats:
    # Inverting the upper triangle needs no pivoting, so rows of very different scale stay apart.
    return np.linalg.inv(triangle.T).T
