"""Solves (L + D) q = r with the lumped mass on a narrow box, where that is quicker than nested dissection.

The box is cut into slabs one cell thick across its longest axis. Each is coupled only to its neighbours, cell by cell,
so the matrix is block tridiagonal. The blocks are taken as dense, so that many loads are solved by matrix products.
"""

import math

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import lapack

from cem_pipeline.support.arrays import Floats, Index

_MOST_SLAB_CELLS = 64


def is_narrow(shape: Index) -> bool:
    """Whether slabs are the quicker way to solve a box of this shape."""
    return math.prod(shape) <= _MOST_SLAB_CELLS * max(shape)


class LumpedSlabs:
    """The block factors L D Lᵀ. `conductances` are those of the cells as (axis, *shape), and `reaction` is D.

    The factors are found in double precision. No entry of theirs is negative, so rounding them to `dtype` is harmless.
    """

    def __init__(self, conductances: Floats, reaction: Floats, dtype: DTypeLike) -> None:
        shape = conductances.shape[1:]
        longest = shape.index(max(shape))
        cells = np.arange(reaction.size).reshape(shape).swapaxes(0, longest)
        self._cells = cells.reshape(len(cells), -1)  # as (slab, place)
        self._order = np.argsort(cells, axis=None)
        resistances = 1 / conductances.swapaxes(1, longest + 1)
        resistances[[0, longest]] = resistances[[longest, 0]]

        blocks = _within_slabs(resistances[1:])
        across = resistances[0].reshape(self._cells.shape)
        between = 2 / (across[1:] + across[:-1])
        diagonals = np.einsum("sii->si", blocks)
        diagonals[...] = reaction.take(self._cells) - blocks.sum(axis=2)
        diagonals[1:] += between
        diagonals[:-1] += between

        multipliers = np.empty_like(blocks[1:])  # the blocks of −L
        for slab, coupling in enumerate(between):
            blocks[slab] = _inverse(blocks[slab])
            multipliers[slab] = coupling[:, None] * blocks[slab]
            blocks[slab + 1] -= multipliers[slab] * coupling
        blocks[-1] = _inverse(blocks[-1])
        self._multipliers = multipliers.astype(dtype, copy=False)
        self._inverses = blocks.astype(dtype, copy=False)

    def solve(self, loads: Floats) -> Floats:
        """The pressures for loads of shape (cell, column)."""
        by_slab = loads.take(self._cells, axis=0)
        for multiplier, before, after in zip(self._multipliers, by_slab, by_slab[1:], strict=False):
            after += multiplier @ before
        values: Floats = self._inverses @ by_slab
        for multiplier, after, before in zip(self._multipliers[::-1], values[::-1], values[-2::-1], strict=False):
            before += multiplier.T @ after
        return values.reshape(loads.shape).take(self._order, axis=0)


def _within_slabs(resistances: Floats) -> Floats:
    """L off the diagonal within each slab, from resistances as (axis of a slab, slab, *shape of a slab)."""
    _, count, *shape = resistances.shape
    places = np.arange(math.prod(shape)).reshape(shape)
    blocks = np.zeros((count, places.size, places.size))
    for axis, resistance in enumerate(resistances):
        lines = places.swapaxes(axis, -1)
        along = resistance.swapaxes(axis + 1, -1)
        entries = -2 / (along[..., 1:] + along[..., :-1])
        blocks[:, lines[..., 1:], lines[..., :-1]] = entries
        blocks[:, lines[..., :-1], lines[..., 1:]] = entries
    return blocks


def _inverse(matrix: Floats) -> Floats:
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("a matrix of the fine grid is not positive definite")
    root: Floats = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return root.T @ root
