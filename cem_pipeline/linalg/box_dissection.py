"""Nested dissection of a box of cells, for a positive definite matrix that is a sum of small ones, one for each leaf.

The boxes of a level are eliminated as stacks of dense matrices. Inverses are explicit, so a solve is only products.

The matrix is given by its entries off the diagonal and its row sums, and each diagonal is found from those when it is
needed. One that was updated by subtraction would lose the small row sums that keep a diffusion matrix regular.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cem_pipeline.linalg.bisection import Bisection, Join, levels
from cem_pipeline.support.arrays import Floats, Index, Ints

_DIRECT_INVERSE = 24  # above this size, halving and products are quicker than LAPACK
_FACTOR_BYTES = 2**21  # of one stack of matrices, so that it is still in the cache when it is next used
_SOLVE_BYTES = 2**20  # likewise, of one stack of loads or values


class Counts(NamedTuple):
    """The work and the memory of a `BoxDissection`."""

    factor_flops: int
    column_flops: int
    entries: int


def dissection_counts(shape: Index) -> Counts:
    """The flops to factor, the flops to solve for each column, and the entries kept, for a box of this shape."""
    factor_flops = 0
    column_flops = 0
    entries = 0
    for level in levels(shape):
        own = level.own_size
        boundary = level.boundary_size
        factor_flops += level.count * (4 * own**3 // 3 + 2 * own * boundary * (own + boundary))
        column_flops += level.count * 2 * own * (own + 2 * boundary)
        entries += level.count * own * (own + boundary)
    return Counts(factor_flops, column_flops, entries)


class LeafMatrices(NamedTuple):
    """The leaves' symmetric matrices, which share one pattern. Diagonals are ignored, and padding must be uncoupled."""

    places: Ints  # of the entries in a leaf's front by its front, flattened
    entries: Floats  # as (leaf, entry)
    row_sums: Floats  # as (leaf, cell, 1); the rows of the boundary sum to zero


class BoxDissection:
    """The factors, in the precision of the leaves' entries. They never change, so threads may share them.

    Each box keeps [A⁻¹ E], where A is the block of its own unknowns, C couples them to its boundary, and E = −A⁻¹C
    extends values from the boundary. Levels are counted by their height above the leaves.
    """

    def __init__(self, plan: Bisection, leaves: LeafMatrices) -> None:
        self._plan = plan
        self._dtype = leaves.entries.dtype
        self._operators = [
            np.empty((level.count, level.own_size, level.own_size + level.boundary_size), self._dtype)
            for level in plan.levels
        ]
        self._factor(leaves, len(plan.joins), slice(0, 1))

    def solve(self, loads: Floats) -> Floats:
        """Solve for loads of shape (cell, column), in the precision of the factors. No other unknown has a load."""
        plan = self._plan
        columns = loads.shape[1]
        values = np.empty((plan.size, columns), self._dtype)
        by_level = [
            values[unknowns].reshape(level.count, level.own_size, columns)
            for level, unknowns in zip(plan.levels, plan.unknowns, strict=True)
        ]
        # Padding takes the first cell's load, which it passes to nothing.
        loads.take(plan.cells.ravel(), axis=0, out=values[plan.unknowns[0]], mode="clip")
        self._condense(by_level, len(plan.joins), slice(0, 1))
        for height in reversed(range(len(by_level))):
            fronts = plan.fronts[height]
            for batch in _batches(len(fronts), fronts.shape[1] * columns * values.itemsize, _SOLVE_BYTES):
                known = values.take(fronts[batch], axis=0)
                np.matmul(self._operators[height][batch], known, out=by_level[height][batch])
        return values.take(plan.cell_unknowns, axis=0)

    def _factor(self, leaves: LeafMatrices, height: int, boxes: slice) -> tuple[Floats, Floats]:
        """Factor some boxes and all within them, depth first. Returns the Schur complements, with their row sums."""
        operators = self._operators[height][boxes]
        if not height:
            return _factor_leaves(leaves, boxes, operators)
        join = self._plan.joins[height - 1]
        count = len(operators)
        size = join.both_kept.size
        schur = np.empty((count, size, size), self._dtype)
        boundary_sums = np.empty((count, size, 1), self._dtype)
        for batch in _batches(count, 2 * join.half_size**2 * schur.itemsize, _FACTOR_BYTES):
            half_schur, half_sums = self._factor(leaves, height - 1, _halves(boxes, batch))
            own, coupling = _rows_of_cut(join, half_schur)
            own_sums = _sum_on_cut(join, half_sums)
            extension = _eliminate(own, coupling, own_sums, operators[batch])
            np.matmul(coupling.mT, extension, out=schur[batch])
            _add_kept_blocks(join, half_schur, schur[batch])
            boundary_sums[batch] = extension.mT @ own_sums + _kept_rows(join, half_sums)
        return schur, boundary_sums

    def _condense(self, by_level: list[Floats], height: int, boxes: slice) -> Floats:
        """Find the own loads of some boxes and all within them, depth first. Returns the loads on their boundaries."""
        own_loads = by_level[height][boxes]
        count, own_size, columns = own_loads.shape
        restriction = self._operators[height][boxes, :, own_size:].mT
        if not height:
            return restriction @ own_loads
        join = self._plan.joins[height - 1]
        loads = np.empty((count, join.both_kept.size, columns), self._dtype)
        for batch in _batches(count, 2 * join.half_size * columns * loads.itemsize, _SOLVE_BYTES):
            half_loads = self._condense(by_level, height - 1, _halves(boxes, batch))
            own_loads[batch] = _sum_on_cut(join, half_loads)
            np.matmul(restriction[batch], own_loads[batch], out=loads[batch])
            loads[batch] += _kept_rows(join, half_loads)
        return loads


