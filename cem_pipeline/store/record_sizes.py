"""About how large the records of a typical element are, from its counts alone."""

import math
from typing import NamedTuple

from cem_pipeline.basis.coarse_grid import CoarseGrid

_MODE_BYTES = {1: 8, 2: 2}  # of an entry of P, by store format
_PATCH_BYTES = {1: 8, 2: 4}
_FACE_MODE_BYTES = 4


class RecordSizes(NamedTuple):
    """All are in bytes."""

    element: float  # with the records of its own faces
    unpacked_element: float
    patch: float


def record_sizes(coarse: CoarseGrid, format_version: int) -> RecordSizes:
    axes = len(coarse.shape)
    cells = math.prod(coarse.cells) / coarse.modes.size
    modes = float(coarse.modes.mean())
    on_boundary = float(coarse.face_sizes.sum(axis=-1).mean())
    size = on_boundary + modes
    face_modes = 0.0
    if coarse.face_modes is not None:
        face_modes = _FACE_MODE_BYTES * float((coarse.face_modes * coarse.face_areas).sum(axis=-1).mean())
    element = cells * (8 + _MODE_BYTES[format_version] * modes) + 8 * size * (modes + size + 1) + face_modes
    # A patch's faces each lie between two of its elements.
    across = coarse.patch_elements ** (1 / axes)
    patch_faces = axes * float(coarse.face_sizes.max(axis=-1).mean()) * coarse.patch_elements * (1 - 1 / across)
    return RecordSizes(
        element=element + face_modes / 2,
        unpacked_element=element + 8 * size**2,  # with the upper triangles
        patch=_PATCH_BYTES[format_version] * patch_faces * modes,
    )


def memory_bytes(coarse: CoarseGrid, format_version: int) -> float:
    """About how much memory all the records take once unpacked."""
    sizes = record_sizes(coarse, format_version)
    return coarse.modes.size * (sizes.unpacked_element + sizes.patch)
