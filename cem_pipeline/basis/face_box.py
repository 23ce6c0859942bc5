"""The box of cells around a coarse face in which its face modes are sampled."""

import math
from typing import NamedTuple

from cem_pipeline.basis.coarse_faces import CoarseFace
from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.support.arrays import Sides, Window

_MARGIN = 0.2  # of an element's width, on every side of the face


class FaceBox(NamedTuple):
    """All but the place of the box, so that equal boxes of equal cells have the same face modes."""

    axis: int  # to which the face is normal
    spans: tuple[tuple[int, int], ...]  # the face's first and last grid plane along each axis, within the box
    cut: Sides  # the sides of the box that lie inside the domain
    free: Sides  # those that lie on a free boundary; the rest are rigid

    @property
    def closed(self) -> Sides:
        pairs = zip(self.cut, self.free, strict=True)
        return tuple((not (cut[0] or free[0]), not (cut[1] or free[1])) for cut, free in pairs)


def face_box(coarse: CoarseGrid, face: CoarseFace) -> tuple[Window, FaceBox]:
    """The cells of a face's box on the padded grid, and the box."""
    normal, position = face
    window = []
    spans = []
    cut = []
    free = []
    for axis, (edges, i) in enumerate(zip(coarse.edges, position, strict=True)):
        margin = math.ceil(_MARGIN * coarse.largest_element[axis])
        first = edges[i]
        last = first if axis == normal else edges[i + 1]
        start = max(first - margin, 0)
        stop = min(last + margin, edges[-1])
        low_is_free, high_is_free = coarse.free[axis]
        window.append(slice(start, stop))
        spans.append((first - start, last - start))
        cut.append((start > 0, stop < edges[-1]))
        free.append((low_is_free and start == 0, high_is_free and stop == edges[-1]))
    return tuple(window), FaceBox(normal, tuple(spans), tuple(cut), tuple(free))
