"""Which tasks a build needs, and which of them wait for which."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from cem_pipeline.basis.coarse_grid import Block, CoarseGrid
from cem_pipeline.store.audit import Inventory
from cem_pipeline.support.arrays import Index, Mask

_WORTHWHILE_SECONDS = 0.6  # a task costs the client and the scheduler about 5 ms
_TASKS_PER_WORKER = 8  # enough to even out the load


@dataclass(frozen=True)
class Schedule:
    """The tasks of a build, one for each listed tile.

    A tile is a box of neighbouring elements. Tiles form a grid, and are indexed along its axes as elements are.
    """

    coarse: CoarseGrid
    tile_shape: Index
    element_tiles: list[Index]
    patch_tiles: list[Index]

    def block(self, tile: Index) -> Block:
        """The elements of a tile."""
        axes = zip(tile, self.tile_shape, self.coarse.shape, strict=True)
        ranges = [range(i * width, min((i + 1) * width, count)) for i, width, count in axes]
        return Block(tuple(ranges))

    def covered(self, tile: Index) -> list[Index]:
        """The tiles that hold an element of this tile's patches."""
        reached = self.coarse.grown(self.block(tile), self.coarse.layers)
        spans = []
        for along, width in zip(reached.ranges, self.tile_shape, strict=True):
            first = along[0] // width
            last = along[-1] // width
            spans.append(range(first, last + 1))
        return list(itertools.product(*spans))


def make_schedule(coarse: CoarseGrid, done: Inventory, batch: int) -> Schedule:
    """The tasks for the work that is not `done`, with at most `batch` elements in each."""
    shape = tile_shape(coarse.shape, batch)
    elements, patches = missing_work(coarse, done)

    def tiles(wanted: Mask) -> list[Index]:
        tile_of_each = np.argwhere(wanted) // shape
        return [tuple(tile) for tile in np.unique(tile_of_each, axis=0).tolist()]

    return Schedule(coarse, shape, tiles(elements), tiles(patches))


def missing_work(coarse: CoarseGrid, done: Inventory) -> tuple[Mask, Mask]:
    """The elements to solve, and the patches that are missing or cover one of those."""
    elements = np.ones(coarse.shape, bool)
    for element in done.elements:
        elements[element] = False
    if not done.patches:
        return elements, np.ones(coarse.shape, bool)
    patches = np.zeros(coarse.shape, bool)
    for centre in done.bad_patches(coarse):
        patches[centre] = True
    for element in done.bad_elements(coarse):
        patches[coarse.patch(element).window] = True
    return elements, patches


def default_batch(element_count: int, seconds_per_element: float, workers: int) -> int:
    """Enough elements to make a task worthwhile, as long as every worker still gets several tasks."""
    worthwhile = int(_WORTHWHILE_SECONDS / max(seconds_per_element, 1e-6))
    balanced = element_count // (_TASKS_PER_WORKER * workers)
    return max(1, min(worthwhile, balanced))


def tile_shape(elements: Index, batch: int) -> Index:
    """A box of at most `batch` elements, as near to a cube as fits."""
    shape = [1] * len(elements)
    while True:
        growing = [
            axis
            for axis, width in enumerate(shape)
            if width < elements[axis] and math.prod(shape) // width * (width + 1) <= batch
        ]
        if not growing:
            return tuple(shape)
        narrowest = min(reversed(growing), key=lambda axis: shape[axis])  # a tie goes to the last axis
        shape[narrowest] += 1
