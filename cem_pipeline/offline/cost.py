"""What one element and one patch will cost, from their sizes alone."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.offline.tasks import CACHE_BYTES, SHARED_BYTES
from cem_pipeline.store.manifest import Manifest
from cem_pipeline.store.record_sizes import record_sizes
from cem_pipeline.support.arrays import Index
from cem_pipeline.support.rates import BYTE, CALL, ENTRY, FILE, FLOP, NO_WORK, Work, seconds

_SMALL_FLOP = 1.4 * FLOP  # in the small blocks of elements and patches
_MOVE = 2 * ENTRY  # reading an entry, and writing or adding it elsewhere
_WRITING = 10 * CALL  # of a record, apart from its bytes
_SLAB_CALLS = 7.5  # for each slab of an element
_FRONT_CALLS = 3.5  # for each element of a patch
_KRYLOV_BLOCKS = {True: 4, False: 10}  # for rough modes, and for converged ones
_IDLE_WORKER_BYTES = 250e6
_FILE_BYTES = 2048  # that a file system adds to a record, on average


@dataclass(frozen=True)
class Cost:
    face_seconds: float  # for the faces that one element owns
    element_seconds: float
    patch_seconds: float
    worker_bytes: float
    element_bytes: float  # on disk
    patch_bytes: float  # on disk

    @property
    def element_copy_seconds(self) -> float:
        """To write an element that need not be computed."""
        return seconds(_WRITING + self.element_bytes * BYTE)

    @property
    def patch_copy_seconds(self) -> float:
        """To write a patch that need not be computed."""
        return seconds(_WRITING + self.patch_bytes * BYTE)


class _Dissection(NamedTuple):
    flops: float
    moved: float  # entries
    kept: float  # entries of the factor


def project_cost(coarse: CoarseGrid, manifest: Manifest) -> Cost:
    shape = coarse.largest_element
    on_boundary = coarse.boundary_unknowns
    element_work, _ = _element(shape, on_boundary, math.ceil(coarse.modes.mean()), manifest.chose_modes)
    _, element_memory = _element(shape, on_boundary, int(coarse.modes.max()), manifest.chose_modes)

    widest = tuple(min(2 * coarse.layers + 1, count) for count in coarse.shape)
    fill = coarse.patch_elements / math.prod(widest)  # patches at the boundary are smaller
    face_sizes = coarse.face_sizes.reshape(-1, len(shape), 2).max(axis=(0, 2))
    factor = _dissection(tuple(face_sizes.tolist()), widest, (0,) * len(shape))
    patch_work = coarse.patch_elements * _FRONT_CALLS * CALL
    patch_work += fill**1.5 * (factor.flops * _SMALL_FLOP + factor.moved * _MOVE)
    stiffness_bytes = 8 * on_boundary**2
    patch_memory = 8 * 3 * factor.kept + stiffness_bytes * math.prod(widest)  # the factor, and two fronts
    cache = min(CACHE_BYTES + SHARED_BYTES, stiffness_bytes * coarse.modes.size)
    sizes = record_sizes(coarse, manifest.format_version)
    return Cost(
        face_seconds=seconds(_faces(coarse)),
        element_seconds=seconds(element_work),
        patch_seconds=seconds(patch_work),
        worker_bytes=_IDLE_WORKER_BYTES + cache + max(element_memory, patch_memory),
        element_bytes=sizes.element + _FILE_BYTES,
        patch_bytes=sizes.patch + _FILE_BYTES,
    )


def _faces(coarse: CoarseGrid) -> Work:
    return NO_WORK


def _element(shape: Index, on_boundary: int, modes: int, roughly: bool) -> tuple[Work, float]:
    """Its work and its memory. The factors count the products and the copies in the code."""
    cells = math.prod(shape)
    columns = on_boundary + modes
    slab = cells // max(shape)
    krylov = min(_KRYLOV_BLOCKS[roughly] * (modes + 1), cells)
    solving = 10 * cells * slab * (columns + krylov + 3 * slab)
    grams = 3 * cells * columns**2
    lanczos = 6 * cells * krylov**2 + 40 * krylov**3
    work = FILE + max(shape) * _SLAB_CALLS * CALL + (solving + grams + lanczos) * _SMALL_FLOP
    return work + 5 * cells * columns * _MOVE, 8.0 * cells * (8 * slab + 8 * columns + 6 * krylov)


@lru_cache(maxsize=1024)
def _dissection(face_sizes: Index, box: Index, open_sides: Index) -> _Dissection:
    """The counts for a box of elements, with 0 to 2 open sides on each axis. `face_sizes` is by normal axis."""
    areas = [size * math.prod(box) // across for size, across in zip(face_sizes, box, strict=True)]
    outer = sum(count * area for count, area in zip(open_sides, areas, strict=True))
    axis = max(range(len(box)), key=box.__getitem__)
    if box[axis] == 1:
        return _Dissection(0.0, 4.0 * outer**2, 0.0)
    inner = areas[axis]
    front = inner + outer
    totals = np.array([inner**3 / 3 + inner * outer * front, 2 * front**2, inner * front])
    low = box[axis] // 2, 1 + (open_sides[axis] > 0)
    high = math.ceil(box[axis] / 2), max(open_sides[axis], 1)
    for width, opened in (low, high):
        half = (*box[:axis], width, *box[axis + 1 :])
        totals += _dissection(face_sizes, half, (*open_sides[:axis], opened, *open_sides[axis + 1 :]))
    return _Dissection(*totals.tolist())
