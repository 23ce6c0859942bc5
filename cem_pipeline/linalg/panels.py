"""Sparse matrices held as dense panels, so that a block of shots advances by matrix products.

Only NumPy is used: SciPy has a BLAS of its own, and their threads fight when calls alternate.
"""

from typing import NamedTuple

import numpy as np

from cem_pipeline.support.arrays import Floats, Ints, Sparse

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


class _Panel(NamedTuple):
    """A group of columns of a Cholesky factor."""

    own: slice
    below: slice
    entries: Floats  # of both those ranges of rows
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
        values, product = vectors.take(self._order, axis=0), np.zeros(vectors.shape)
        for own, below, entries, _ in self._panels:
            product[own.start : below.stop] += entries @ (entries.T @ values[own.start : below.stop])
        return self._restore(product)

    def solve(self, loads: Floats) -> Floats:
        return self.backward(self.forward(loads))

    def forward(self, loads: Floats) -> Floats:
        """L⁻¹, which leaves the values in the band's order."""
        values = loads.take(self._order, axis=0)
        for own, below, entries, inverse in self._panels:
            values[own] = inverse @ values[own]
            values[below] -= entries[len(inverse) :] @ values[own]
        return values

    def backward(self, values: Floats) -> Floats:
        """The transpose of `forward`. It overwrites the values."""
        for own, below, entries, inverse in reversed(self._panels):
            values[own] = inverse.T @ (values[own] - entries[len(inverse) :].T @ values[below])
        return self._restore(values)

    def _restore(self, values: Floats) -> Floats:
        restored = np.empty_like(values)
        restored[self._order] = values
        return restored

    def _factor(self, matrix: Sparse) -> list[_Panel]:
        place = np.argsort(self._order)
        panels: list[_Panel] = []
        stop = 0
        for start in range(0, len(place), _COLUMNS):
            unknowns = self._order[start : start + _COLUMNS]
            width, part = len(unknowns), matrix[unknowns].tocoo()
            rows = place[part.col] - start
            stop = max(stop, start + width, start + int(rows.max(initial=0)) + 1)
            entries = np.zeros((stop - start, width))
            entries[rows[rows >= 0], part.row[rows >= 0]] = part.data[rows >= 0]
            entries[range(width), range(width)] += self._shift[unknowns]
            for earlier in reversed(panels):
                reaching = earlier.entries[start - earlier.own.start :]
                if not len(reaching):
                    break
                entries[: len(reaching), : len(reaching[:width])] -= reaching @ reaching[:width].T
            entries[:width] = np.linalg.cholesky(entries[:width])
            # Inverting the upper triangle needs no pivoting, so rows of very different scale stay apart.
            inverse = np.linalg.inv(entries[:width].T).T
            entries[width:] = entries[width:] @ inverse.T
            panels.append(_Panel(slice(start, start + width), slice(start + width, stop), entries, inverse))
        return panels