def _batches(count: int, bytes_each: int, most_bytes: int) -> Iterator[slice]:
    step = max(most_bytes // max(bytes_each, 1), 1)
    step = 1 << (step.bit_length() - 1)  # a power of two, like the count, leaves no small batch over
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def _halves(boxes: slice, batch: slice) -> slice:
    """The halves of a batch among some boxes."""
    return slice(2 * (boxes.start + batch.start), 2 * (boxes.start + batch.stop))


def _sum_on_cut(join: Join, half_loads: Floats) -> Floats:
    on_cut = half_loads.take(join.cut, axis=1)
    return on_cut[0::2] + on_cut[1::2]


def _kept_rows(join: Join, half_loads: Floats) -> Floats:
    halves, half_size, columns = half_loads.shape
    pairs = half_loads.reshape(halves // 2, 2 * half_size, columns)
    return pairs.take(join.both_kept, axis=1)


def _rows_of_cut(join: Join, half_schur: Floats) -> tuple[Floats, Floats]:
    """A and C of the joined boxes."""
    rows = half_schur.take(join.cut, axis=1)
    side_by_side = np.concatenate([rows[0::2], rows[1::2]], axis=2)
    own = side_by_side.take(join.cut, axis=2, mode="clip")
    own += side_by_side.take(join.cut + join.half_size, axis=2, mode="clip")
    return own, side_by_side.take(join.both_kept, axis=2, mode="clip")


def _add_kept_blocks(join: Join, half_schur: Floats, schur: Floats) -> None:
    start = 0
    for half, kept in enumerate(join.kept):
        block = slice(start, start + kept.size)
        rows = half_schur.reshape(len(schur), -1, join.half_size).take(kept + half * join.half_size, axis=1)
        schur[:, block, block] += rows.take(kept, axis=2, mode="clip")
        start += kept.size


def _factor_leaves(leaves: LeafMatrices, boxes: slice, operators: Floats) -> tuple[Floats, Floats]:
    count, own_size, size = operators.shape
    matrices = np.zeros((count, size, size), operators.dtype)
    matrices.reshape(count, -1)[:, leaves.places] = leaves.entries[boxes]
    own_sums = leaves.row_sums[boxes]
    coupling = matrices[:, :own_size, own_size:]
    extension = _eliminate(matrices[:, :own_size, :own_size], coupling, own_sums, operators)
    schur = coupling.mT @ extension
    schur += matrices[:, own_size:, own_size:]
    return schur, extension.mT @ own_sums


def _eliminate(own: Floats, coupling: Floats, row_sums: Floats, operators: Floats) -> Floats:
    """Fill `operators` with [A⁻¹ E], and return E."""
    own_size = own.shape[1]
    # Only this inverse can cancel, so it is always in double precision, of a block with exactly the given row sums.
    block = np.add(own, own.mT, dtype=float)
    block /= 2
    diagonal = np.einsum("bii->bi", block)
    diagonal[...] = 0
    diagonal[...] = row_sums[..., 0] - np.einsum("bij->bi", block) - np.einsum("bij->bi", coupling)
    diagonal[diagonal == 0] = 1  # padding
    invert_in_place(block)
    operators[:, :, :own_size] = block
    extension = operators[:, :, own_size:]
    np.matmul(-operators[:, :, :own_size], coupling, out=extension)
    return extension


def invert_in_place(matrices: Floats) -> None:
    """Invert a stack of positive definite matrices in place."""
    size = matrices.shape[1]
    if size <= _DIRECT_INVERSE:
        matrices[...] = np.linalg.inv(matrices)
        return
    half = size // 2
    first = matrices[:, :half, :half]
    beside = matrices[:, :half, half:]
    second = matrices[:, half:, half:]
    invert_in_place(first)
    extension = -(first @ beside)
    second += beside.mT @ extension
    invert_in_place(second)
    corner = extension @ second
    first += corner @ extension.mT
    beside[...] = corner
    matrices[:, half:, :half] = corner.mT
