"""The plan of a nested dissection of a block of elements.

The block is halved again and again. A front eliminates the faces between its two halves, and leaves a dense
Schur complement on the faces around it. Each front lists its faces in its parent's order, so a complement is
added to the parent as a few contiguous pieces of the lower triangle.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from cem_pipeline.basis.coarse_faces import CoarseFace, CoarseFaces, sides
from cem_pipeline.support.arrays import Index, Ints

# Which part of the parent (0 inner-inner, 1 outer-inner, 2 outer-outer), where in it, and where in the child.
Piece: TypeAlias = tuple[int, tuple[slice, slice], tuple[slice, slice]]


@dataclass(frozen=True)
class Front:
    inner: Ints  # the unknowns eliminated here
    outer: Ints  # the unknowns left to the parent
    halves: tuple[list[Piece], ...] = ()  # how to add the complement of each half
    element: Index | None = None  # set where the front is a single element
    gather: Ints | None = None  # the positions of inner and outer in that element's Γ


@lru_cache(maxsize=64)
def dissect(faces: CoarseFaces) -> list[Front]:
    """The fronts, each after its two halves."""
    fronts: list[Front] = []

    def numbers(listed: list[CoarseFace]) -> Ints:
        spans = [faces.unknowns[face] for face in listed]
        return np.concatenate([np.empty(0, int), *(np.arange(span.start, span.stop) for span in spans)])

    def visit(box: tuple[range, ...], outer: list[CoarseFace]) -> None:
        axis = max(range(len(box)), key=lambda axis: len(box[axis]))
        if len(box[axis]) == 1:
            element = tuple(along.start for along in box)
            on_free_sides = [face for face in sides(element) if face in faces.unknowns and face not in outer]
            own = faces.of_element[element]
            order = np.argsort(own)
            gather = order[np.searchsorted(own, numbers(on_free_sides + outer), sorter=order)]
            fronts.append(Front(numbers(on_free_sides), numbers(outer), element=element, gather=gather))
            return
        middle = len(box[axis]) // 2
        halves = [(*box[:axis], part, *box[axis + 1 :]) for part in (box[axis][:middle], box[axis][middle:])]
        inner = [(axis, position) for position in _low_layer(halves[1], axis)]
        pieces = []
        for half in halves:
            around = [face for face in inner + outer if _touches(face, half)]
            visit(half, around)
            pieces.append(_pieces(faces, set(around), inner, outer))
        fronts.append(Front(numbers(inner), numbers(outer), tuple(pieces)))

    visit(tuple(map(range, faces.shape)), [])
    return fronts


def _low_layer(box: tuple[range, ...], axis: int) -> list[Index]:
    counts = [1 if other == axis else len(along) for other, along in enumerate(box)]
    return [tuple(along[i] for along, i in zip(box, offset, strict=True)) for offset in np.ndindex(*counts)]


def _touches(face: CoarseFace, box: tuple[range, ...]) -> bool:
    normal, position = face
    return all(along.start <= position[axis] < along.stop + (axis == normal) for axis, along in enumerate(box))


def _pieces(
    faces: CoarseFaces, around: set[CoarseFace], inner: list[CoarseFace], outer: list[CoarseFace]
) -> list[Piece]:
    runs: list[tuple[int, slice, slice]] = []
    in_child = 0
    for part, listed in enumerate((inner, outer)):
        in_parent = 0
        for face in listed:
            area = len(faces.unknowns[face])
            if face in around:
                parent_start, child_start = in_parent, in_child
                if runs and runs[-1][0] == part and runs[-1][1].stop == in_parent:
                    _, parent_run, child_run = runs.pop()
                    parent_start, child_start = parent_run.start, child_run.start
                in_child += area
                runs.append((part, slice(parent_start, in_parent + area), slice(child_start, in_child)))
            in_parent += area
    return [
        (row[0] + column[0], (row[1], column[1]), (row[2], column[2]))
        for count, row in enumerate(runs, start=1)
        for column in runs[:count]
    ]
