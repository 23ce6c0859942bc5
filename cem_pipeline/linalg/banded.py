"""Banded Cholesky factors of matrices that are sums over cells."""

import numpy as np
from scipy.linalg import lapack

from cem_pipeline.support.arrays import Floats, Ints


class BandPattern:
    """Where each entry of each cell's matrix lies in LAPACK's band storage.

    `unknowns` lists each cell's unknowns, as (cell, local); a negative number is held at zero.
    """

    def __init__(self, unknowns: Ints) -> None:
        rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
        self._entries = np.flatnonzero((rows >= columns) & (columns >= 0))
        rows = rows.ravel()[self._entries]
        columns = columns.ravel()[self._entries]
        self._size = int(unknowns.max()) + 1
        self._width = int((rows - columns).max()) + 1
        self._places = columns * self._width + rows - columns

    def factor(self, cell_matrices: Floats) -> "BandCholesky":
        """Assemble and factor the sum of matrices given as (cell, local, local)."""
        entries = cell_matrices.ravel()[self._entries]
        band = np.bincount(self._places, weights=entries, minlength=self._size * self._width)
        lower_band = band.reshape(self._size, self._width).T
        return BandCholesky(lower_band.astype(float, copy=False))


class BandCholesky:
    """The Cholesky factor of a matrix in LAPACK's lower band storage, which it overwrites."""

    def __init__(self, lower_band: Floats) -> None:
        self._factor, failed = lapack.dpbtrf(lower_band, lower=True, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError("a matrix of the fine grid is not positive definite")

    def solve(self, loads: Floats) -> Floats:
        solution: Floats = lapack.dpbtrs(self._factor, loads, lower=True)[0]
        return solution


def band_order(positions: Floats | Ints) -> Ints:
    """An order of the points (axis, point) with the longest axis slowest, which keeps a band narrow."""
    shortest_first = np.argsort(np.ptp(positions, axis=1), kind="stable")
    return np.lexsort(positions[shortest_first])
