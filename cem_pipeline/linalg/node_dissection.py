"""Nested dissection of a 2D box, for a positive definite matrix that is a sum of small ones on its cells' corners.

Unknowns are numbered by node in C order, and then by component. One whose diagonal is zero stays zero.
Equal boxes are eliminated together, as stacks of dense matrices. Inverses are explicit, so a solve is only products.
"""

import copy
import itertools
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from cem_pipeline.linalg.box_dissection import invert_in_place
from cem_pipeline.support.arrays import Floats, Index, Ints, Sides

_LEAF = 4  # cells along an axis, at most
_CORNERS = np.array([(0, 0), (0, 1), (1, 0), (1, 1)])


class _Kind(NamedTuple):
    """A box of cells, and the sides whose nodes it leaves to its parent."""

    shape: Index
    kept: Sides


class _Half(NamedTuple):
    """Where the halves of a stack's boxes are, and where their boundaries lie in its fronts."""

    kind: _Kind
    boxes: slice
    runs: list[tuple[slice, slice]]  # in the front, and in the half's boundary


@dataclass
class _Stack:
    """The boxes of one kind in one level. A front has a box's own unknowns first, and then those of its boundary."""

    origins: Ints  # (box, axis)
    own: int
    fronts: Ints  # (box, unknown)
    halves: list[_Half] = field(default_factory=list)
    cells: list[tuple[Ints, Ints]] = field(default_factory=list)  # of a leaf: each one's offset, and its front's places


