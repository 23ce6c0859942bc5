"""The unknowns of a condensed problem: the fine faces that lie on the boundaries of a block's elements."""

import itertools
import math
from functools import cached_property, lru_cache
from typing import TypeAlias

import numpy as np

from cem_pipeline.support.arrays import Index, Ints, Sides

# A coarse face is the low side of an element along an axis; the element may lie just past the block.
CoarseFace: TypeAlias = tuple[int, Index]


class CoarseFaces:
    """Numbers the unknowns axis by axis, coarse faces in C order, and fine faces in C order within each.

    Stored patches use this order. `widths` holds, for each axis, the cells across each element.
    """

    def __init__(self, widths: tuple[Index, ...], free: Sides) -> None:
        self.widths = widths
        self.shape = tuple(map(len, widths))
        self.size = 0
        self.unknowns: dict[CoarseFace, range] = {}
        for axis, (low_is_free, high_is_free) in enumerate(free):
            positions = [range(count) for count in self.shape]
            first = 0 if low_is_free else 1
            last = self.shape[axis] if high_is_free else self.shape[axis] - 1
            positions[axis] = range(first, last + 1)
            for position in itertools.product(*positions):
                area = self._area((axis, position))
                self.unknowns[axis, position] = range(self.size, self.size + area)
                self.size += area

    @cached_property
    def of_element(self) -> dict[Index, Ints]:
        """The unknown on each face of each element's boundary Γ. A closed face gets `size`, one past the last."""
        return {
            element: np.concatenate([self._numbers(side) for side in sides(element)])
            for element in itertools.product(*map(range, self.shape))
        }

    def _numbers(self, face: CoarseFace) -> Ints:
        span = self.unknowns.get(face)
        if span is None:
            return np.full(self._area(face), self.size)
        return np.arange(span.start, span.stop)

    def _area(self, face: CoarseFace) -> int:
        """The number of fine faces in a coarse face."""
        normal, position = face
        return math.prod(self.widths[axis][i] for axis, i in enumerate(position) if axis != normal)


def sides(element: Index) -> list[CoarseFace]:
    """An element's coarse faces, in the order of its boundary Γ."""
    return [
        (axis, (*element[:axis], element[axis] + high, *element[axis + 1 :]))
        for axis in range(len(element))
        for high in (0, 1)
    ]


@lru_cache(maxsize=512)
def coarse_faces(widths: tuple[Index, ...], free: Sides) -> CoarseFaces:
    """A shared `CoarseFaces`: most patches have the same shape."""
    return CoarseFaces(widths, free)
