"""Sparse matrices held as dense panels, so that many vectors are handled at once by matrix products.

Only NumPy is used: SciPy has a BLAS of its own, and their threads fight when calls alternate.
"""

from typing import NamedTuple

import numpy as np

from cem_pipeline.support.arrays import Floats, Ints, Sparse

_ROWS = 64  # in a panel of a `PanelMatrix`
_COLUMNS = 128  # in a panel of a `PanelCholesky`
# Relative additions to the diagonal, tried in turn. See `PanelCholesky`.
_SHIFTS = (1e-13, 1e-11, 1e-9, 1e-7)


class PanelMatrix:
    """A sparse matrix as groups of rows, each dense over the columns that it uses."""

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


class _Panel(NamedTuple):
    """A group of columns of a Cholesky factor."""

    own: slice  # the rows of the diagonal block
    below: slice  # the rest of the rows within the band
    entries: Floats  # in both ranges of rows
    inverse: Floats  # of the diagonal block


class PanelCholesky:
    """A symmetric matrix with its Cholesky factor, which is dense within the band that `order` gives it.

    With `scale`, the matrix may be singular: a multiple of `scale` near rounding level is added to its
    diagonal. Products go through the factor, as solves do. So they agree even on a nearly dependent vector,
    whose huge coefficients would otherwise spoil the energy.
    """

    def __init__(self, matrix: Sparse, order: Ints, scale: Floats | None = None) -> None:
        self._order = order
        for size in _SHIFTS:
            self._shift = np.zeros(len(order)) if scale is None else size * scale
            try:
                self._panels = self._factor(matrix)
                return
            except np.linalg.LinAlgError:
                if scale is None or size == _SHIFTS[-1]:
                    raise

    def __matmul__(self, vectors: Floats) -> Floats:
        values = vectors.take(self._order, axis=0)
        product = np.zeros(vectors.shape)
        for own, below, entries, _ in self._panels:
            rows = slice(own.start, below.stop)
            product[rows] += entries @ (entries.T @ values[rows])
        return self._restore(product)

    def solve(self, loads: Floats) -> Floats:
        return self.backward(self.forward(loads))

    def forward(self, loads: Floats) -> Floats:
        """Apply L⁻¹. The result is in the band's order."""
        values = loads.take(self._order, axis=0)
        for own, below, entries, inverse in self._panels:
            values[own] = inverse @ values[own]
            values[below] -= entries[len(inverse) :] @ values[own]
        return values

    def backward(self, values: Floats) -> Floats:
        """Apply the transpose of `forward`. The values are overwritten."""
        for own, below, entries, inverse in reversed(self._panels):
            values[own] = inverse.T @ (values[own] - entries[len(inverse) :].T @ values[below])
        return self._restore(values)

    def _restore(self, values: Floats) -> Floats:
        """Permute rows from the band's order back to the matrix's own."""
        restored = np.empty_like(values)
        restored[self._order] = values
        return restored

    def _factor(self, matrix: Sparse) -> list[_Panel]:
        place = np.argsort(self._order)
        panels: list[_Panel] = []
        stop = 0
        for start in range(0, len(place), _COLUMNS):
            unknowns = self._order[start : start + _COLUMNS]
            width = len(unknowns)
            part = matrix[unknowns].tocoo()  # the matrix is symmetric, so these rows are the panel's columns
            rows = place[part.col] - start
            stop = max(stop, start + width, start + int(rows.max(initial=0)) + 1)
            is_lower = rows >= 0
            entries = np.zeros((stop - start, width))
            entries[rows[is_lower], part.row[is_lower]] = part.data[is_lower]
            entries[range(width), range(width)] += self._shift[unknowns]
            _subtract_earlier_panels(entries, start, panels)
            entries[:width] = np.linalg.cholesky(entries[:width])
            # Inverting the upper triangle needs no pivoting, so rows of very different scale stay apart.
            inverse = np.linalg.inv(entries[:width].T).T
            entries[width:] = entries[width:] @ inverse.T
            panels.append(_Panel(slice(start, start + width), slice(start + width, stop), entries, inverse))
        return panels


def _subtract_earlier_panels(entries: Floats, start: int, panels: list[_Panel]) -> None:
    """Update the columns from `start` on with the finished panels that reach their rows."""
    width = entries.shape[1]
    for earlier in reversed(panels):
        reaching = earlier.entries[start - earlier.own.start :]
        if not len(reaching):
            break
        in_own_rows = reaching[:width]
        entries[: len(reaching), : len(in_own_rows)] -= reaching @ in_own_rows.T
