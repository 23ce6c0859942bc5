"""The plan of a nested dissection of a block of elements.

The block is halved again and again. A front eliminates the faces between its two halves, and leaves a dense
Schur complement on the faces around it. Each front lists its faces in its parent's order, so a complement is
added to the parent as a few contiguous pieces of the lower triangle.
"""

import itertools
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from cem_pipeline.basis.coarse_faces import CORNER, CoarseFace, CoarseFaces
from cem_pipeline.support.arrays import Index, Ints

# Which part of the parent (0 inner-inner, 1 outer-inner, 2 outer-outer), where in it, and where in the child.
Piece: TypeAlias = tuple[int, tuple[slice, slice], tuple[slice, slice]]


@dataclass(frozen=True)
class Front:
    """One step of the elimination: a single element, or the joining of two halves."""

    inner: Ints  # the unknowns eliminated here
    outer: Ints  # the unknowns left to the parent
    halves: tuple[list[Piece], ...] = ()  # how to add the complement of each half
    element: Index | None = None  # set where the front is a single element
    gather: Ints | None = None  # the positions of inner and outer in that element's Γ


@lru_cache(maxsize=64)
def dissect(faces: CoarseFaces) -> list[Front]:
    """The fronts of a block in the order of elimination, each after its two halves."""
    whole_block = tuple(map(range, faces.shape))
    return _fronts(faces, whole_block, outer=[])


def _fronts(faces: CoarseFaces, box: tuple[range, ...], outer: list[CoarseFace]) -> list[Front]:
    """The fronts that eliminate all the faces of a box but `outer`."""
    lengths = [len(along) for along in box]
    axis = lengths.index(max(lengths))
    if lengths[axis] == 1:
        element = tuple(along.start for along in box)
        return [_element_front(faces, element, outer)]

    middle = lengths[axis] // 2
    low_half = (*box[:axis], box[axis][:middle], *box[axis + 1 :])
    high_half = (*box[:axis], box[axis][middle:], *box[axis + 1 :])
    inner = _low_faces(high_half, axis)
    if faces.has_corners:
        inner += [
            corner for corner in _low_corners(high_half, axis) if corner in faces.unknowns and corner not in outer
        ]
    fronts = []
    pieces = []
    for half in (low_half, high_half):
        around = [face for face in inner + outer if _touches(face, half)]
        fronts += _fronts(faces, half, around)
        pieces.append(_pieces(faces, set(around), inner, outer))
    fronts.append(Front(_unknowns(faces, inner), _unknowns(faces, outer), tuple(pieces)))
    return fronts


def _element_front(faces: CoarseFaces, element: Index, outer: list[CoarseFace]) -> Front:
    """The front of a single element, which eliminates its faces on free boundaries."""
    inner = [face for face in faces.around(element) if face in faces.unknowns and face not in outer]
    own = faces.rows(element)
    order = np.argsort(own)
    gather = order[np.searchsorted(own, _unknowns(faces, inner + outer), sorter=order)]
    return Front(_unknowns(faces, inner), _unknowns(faces, outer), element=element, gather=gather)


def _unknowns(faces: CoarseFaces, listed: list[CoarseFace]) -> Ints:
    if not listed:
        return np.empty(0, int)
    spans = [faces.unknowns[face] for face in listed]
    return np.concatenate([np.arange(span.start, span.stop) for span in spans])


def _low_faces(box: tuple[range, ...], axis: int) -> list[CoarseFace]:
    """The coarse faces at the low end of a box along an axis."""
    ranges = list(box)
    ranges[axis] = box[axis][:1]
    return [(axis, position) for position in itertools.product(*ranges)]


def _low_corners(box: tuple[range, ...], axis: int) -> list[CoarseFace]:
    """The corners of those faces."""
    ranges = [range(along.start, along.stop + 1) for along in box]
    ranges[axis] = box[axis][:1]
    return [(CORNER, position) for position in itertools.product(*ranges)]


def _touches(face: CoarseFace, box: tuple[range, ...]) -> bool:
    normal, position = face
    for axis, along in enumerate(box):
        # Along its normal, a face may also be the low side of the element just past the box.
        stop = along.stop + 1 if normal in (axis, CORNER) else along.stop
        if not along.start <= position[axis] < stop:
            return False
    return True


class _Run(NamedTuple):
    """Unknowns that are consecutive both in a child's complement and in its parent's front."""

    part: int  # 0 among the parent's inner unknowns, and 1 among its outer ones
    in_parent: slice
    in_child: slice


def _pieces(
    faces: CoarseFaces, around: set[CoarseFace], inner: list[CoarseFace], outer: list[CoarseFace]
) -> list[Piece]:
    """The blocks of the lower triangle in which a complement on the faces `around` is added to its parent."""
    runs = _runs(faces, around, inner, outer)
    pieces = []
    for number, rows in enumerate(runs):
        for columns in runs[: number + 1]:
            target = (rows.in_parent, columns.in_parent)
            source = (rows.in_child, columns.in_child)
            pieces.append((rows.part + columns.part, target, source))
    return pieces


def _runs(faces: CoarseFaces, around: set[CoarseFace], inner: list[CoarseFace], outer: list[CoarseFace]) -> list[_Run]:
    runs = []
    in_child = 0
    for part, listed in enumerate((inner, outer)):
        in_parent = 0
        for is_shared, neighbours in itertools.groupby(listed, key=lambda face: face in around):
            length = sum(len(faces.unknowns[face]) for face in neighbours)
            if is_shared:
                runs.append(_Run(part, slice(in_parent, in_parent + length), slice(in_child, in_child + length)))
                in_child += length
            in_parent += length
    return runs
