"""An array that gives windows of itself, so that a large one need never be whole in memory."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cem_pipeline.model.block_reader import BlockReader, Checksums, Read, assembled, shape_of
from cem_pipeline.support.arrays import Floats, Index, Ints, Mask, Window
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import require_memory

MOST_HELD = 2**22  # cells. A larger field stays where it is, and is read in parts
_SLAB_CELLS = 2**20
_NEARBY = 32  # scattered cells are read together if they share a cube of this side


def is_large(shape: Sequence[int]) -> bool:
    return math.prod(shape) > MOST_HELD


class Volume:
    """Values that never change, given by a function of a window. Threads may share it.

    A window has a slice for each axis, with a start, a stop and no step. What is read must not be written to.
    """

    def __init__(self, shape: Sequence[int], read: Read) -> None:
        self.shape: Index = tuple(shape)
        self._read = read
        self._held: NDArray[Any] | None = None

    @classmethod
    def of(cls, values: "NDArray[Any] | Volume") -> "Volume":
        """The volume of an array that nothing else will change."""
        if isinstance(values, Volume):
            return values
        volume = cls(values.shape, partial(_window_of, values))
        volume._held = values
        return volume

    @classmethod
    def from_source(cls, name: object, shape: Index, read: Read, chunks: Index | None = None) -> "Volume":
        """The volume of something that may change, such as a file. `read` must give copies.

        A small one is read now. A large one is read in whole `chunks`, which are rows by default, and is refused if
        one of those has changed since it was first read.
        """
        if not is_large(shape):
            return cls.of(read(tuple(slice(0, cells) for cells in shape)))
        message = (
            f"{name} has changed since it was first read. A field of more than {MOST_HELD:,} cells is not copied, so "
            "it must stay as it is while it is in use; make the medium again"
        )
        rows = (1,) * (len(shape) - 1) + shape[-1:]
        return cls(shape, BlockReader(shape, read, chunks or rows, Checksums(InputError, message)))

    def __reduce__(self) -> tuple[Callable[[NDArray[Any]], "Volume"], tuple[NDArray[Any]]]:
        """Another process may not see the source, so it gets the values."""
        return Volume.of, (self.whole(),)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self.whole(), dtype, copy=copy)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def dtype(self) -> np.dtype[Any]:
        return self.read((slice(0, 1),) * self.ndim).dtype

    def read(self, window: Window) -> NDArray[Any]:
        return self._read(window)

    def read_cached(self, window: Window) -> NDArray[Any]:
        """For many small windows that lie near each other."""
        return self._read(window) if self._held is not None else self._blocks(window)

    @cached_property
    def _blocks(self) -> BlockReader:
        if isinstance(self._read, BlockReader):
            return self._read
        return BlockReader(self.shape, self._read, (1,) * self.ndim)

    @property
    def slab_rows(self) -> int:
        return max(1, _SLAB_CELLS // max(math.prod(self.shape[1:]), 1))

    def slabs(self, rows: int | None = None) -> Iterator[Window]:
        """Windows of a few rows along the first axis, which cover the volume in C order."""
        if not self.shape:
            yield ()
            return
        rows = rows or self.slab_rows
        others = [slice(0, cells) for cells in self.shape[1:]]
        for start in range(0, self.shape[0], rows):
            yield (slice(start, min(start + rows, self.shape[0])), *others)

    def parts(self) -> Iterator[NDArray[Any]]:
        """The values of each slab."""
        return map(self.read, self.slabs())

    def whole(self) -> NDArray[Any]:
        if self._held is not None:
            return self._held
        size = " × ".join(map(str, self.shape))
        require_memory(f"a field of {size} cells", 2 * self.dtype.itemsize * self.size)
        return assembled(self.shape, ((slab, self.read(slab)) for slab in self.slabs()))

    def hold(self) -> NDArray[Any]:
        """The whole, read-only. It is kept, and the source is not needed any more."""
        values = self.whole()
        values.flags.writeable = False
        self._read = partial(_window_of, values)
        self._held = values
        vars(self).pop("_blocks", None)
        return values

    def held_if_small(self) -> Self:
        if not is_large(self.shape):
            self.hold()
        return self

    def pick(self, places: Sequence[Ints]) -> Floats:
        """The values on a lattice, given by ascending indices along each axis."""
        if self._held is not None:
            return np.asarray(self._held[np.ix_(*places)])
        rows, *others = places
        parts = []
        for some_rows in np.split(rows, np.flatnonzero(np.diff(rows // self.slab_rows)) + 1):
            lattice = [some_rows, *others]
            around = self.read(tuple(slice(int(along[0]), int(along[-1]) + 1) for along in lattice))
            parts.append(around[np.ix_(*(along - along[0] for along in lattice))])
        return np.concatenate(parts)

    def plane(self, axis: int, end: int) -> Floats:
        """The first layer of cells along an axis if `end` is 0, and the last if it is 1."""
        places = [np.arange(cells) for cells in self.shape]
        places[axis] = places[axis][[-end]]
        return self.pick(places).squeeze(axis)

    def at(self, cells: Ints) -> Floats:
        """The values in scattered cells, which are given as (cell, axis)."""
        if self._held is not None:
            return np.asarray(self._held[*cells.T])
        values = np.empty(len(cells))
        if not len(cells):
            return values
        cubes = np.ravel_multi_index(tuple(cells.T // _NEARBY), self.shape)
        order = np.argsort(cubes)
        for group in np.split(order, np.flatnonzero(np.diff(cubes[order])) + 1):
            low = cells[group].min(axis=0)
            high = cells[group].max(axis=0) + 1
            around = self.read(tuple(map(slice, low.tolist(), high.tolist())))
            values[group] = around[*(cells[group] - low).T]
        return values

    @cached_property
    def extremes(self) -> Floats:
        """The least and the greatest value. They are NaN if any value is."""
        return extremes_of([extremes_of(part) for part in self.parts()])

    def find(self, test: Callable[[NDArray[Any]], Mask]) -> tuple[Index, int]:
        """The first cell that passes a test, and how many do."""
        first: Index = ()
        count = 0
        for slab in self.slabs():
            passes = test(self.read(slab))
            if not count and passes.any():
                within = np.unravel_index(passes.argmax(), passes.shape)
                first = tuple(cut.start + int(i) for cut, i in zip(slab, within, strict=True))
            count += int(np.count_nonzero(passes))
        return first, count

    def cell(self, index: Index) -> NDArray[Any]:
        """One cell, as an array that keeps its mask."""
        return self.read(tuple(slice(i, i + 1) for i in index))

    def map(self, function: Callable[..., NDArray[Any]], *others: "Volume") -> "Volume":
        """Apply a function cell by cell, to this volume and any others of its shape."""
        volumes = (self, *others)
        return Volume(self.shape, lambda window: np.asanyarray(function(*(each.read(window) for each in volumes))))

    def resampled(self, places: Sequence[Ints]) -> "Volume":
        """The volume of the values that `pick` gives."""

        def read(window: Window) -> NDArray[Any]:
            return self.pick([along[cut] for along, cut in zip(places, window, strict=True)])

        return Volume([len(along) for along in places], read)

    def transposed(self, order: Sequence[int]) -> "Volume":
        """The axes that `order` leaves out must have one cell."""
        dropped = [axis for axis in range(self.ndim) if axis not in order]

        def read(window: Window) -> NDArray[Any]:
            cuts = dict(zip(order, window, strict=True))
            values = self.read(tuple(cuts.get(axis, slice(0, 1)) for axis in range(self.ndim)))
            return values.transpose([*order, *dropped]).reshape(shape_of(window))

        return Volume([self.shape[axis] for axis in order], read)

    def cropped(self, kept: Window, flipped: Sequence[int]) -> "Volume":
        """A window, which is then reversed along the axes in `flipped`."""

        def read(window: Window) -> NDArray[Any]:
            cuts = []
            for axis, (outer, inner) in enumerate(zip(kept, window, strict=True)):
                start = outer.stop - inner.stop if axis in flipped else outer.start + inner.start
                cuts.append(slice(start, start + inner.stop - inner.start))
            return np.flip(self.read(tuple(cuts)), tuple(flipped))

        return Volume(shape_of(kept), read)


def _window_of(values: NDArray[Any], window: Window) -> NDArray[Any]:
    return values[window] if window else values  # indexing would turn an array without axes into a number


def extremes_of(values: Floats | Sequence[Floats]) -> Floats:
    return np.array([np.min(values), np.max(values)], float)