class NodeDissection:
    """`cells` has each cell's matrix as (*cell, unknown, unknown), with its corners in C order.

    The nodes on the `kept` sides are not eliminated. Their unknowns are `boundary`, and `schur` is the matrix that is
    left on them. The factors never change, so threads may share them.
    """

    def __init__(self, cells: Floats, kept: Sides) -> None:
        self._levels = _plan(_Kind(cells.shape[:2], kept), cells.shape[2] // len(_CORNERS))
        (whole,) = self._levels[-1].values()
        self.boundary: Ints = whole.fronts[0, whole.own :]
        self._operators: list[dict[_Kind, Floats]] = []  # [A⁻¹ E], where E extends values from the boundary
        below: dict[_Kind, Floats] = {}
        for level in self._levels:
            eliminated = {kind: _eliminate(_gather(stack, cells, below), stack.own) for kind, stack in level.items()}
            self._operators.append({kind: operators for kind, (operators, _) in eliminated.items()})
            below = {kind: complements for kind, (_, complements) in eliminated.items()}
        ((self.schur,),) = below.values()

    @property
    def nbytes(self) -> int:
        return int(self.schur.nbytes + sum(each.nbytes for level in self._operators for each in level.values()))

    def rounded(self, dtype: DTypeLike) -> Self:
        """A copy whose solves take and give that precision."""
        rounded = copy.copy(self)
        rounded._operators = [{kind: each.astype(dtype) for kind, each in level.items()} for level in self._operators]
        return rounded

    def condense(self, loads: Floats) -> Floats:
        """The forward sweep, for loads as (unknown, column). It gives the boundary the loads that `schur` takes."""
        condensed = loads.copy()
        below: dict[_Kind, Floats] = {}
        for level, operators in zip(self._levels, self._operators, strict=True):
            passed = {}
            for kind, stack in level.items():
                own = stack.fronts[:, : stack.own]
                front = np.zeros((*stack.fronts.shape, loads.shape[1]), loads.dtype)
                front[:, : stack.own] = loads.take(own, axis=0)
                for half in stack.halves:
                    for target, source in half.runs:
                        front[:, target] += below[half.kind][half.boxes, source]
                if stack.halves:
                    condensed[own] = front[:, : stack.own]
                passed[kind] = operators[kind][..., stack.own :].mT @ front[:, : stack.own]
                passed[kind] += front[:, stack.own :]
            below = passed
        ((on_boundary,),) = below.values()
        condensed[self.boundary] += on_boundary
        return condensed

    def extend(self, values: Floats) -> Floats:
        """The backward sweep, in place. `values` are condensed loads, but for the boundary, which has its solution."""
        for level, operators in zip(reversed(self._levels), reversed(self._operators), strict=True):
            for kind, stack in level.items():
                values[stack.fronts[:, : stack.own]] = operators[kind] @ values.take(stack.fronts, axis=0)
        return values

    def solve(self, loads: Floats) -> Floats:
        """The solution that is zero on the kept sides."""
        values = self.condense(loads)
        values[self.boundary] = 0.0
        return self.extend(values)


def live_inverse(matrices: Floats) -> Floats:
    """The inverses of a stack of positive definite matrices, apart from their rows of zeros."""
    inverses = matrices.copy()
    diagonals = np.einsum("bii->bi", inverses)
    is_idle = diagonals == 0
    diagonals[is_idle] = 1.0
    invert_in_place(inverses)
    diagonals[is_idle] = 0.0
    return inverses


def _gather(stack: _Stack, cells: Floats, below: dict[_Kind, Floats]) -> Floats:
    """The matrices of a stack's fronts, from its cells or from the Schur complements of its halves."""
    count, size = stack.fronts.shape
    if stack.cells:
        by_entry = np.zeros((size, size, count))
        for offset, places in stack.cells:
            by_entry[places[:, None], places] += cells[*(stack.origins + offset).T].transpose(1, 2, 0)
        return np.ascontiguousarray(by_entry.transpose(2, 0, 1))
    fronts = np.zeros((count, size, size))
    for half in stack.halves:
        complements = below[half.kind][half.boxes]
        for (rows, from_rows), (columns, from_columns) in itertools.product(half.runs, repeat=2):
            fronts[:, rows, columns] += complements[:, from_rows, from_columns]
    return fronts


def _eliminate(fronts: Floats, own: int) -> tuple[Floats, Floats]:
    """[A⁻¹ E], and the Schur complements."""
    inverses = live_inverse(fronts[:, :own, :own])
    couplings = fronts[:, :own, own:]
    extensions = -inverses @ couplings
    complements = couplings.mT @ extensions
    complements += fronts[:, own:, own:]
    return np.concatenate([inverses, extensions], axis=2), complements


@lru_cache(maxsize=32)
def _plan(whole: _Kind, components: int) -> list[dict[_Kind, _Stack]]:
    """The levels, from the leaves up to the whole box."""
    levels = []
    origins = {whole: np.zeros((1, 2), int)}
    while origins:
        level = {}
        following: dict[_Kind, list[Ints]] = {}
        for kind, corners in origins.items():
            level[kind] = _stack(kind, corners, whole.shape[1] + 1, components, following)
        levels.append(level)
        origins = {kind: np.concatenate(parts) for kind, parts in following.items()}
    return levels[::-1]


def _stack(kind: _Kind, origins: Ints, row_length: int, components: int, following: dict[_Kind, list[Ints]]) -> _Stack:
    """The origins of its halves are added to `following`."""

    def numbers(nodes: Ints) -> Ints:
        return np.asarray(nodes @ [row_length, 1])

    def unknowns(nodes: Ints) -> Ints:
        return (components * nodes[..., None] + np.arange(components)).reshape(*nodes.shape[:-1], -1)

    halves = _halves(kind)
    boundary = numbers(_boundary_nodes(kind))
    offsets = np.argwhere(np.ones(kind.shape, bool)) if not halves else np.empty((0, 2), int)
    parts = [numbers(_boundary_nodes(half) + offset) for half, offset in halves]
    parts += [numbers(_CORNERS + offset) for offset in offsets]
    own = np.setdiff1d(np.concatenate(parts), boundary)
    front = np.concatenate([own, boundary])
    order = np.argsort(front)
    places = [unknowns(order[np.searchsorted(front, part, sorter=order)]) for part in parts]
    stack = _Stack(origins, components * len(own), unknowns(numbers(origins)[:, None] + front))
    if not halves:
        stack.cells = list(zip(offsets, places, strict=True))
    for (half, offset), in_front in zip(halves, places, strict=False):
        earlier = following.setdefault(half, [])
        first = sum(map(len, earlier))
        earlier.append(origins + offset)
        stack.halves.append(_Half(half, slice(first, first + len(origins)), _runs(in_front)))
    return stack


def _halves(kind: _Kind) -> list[tuple[_Kind, Ints]]:
    """Each half and its offset. A leaf has none."""
    axis = int(np.argmax(kind.shape))
    length = kind.shape[axis]
    if length <= _LEAF:
        return []
    low_is_kept, high_is_kept = kind.kept[axis]
    middle = length // 2
    halves = []
    for start, width, kept in ((0, middle, (low_is_kept, True)), (middle, length - middle, (True, high_is_kept))):
        shape = (*kind.shape[:axis], width, *kind.shape[axis + 1 :])
        halves.append(
            (_Kind(shape, (*kind.kept[:axis], kept, *kind.kept[axis + 1 :])), start * np.eye(2, dtype=int)[axis])
        )
    return halves


def _boundary_nodes(kind: _Kind) -> Ints:
    """As (node, axis): the kept rows, and then the rest of the kept columns."""
    rows, columns = kind.shape
    (top, bottom), (left, right) = kind.kept
    nodes = [(row, column) for row, is_kept in ((0, top), (rows, bottom)) if is_kept for column in range(columns + 1)]
    between = range(int(top), rows + 1 - int(bottom))
    nodes += [(row, column) for column, is_kept in ((0, left), (columns, right)) if is_kept for row in between]
    return np.array(nodes, int).reshape(-1, 2)


def _runs(places: Ints) -> list[tuple[slice, slice]]:
    breaks = [0, *(np.flatnonzero(np.diff(places) != 1) + 1).tolist(), len(places)]
    pairs = itertools.pairwise(breaks)
    return [(slice(int(places[start]), int(places[stop - 1]) + 1), slice(start, stop)) for start, stop in pairs]
