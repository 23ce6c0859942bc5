"""What the faces of one element, that element and its patch will cost, from their sizes alone."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.basis.face_box import face_box
from cem_pipeline.offline.tasks import CACHE_BYTES, SHARED_BYTES
from cem_pipeline.physics.acoustic.face_modes import FIRST_SAMPLES, SAMPLES_PER_MODE
from cem_pipeline.physics.acoustic.pressure_solver import solver_counts
from cem_pipeline.store.manifest import Manifest
from cem_pipeline.store.record_sizes import record_sizes
from cem_pipeline.support.arrays import Index
from cem_pipeline.support.rates import BYTE, CALL, ENTRY, FILE, FLOP, NO_WORK, Work, seconds

_SMALL_FLOP = 1.4 * FLOP  # in the small blocks of elements and patches
_MOVE = 2 * ENTRY  # reading an entry, and writing or adding it elsewhere
_WRITING = 10 * CALL  # of a record, apart from its bytes
_SOLVER_CALLS = 50  # to factor a box of cells
_FACTOR_MOVES = 8  # of each entry of its factor
_COLUMN_MOVES = 4  # of each entry of a column that is solved
_SAMPLE_PASSES = 12  # over each plane wave of a face's box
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
    """Sampling the faces that one element owns."""
    if coarse.face_modes is None or coarse.modes.size == 1:
        return NO_WORK
    axis = int(np.argmax(coarse.shape))
    window, _ = face_box(coarse, (axis, tuple(count // 2 for count in coarse.shape)))
    box = tuple(along.stop - along.start for along in window)
    samples = max(FIRST_SAMPLES[len(box)], SAMPLES_PER_MODE * coarse.between_elements.mean())
    in_single_precision = _solves(box, samples) / 2
    each = FILE + in_single_precision + _SAMPLE_PASSES * math.prod(box) * samples * ENTRY
    return each * coarse.between_elements.size / coarse.modes.size


def _element(shape: Index, on_boundary: int, modes: int, roughly: bool) -> tuple[Work, float]:
    """Its work and its memory. The factors count the products and the copies in the code."""
    cells = math.prod(shape)
    columns = on_boundary + modes
    krylov = min(_KRYLOV_BLOCKS[roughly] * (modes + 1), cells)
    grams = 3 * cells * columns**2
    lanczos = 6 * cells * krylov**2 + 40 * krylov**3
    work = FILE + _solves(shape, krylov) + _solves(shape, columns) + (grams + lanczos) * _SMALL_FLOP
    memory = 8.0 * (3 * solver_counts(shape).entries + cells * (8 * columns + 6 * krylov))
    return work + 5 * cells * (columns + krylov) * _MOVE, memory


def _solves(shape: Index, columns: float) -> Work:
    """Factoring a box of cells, and solving for so many columns."""
    counts = solver_counts(shape)
    flops = counts.factor_flops + columns * counts.column_flops
    moved = _FACTOR_MOVES * counts.entries + _COLUMN_MOVES * columns * math.prod(shape)
    return _SOLVER_CALLS * CALL + flops * _SMALL_FLOP + moved * _MOVE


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
