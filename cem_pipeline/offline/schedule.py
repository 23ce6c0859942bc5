"""Which tasks a build needs, and which of them wait for which."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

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
    face_tiles: list[Index]
    element_tiles: list[Index]
    patch_tiles: list[Index]

    def block(self, tile: Index) -> Block:
        """The elements of a tile."""
        axes = zip(tile, self.tile_shape, self.coarse.shape, strict=True)
        ranges = [range(i * width, min((i + 1) * width, count)) for i, width, count in axes]
        return Block(tuple(ranges))

    @property
    def tasks(self) -> int:
        return len(self.face_tiles) + len(self.element_tiles) + len(self.patch_tiles)

    def around(self, tile: Index, layers: int) -> list[Index]:
        """The tiles that hold an element within some layers of this one."""
        reached = self.coarse.grown(self.block(tile), layers)
        spans = []
        for along, width in zip(reached.ranges, self.tile_shape, strict=True):
            first = along[0] // width
            last = along[-1] // width
            spans.append(range(first, last + 1))
        return list(itertools.product(*spans))


def make_schedule(coarse: CoarseGrid, done: Inventory, batch: int) -> Schedule:
    """The tasks for the work that is not `done`, with at most `batch` elements in each."""
    shape = tile_shape(coarse.shape, batch)
    missing = missing_work(coarse, done)

    def tiles(wanted: Mask) -> list[Index]:
        tile_of_each = np.argwhere(wanted) // shape
        return [tuple(tile) for tile in np.unique(tile_of_each, axis=0).tolist()]

    return Schedule(coarse, shape, tiles(missing.faces), tiles(missing.elements), tiles(missing.patches))


class MissingWork(NamedTuple):
    """What is left to do, by element. A record that is computed again may change, and so may all that came from it."""

    faces: Mask  # the elements that own a face without modes
    elements: Mask
    patches: Mask


def missing_work(coarse: CoarseGrid, done: Inventory) -> MissingWork:
    if not (done.faces or done.elements):
        everything = np.ones(coarse.shape, bool)
        return MissingWork(everything & (coarse.face_modes is not None), everything, everything)
    faces, elements, patches = np.zeros((3, *coarse.shape), bool)
    for element in coarse.everything:
        faces[element] = any(face not in done.faces for face in coarse.own_faces(element))
        elements[element] = any(face not in done.faces for face in coarse.sampled_faces(element))
    for element in done.bad_elements(coarse):
        elements[element] = True
    for centre in done.bad_patches(coarse):
        patches[centre] = True
    patches |= ndimage.maximum_filter(elements, size=2 * min(coarse.layers, max(coarse.shape)) + 1, mode="nearest")
    return MissingWork(faces, elements, patches)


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
