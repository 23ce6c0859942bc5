"""The unknowns of a condensed problem, which lie on the boundaries of a block's elements.

On each coarse face they are the velocities of its fine faces, or the amplitudes of its face modes.
A solid has displacements there, and on the corners between the faces too.
"""

import itertools
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from cem_pipeline.support.arrays import Index, Ints, Sides

# A coarse face is the low side of an element along an axis; the element may lie just past the block.
CoarseFace: TypeAlias = tuple[int, Index]
CORNER = -1  # in place of the axis, for an element's lowest corner


class CoarseFaces:
    """Numbers the unknowns axis by axis, coarse faces in C order, and in their own order within each.

    Stored patches use this order. `sizes` has the unknowns on each side of each element, as (*element, side).
    Any further entries are those on its corners, which are numbered last.
    """

    def __init__(self, sizes: Ints, free: Sides) -> None:
        self.shape: Index = sizes.shape[:-1]
        self.free = free
        self.size = 0
        self.unknowns: dict[CoarseFace, range] = {}
        self._sizes = sizes
        self._rows: dict[Index, Ints] = {}
        for axis, (low_is_free, high_is_free) in enumerate(free):
            past_the_block = sizes[..., 2 * axis + 1].take([-1], axis)
            counts = np.concatenate([sizes[..., 2 * axis], past_the_block], axis)
            positions = [range(count) for count in self.shape]
            first = 0 if low_is_free else 1
            last = self.shape[axis] if high_is_free else self.shape[axis] - 1
            positions[axis] = range(first, last + 1)
            for position in itertools.product(*positions):
                count = counts.item(position)
                self.unknowns[axis, position] = range(self.size, self.size + count)
                self.size += count
        self.has_corners = sizes.shape[-1] > 2 * len(self.shape)
        if self.has_corners:
            count = sizes.item(-1)
            spans = [range(1 - low, cells + high) for cells, (low, high) in zip(self.shape, free, strict=True)]
            for position in itertools.product(*spans):
                self.unknowns[CORNER, position] = range(self.size, self.size + count)
                self.size += count

    def around(self, element: Index) -> list[CoarseFace]:
        """The parts of an element's boundary Γ, in their order."""
        corners = itertools.product(*((i, i + 1) for i in element)) if self.has_corners else ()
        return [*sides(element), *((CORNER, position) for position in corners)]

    def rows(self, element: Index) -> Ints:
        """The numbers of the unknowns on an element's boundary Γ. Those of a closed face are `size`, one too high."""
        if element not in self._rows:
            numbers = []
            for face, count in zip(self.around(element), self._sizes[element].tolist(), strict=True):
                span = self.unknowns.get(face)
                numbers.append(np.full(count, self.size) if span is None else np.arange(span.start, span.stop))
            self._rows[element] = np.concatenate(numbers)
        return self._rows[element]


def sides(element: Index) -> list[CoarseFace]:
    """An element's coarse faces, in the order of its boundary Γ."""
    return [
        (axis, (*element[:axis], element[axis] + high, *element[axis + 1 :]))
        for axis in range(len(element))
        for high in (0, 1)
    ]


def coarse_faces(sizes: Ints, free: Sides) -> CoarseFaces:
    """A shared `CoarseFaces`: each is asked for many times, and many patches have the same."""
    return _shared_faces(sizes.astype(int, copy=False).tobytes(), sizes.shape, free)


@lru_cache(maxsize=512)
def _shared_faces(sizes: bytes, shape: Index, free: Sides) -> CoarseFaces:
    return CoarseFaces(np.frombuffer(sizes, int).reshape(shape), free)
