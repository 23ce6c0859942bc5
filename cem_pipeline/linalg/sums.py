"""Symmetric sparse matrices that are summed from many parts. Each is held as a half H, and stands for H + Hᵀ."""

import numpy as np
from scipy import sparse

from cem_pipeline.support.arrays import Ints, Sparse

_ALIKE = 1.5  # the ratio of entries within which two parts are added at once


def lower_triangle(half: Sparse, places: Ints, size: int, floor: float) -> Sparse:
    """Another H with the same H + Hᵀ, with its unknowns at `places`, and without entries below `floor`."""
    entries = half.tocoo()
    kept = np.flatnonzero(np.abs(entries.data) > floor)
    rows = places[entries.row[kept]]
    columns = places[entries.col[kept]]
    return sparse.csc_array((entries.data[kept], (np.maximum(rows, columns), np.minimum(rows, columns))), (size, size))


class SparseSum:
    """Adds sparse matrices in pairs of like size, so that no entry is copied more than a few times."""

    def __init__(self) -> None:
        self._parts: list[Sparse] = []

    def add(self, part: Sparse) -> None:
        while self._parts and self._parts[-1].nnz < _ALIKE * part.nnz:
            part = self._parts.pop() + part
        self._parts.append(part)

    def total(self) -> Sparse:
        """The sum. It takes the parts' memory, so it can be asked for only once."""
        total = self._parts.pop()
        while self._parts:
            total = self._parts.pop() + total
        return total
