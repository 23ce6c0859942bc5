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
    """Tasks by tile. A tile is a box of neighbouring elements, numbered like one."""

    coarse: CoarseGrid
    tile_shape: Index
    element_tiles: list[Index]
    patch_tiles: list[Index]

    def block(self, tile: Index) -> Block:
        axes = zip(tile, self.tile_shape, self.coarse.shape, strict=True)
        return Block(tuple(range(i * width, min((i + 1) * width, count)) for i, width, count in axes))

    def covered(self, tile: Index) -> list[Index]:
        """The tiles that hold an element of this tile's patches."""
        reach = self.coarse.layers
        axes = zip(self.block(tile).ranges, self.tile_shape, self.coarse.shape, strict=True)
        spans = [
            range(max(along.start - reach, 0) // width, (min(along.stop + reach, count) - 1) // width + 1)
            for along, width, count in axes
        ]
        return list(itertools.product(*spans))


def make_schedule(coarse: CoarseGrid, done: Inventory, batch: int) -> Schedule:
    shape = tile_shape(coarse.shape, batch)
    elements, patches = missing_work(coarse, done)

    def tiles(wanted: Mask) -> list[Index]:
        return list(map(tuple, np.unique(np.argwhere(wanted) // shape, axis=0).tolist()))

    return Schedule(coarse, shape, tiles(elements), tiles(patches))


def missing_work(coarse: CoarseGrid, done: Inventory) -> tuple[Mask, Mask]:
    """The elements to solve, and the patches that are missing or cover one of those."""
    elements, patches = np.ones((2, *coarse.shape), bool)
    for element in done.elements:
        elements[element] = False
    if done.patches:
        patches[...] = False
        for centre in done.bad_patches(coarse):
            patches[centre] = True
        for element in done.bad_elements(coarse):
            patches[coarse.patch(element).window] = True
    return elements, patches


def default_batch(element_count: int, seconds_per_element: float, workers: int) -> int:
    return max(
        1,
        min(int(_WORTHWHILE_SECONDS / max(seconds_per_element, 1e-6)), element_count // (_TASKS_PER_WORKER * workers)),
    )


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
        shape[min(reversed(growing), key=shape.__getitem__)] += 1
