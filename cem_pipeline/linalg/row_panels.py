"""Long sparse rows, in groups that are each dense over the columns that they touch."""

from collections.abc import Iterable, Iterator

import numpy as np

from cem_pipeline.linalg.local_vectors import Local
from cem_pipeline.support.arrays import Floats, Ints

ROWS_AT_ONCE = 32
_FAINT = 1e-6  # of a row's largest entry


class RowPanels:
    """The rows are the columns of the given arrays, each divided by its entry of `sizes`.

    That lets rows of any scale fit single precision.
    """

    def __init__(self, batches: Iterable[Floats], dtype: type[np.floating]) -> None:
        self._dtype = dtype
        self._panels: list[tuple[slice, Ints, Floats]] = []
        every_size: list[Floats] = [np.zeros(0)]
        count = 0
        for vectors in batches:
            touched = np.flatnonzero(vectors.any(axis=1))
            units, sizes = normalised(vectors[touched])
            for start in range(0, len(sizes), ROWS_AT_ONCE):
                rows = units[:, start : start + ROWS_AT_ONCE].T
                used = np.flatnonzero(np.abs(rows).max(axis=0) > _FAINT)
                first = count + start
                self._panels.append((slice(first, first + len(rows)), touched[used], rows[:, used].astype(dtype, "C")))
            every_size.append(sizes)
            count += len(sizes)
        self.sizes: Floats = np.concatenate(every_size)

    def __len__(self) -> int:
        return len(self.sizes)

    def __iter__(self) -> Iterator[Local]:
        """The rows in turn, a few at a time."""
        return (Local(columns, np.ascontiguousarray(panel.T)) for _, columns, panel in self._panels)

    def multiply(self, vectors: Floats, out: Floats) -> None:
        for rows, columns, panel in self._panels:
            panel.dot(vectors.take(columns, axis=0), out=out[rows])

    def times(self, vectors: Floats) -> Floats:
        product = np.zeros((len(self), vectors.shape[1]), self._dtype)
        self.multiply(vectors.astype(self._dtype), product)
        return product

    def transposed_times(self, vectors: Floats, length: int) -> Floats:
        """`length` is the number of columns."""
        product = np.zeros((length, vectors.shape[1]), self._dtype)
        for rows, columns, panel in self._panels:
            product[columns] += panel.T.dot(vectors[rows].astype(self._dtype))
        return product


def normalised(vectors: Floats) -> tuple[Floats, Floats]:
    """The columns over their largest entries, and those entries."""
    sizes = np.abs(vectors).max(axis=0, initial=0.0)
    return vectors / np.where(sizes, sizes, 1.0), sizes
