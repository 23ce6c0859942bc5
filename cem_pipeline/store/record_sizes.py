"""About how large the records of a typical element are, from its counts alone."""

import math
from typing import NamedTuple

from cem_pipeline.basis.coarse_grid import CoarseGrid, NodalGrid

_MODE_BYTES = {1: 8, 2: 2, 3: 2}  # of an entry of P, by store format
_PATCH_BYTES = {1: 8, 2: 4, 3: 4}
_FACE_MODE_BYTES = 4


class RecordSizes(NamedTuple):
    """All are in bytes."""

    element: float  # with the records of its own faces
    unpacked_element: float
    patch: float


def record_sizes(coarse: CoarseGrid, format_version: int) -> RecordSizes:
    axes = len(coarse.shape)
    cells = coarse.values_per_cell * math.prod(coarse.cells) / coarse.modes.size
    modes = float(coarse.modes.mean())
    on_boundary = float(coarse.face_sizes.sum(axis=-1).mean())
    size = on_boundary + modes
    face_modes = 0.0
    if coarse.face_modes is not None:
        face_modes = _FACE_MODE_BYTES * float((coarse.face_modes * coarse.face_areas).sum(axis=-1).mean())
    element = cells * (8 + _MODE_BYTES[format_version] * modes) + 8 * size * (modes + size + 1) + face_modes
    across = coarse.patch_elements ** (1 / axes)
    between = float(coarse.between_elements.mean()) if coarse.modes.size > 1 else 0.0
    on_free = 0.0 if isinstance(coarse, NodalGrid) else _on_free_boundaries(coarse) / coarse.modes.size
    patch_faces = (axes * between * (1 - 1 / across) + on_free) * coarse.patch_elements
    return RecordSizes(
        element=element + face_modes / 2,
        unpacked_element=element + 8 * size**2,  # with the upper triangles
        patch=_PATCH_BYTES[format_version] * patch_faces * modes,
    )


def _on_free_boundaries(coarse: CoarseGrid) -> int:
    """The unknowns there, which are all the fine faces."""
    areas = [math.prod(coarse.cells) // across for across in coarse.cells]
    return sum(area * sum(ends) for area, ends in zip(areas, coarse.free, strict=True))


def memory_bytes(coarse: CoarseGrid, format_version: int) -> float:
    """About how much memory all the records take once unpacked."""
    sizes = record_sizes(coarse, format_version)
    return coarse.modes.size * (sizes.unpacked_element + sizes.patch)
