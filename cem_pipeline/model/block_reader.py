"""Reading windows of a large array through a bounded cache of its blocks."""

import itertools
import math
import zlib
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.support.arrays import Index, Window
from cem_pipeline.support.caching import ArrayCache

Read: TypeAlias = Callable[[Window], NDArray[Any]]

_BLOCK_CELLS = 2**17  # at least, so that the cost of a call does not matter
_KEPT_BYTES = 80 * 10**6
_KEPT_BLOCKS = 4  # at least, however large they are


class Checksums:
    """The checksum that each block had when it was first read. A block that differs later is refused."""

    def __init__(self, refusal: type[Exception], message: str) -> None:
        self._refusal = refusal
        self._message = message
        self._known: dict[Index, int] = {}

    def check(self, block: Index, values: NDArray[Any]) -> None:
        checksum = zlib.crc32(np.ascontiguousarray(values).data)
        if np.ma.is_masked(values):
            checksum = zlib.crc32(np.ma.getmaskarray(values).tobytes(), checksum)
        if self._known.setdefault(block, checksum) != checksum:
            raise self._refusal(self._message)


class BlockReader:
    """Call it with a window. It asks `read` only for whole blocks, which are made of whole `chunks`.

    Threads may share it.
    """

    def __init__(self, shape: Index, read: Read, chunks: Index, checksums: Checksums | None = None) -> None:
        self._shape = shape
        self._read = read
        self._block_shape = _block_shape(shape, chunks)
        self._checksums = checksums
        self._kept = ArrayCache(cache_bytes(math.prod(self._block_shape)))
        # These stay even if they overflow the cache. Else windows that cut across a file's chunks would each read all.
        self._of_last_window: dict[Index, NDArray[Any]] = {}

    def __call__(self, window: Window) -> NDArray[Any]:
        axes = zip(window, self._block_shape, strict=True)
        needed = list(itertools.product(*(range(cut.start // n, (cut.stop - 1) // n + 1) for cut, n in axes)))
        blocks = self._still_needed(needed)
        self._of_last_window = {}
        for block in needed:
            if block not in blocks:
                blocks[block] = self._block(block)
        self._of_last_window = blocks
        parts = (_overlap(window, self._window_of(block), values) for block, values in blocks.items())
        return assembled(shape_of(window), parts)

    def _still_needed(self, needed: list[Index]) -> dict[Index, NDArray[Any]]:
        last = self._of_last_window
        return {block: last[block] for block in needed if block in last}

    def _block(self, block: Index) -> NDArray[Any]:
        def read() -> NDArray[Any]:
            values = self._read(self._window_of(block))
            if self._checksums is not None:
                self._checksums.check(block, values)
            return values

        return self._kept.get(block, read)

    def _window_of(self, block: Index) -> Window:
        axes = zip(block, self._block_shape, self._shape, strict=True)
        return tuple(slice(i * width, min((i + 1) * width, cells)) for i, width, cells in axes)


def cache_bytes(block_cells: int) -> int:
    """The most that a reader keeps of blocks of this size."""
    return max(_KEPT_BYTES, _KEPT_BLOCKS * 8 * block_cells)


def shape_of(window: Window) -> Index:
    return tuple(cut.stop - cut.start for cut in window)


def assembled(shape: Index, parts: Iterable[tuple[Window, NDArray[Any]]]) -> NDArray[Any]:
    """A new array in C order, from parts that cover it. It is masked if they are."""
    whole = None
    for window, values in parts:
        if whole is None:
            whole = np.empty_like(values, shape=shape, order="C", subok=False)
            if np.ma.isMaskedArray(values):
                whole = np.ma.masked_array(whole)
        whole[window] = values
    assert whole is not None
    return whole


def _overlap(window: Window, block: Window, values: NDArray[Any]) -> tuple[Window, NDArray[Any]]:
    """Where a block lies within a window, and its values there."""
    in_window = []
    in_block = []
    for wanted, own in zip(window, block, strict=True):
        start = max(wanted.start, own.start)
        stop = min(wanted.stop, own.stop)
        in_window.append(slice(start - wanted.start, stop - wanted.start))
        in_block.append(slice(start - own.start, stop - own.start))
    return tuple(in_window), values[*in_block]


def _block_shape(shape: Index, chunks: Index) -> Index:
    """Double the shortest side of a chunk until it is large enough."""
    sides = [min(chunk, cells) for chunk, cells in zip(chunks, shape, strict=True)]
    while math.prod(sides) < min(_BLOCK_CELLS, math.prod(shape)):
        can_grow = [axis for axis in reversed(range(len(shape))) if sides[axis] < shape[axis]]
        axis = min(can_grow, key=sides.__getitem__)
        sides[axis] = min(2 * sides[axis], shape[axis])
    return tuple(sides)
