"""What one element and one patch will cost, from their sizes alone.

The rates are those of one core of the machine in docs/performance.md.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid, boundary_size
from cem_pipeline.offline.tasks import CACHE_BYTES, SHARED_BYTES
from cem_pipeline.store import records
from cem_pipeline.support.arrays import Index

_DENSE_FLOPS = 35e9
_DISK_RATE = 5e8
_ENTRIES_PER_SECOND = 5e8  # of arrays that are only filled, copied or added
_IDLE_WORKER_BYTES = 250e6


@dataclass(frozen=True)
class Cost:
    element_seconds: float
    patch_seconds: float
    worker_bytes: float
    element_bytes: float  # on disk, like the next
    patch_bytes: float

    @property
    def element_copy_seconds(self) -> float:
        """To write a record that need not be computed, like the next."""
        return 2e-4 + self.element_bytes / _DISK_RATE

    @property
    def patch_copy_seconds(self) -> float:
        return 2e-4 + self.patch_bytes / _DISK_RATE


def project_cost(coarse: CoarseGrid, roughly: bool) -> Cost:
    shape = coarse.largest_element
    typical_modes = math.ceil(coarse.modes.mean())
    element_seconds, _ = _element(shape, typical_modes, roughly)
    _, element_memory = _element(shape, int(coarse.modes.max()), roughly)

    widest = tuple(min(2 * coarse.layers + 1, count) for count in coarse.shape)
    mean_spans = []
    for count in coarse.shape:
        place = np.arange(count)
        mean_spans.append(float(np.mean(np.minimum(place, coarse.layers) + np.minimum(place[::-1], coarse.layers) + 1)))
    fill = math.prod(mean_spans) / math.prod(widest)  # patches at the boundary are smaller
    flops, moved, kept = _dissection(shape, widest, (0,) * len(shape))
    stiffness_bytes = 8 * boundary_size(shape) ** 2
    patch_memory = 8 * 3 * kept + stiffness_bytes * math.prod(widest)
    cache = min(CACHE_BYTES + SHARED_BYTES, stiffness_bytes * coarse.modes.size)
    patch_entries = records.longest_patch(coarse) * typical_modes / coarse.modes.max() * fill
    return Cost(
        element_seconds=element_seconds,
        patch_seconds=fill * 7e-5 * math.prod(widest)
        + fill**1.5 * (flops / _DENSE_FLOPS + moved / _ENTRIES_PER_SECOND),
        worker_bytes=_IDLE_WORKER_BYTES + cache + max(element_memory, patch_memory),
        element_bytes=8 * records.element_length(shape, typical_modes) + 2048,
        patch_bytes=8 * float(patch_entries) + 2048,
    )


def _element(shape: Index, modes: int, roughly: bool) -> tuple[float, float]:
    """Seconds and bytes."""
    cells, columns, slab = math.prod(shape), boundary_size(shape) + modes, math.prod(shape) // max(shape)
    krylov = min((4 if roughly else 10) * (modes + 1), cells)
    flops = cells * (10 * slab * (columns + krylov + 3 * slab) + 3 * columns**2 + 6 * krylov**2) + 40 * krylov**3
    seconds = 3e-3 + 1.5e-4 * max(shape) + flops / _DENSE_FLOPS + 5 * cells * columns / _ENTRIES_PER_SECOND
    return seconds, 8.0 * cells * (8 * slab + 8 * columns + 6 * krylov)


@lru_cache(maxsize=1024)
def _dissection(element: Index, box: Index, open_sides: Index) -> tuple[float, float, float]:
    """Flops, entries moved and entries kept for a box of elements, with 0 to 2 open sides on each axis."""
    cells = [count * width for count, width in zip(box, element, strict=True)]
    areas = [math.prod(cells) // across for across in cells]
    outer = sum(count * area for count, area in zip(open_sides, areas, strict=True))
    axis = max(range(len(box)), key=box.__getitem__)
    if box[axis] == 1:
        return 0.0, 4.0 * outer**2, 0.0
    inner = areas[axis]
    totals = np.array(
        [inner**3 / 3 + inner * outer * (inner + outer), 2 * (inner + outer) ** 2, inner * (inner + outer)]
    )
    for width, opened in ((box[axis] // 2, 1 + (open_sides[axis] > 0)), (-(-box[axis] // 2), max(open_sides[axis], 1))):
        half = (*box[:axis], width, *box[axis + 1 :])
        totals += _dissection(element, half, (*open_sides[:axis], opened, *open_sides[axis + 1 :]))
    flops, moved, kept = totals.tolist()
    return flops, moved, kept
