"""Halves a box of cells again and again, so that all the boxes of one level look alike and can be stacked.

The unknowns of a box's boundary lie on the faces of its cells. Two devices give a whole level one set of indices:

- The second half of a box is mirrored, so both halves meet at their high sides. The sides on the outside of the whole
  box, which have no unknowns, then come at the same places: all are low once an axis has been cut.
- The second half of an odd width begins with a layer of padding. Later cuts leave that layer in the first half, so no
  box has more than one along each axis.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import TypeAlias

import numpy as np

from cem_pipeline.support.arrays import Index, Ints, Mask

PADDING = -1  # in place of a cell's number
_LEAF_CELLS = 80  # smaller leaves save flops, but cost more in padding and in moving data
_LEAF_WIDTH = 8  # the most cells along any axis of a leaf

Side: TypeAlias = tuple[int, bool]  # an axis, and whether at its high end


@dataclass(frozen=True)
class Level:
    """The boxes that the same cuts have made."""

    count: int
    shape: Index  # with padding
    sides: tuple[Side, ...]  # those that any of the boxes shares with another
    axis: int | None  # across which the boxes are cut, or None for the leaves

    @property
    def own_size(self) -> int:
        """How many unknowns each box eliminates: a leaf its cells, and any other box the faces on its cut."""
        cells = math.prod(self.shape)
        return cells if self.axis is None else cells // self.shape[self.axis]

    @property
    def boundary_size(self) -> int:
        return sum(math.prod(self.shape) // self.shape[axis] for axis, _ in self.sides)


@dataclass(frozen=True)
class Join:
    """Places in the boundary of each half of a box. The box's own boundary is what both keep, one after the other."""

    half_size: int
    cut: Ints
    kept: tuple[Ints, Ints]
    both_kept: Ints  # the same places, in the two boundaries laid end to end


@dataclass(frozen=True)
class Bisection:
    """The indices of a nested dissection. Box i of a level has the halves 2i and 2i + 1.

    A box's front is its own unknowns and then its boundary. All unknowns are numbered in the order of elimination.
    """

    levels: list[Level]  # from the leaves up, like every list here
    cells: Ints  # the numbers of the cells in C order, as (leaf, *shape)
    is_outside: Mask  # whether a side is on the outside of the whole box, as (leaf, axis, low or high)
    sides: dict[Side, Ints]  # the places in a leaf's boundary, shaped like a layer of its cells
    joins: list[Join]  # for each level above the leaves
    unknowns: list[slice]  # those that each level eliminates
    fronts: list[Ints]  # the unknowns of each level, as (box, place)
    cell_unknowns: Ints
    size: int


def levels(shape: Index) -> list[Level]:
    """The levels from the leaves up to the whole box."""
    found: list[Level] = []
    sides: set[Side] = set()
    while math.prod(shape) > _LEAF_CELLS or max(shape) > _LEAF_WIDTH:
        axis = shape.index(max(shape))
        found.append(Level(2 ** len(found), shape, tuple(sorted(sides)), axis))
        is_first_cut = (axis, True) not in sides
        sides.add((axis, is_first_cut))
        shape = (*shape[:axis], (shape[axis] + 1) // 2, *shape[axis + 1 :])
    return [Level(2 ** len(found), shape, tuple(sorted(sides)), None), *reversed(found)]


@lru_cache(maxsize=32)
def bisection(shape: Index) -> Bisection:
    """The shared indices for boxes of one shape."""
    all_levels = levels(shape)
    leaves, *branches = all_levels
    cells, is_outside = _leaf_cells(shape, [level.axis for level in reversed(branches) if level.axis is not None])
    leaf_sides = _leaf_sides(leaves)
    sides = leaf_sides
    joins = []
    for level in branches:
        join, sides = _join(level, sides)
        joins.append(join)
    starts = [0, *accumulate(level.count * level.own_size for level in all_levels)]
    unknowns = [slice(start, stop) for start, stop in pairwise(starts)]
    fronts = _fronts(all_levels, joins, unknowns)
    cell_unknowns = np.argsort(cells, axis=None)[-math.prod(shape) :]  # the padding sorts first
    return Bisection(all_levels, cells, is_outside, leaf_sides, joins, unknowns, fronts, cell_unknowns, starts[-1])


def _leaf_cells(shape: Index, cut_axes: list[int]) -> tuple[Ints, Mask]:
    cells = np.arange(math.prod(shape)).reshape(1, *shape)
    is_outside = np.ones((1, len(shape), 2), bool)
    for axis in cut_axes:
        width = cells.shape[axis + 1]
        if width % 2:
            cells = np.insert(cells, width, PADDING, axis + 1)
        first, second = np.split(cells, 2, axis + 1)
        halves = np.stack([first, np.flip(second, axis + 1)], axis=1)
        cells = halves.reshape(-1, *first.shape[1:])
        is_outside = np.repeat(is_outside, 2, axis=0)
        is_outside[1::2, axis, 0] = is_outside[1::2, axis, 1]
        is_outside[:, axis, 1] = False
    return cells, is_outside


def _leaf_sides(leaves: Level) -> dict[Side, Ints]:
    sides: dict[Side, Ints] = {}
    start = 0
    for axis, high in leaves.sides:
        layer = (*leaves.shape[:axis], 1, *leaves.shape[axis + 1 :])
        sides[axis, high] = start + np.arange(math.prod(layer)).reshape(layer)
        start += math.prod(layer)
    return sides


def _join(level: Level, half_sides: dict[Side, Ints]) -> tuple[Join, dict[Side, Ints]]:
    """How the boxes of a level are made of their halves, and the places of their sides in their own boundary."""
    assert level.axis is not None
    half_size = sum(places.size for places in half_sides.values())
    among_both = {}  # places in the two halves' boundaries, laid end to end
    for axis, high in level.sides:
        if axis == level.axis:
            among_both[axis, high] = half_sides[axis, False] + high * half_size
        else:
            first = half_sides[axis, high]
            padded = np.concatenate([first, np.flip(first, level.axis) + half_size], level.axis)
            among_both[axis, high] = padded.take(np.arange(level.shape[level.axis]), level.axis)
    is_kept = np.zeros(2 * half_size, bool)
    for places in among_both.values():
        is_kept[places] = True
    new_places = np.cumsum(is_kept) - 1
    kept = (np.flatnonzero(is_kept[:half_size]), np.flatnonzero(is_kept[half_size:]))
    sides = {side: new_places[places] for side, places in among_both.items()}
    return Join(half_size, half_sides[level.axis, True].ravel(), kept, np.flatnonzero(is_kept)), sides


def _fronts(all_levels: list[Level], joins: list[Join], unknowns: list[slice]) -> list[Ints]:
    fronts: list[Ints] = []
    boundary = np.empty((1, 0), int)
    for height, level in reversed(list(enumerate(all_levels))):
        own = np.arange(unknowns[height].start, unknowns[height].stop).reshape(level.count, level.own_size)
        fronts.append(np.hstack([own, boundary]))
        if height:
            join = joins[height - 1]
            # A place that is not kept is coupled to nothing, so any unknown can stand there.
            halves = np.zeros((level.count, 2, join.half_size), int)
            halves[:, :, join.cut] = own[:, None]
            halves.reshape(level.count, -1)[:, join.both_kept] = boundary
            boundary = halves.reshape(2 * level.count, -1)
    return fronts[::-1]
