"""Which elements and patches are equal, so that one computation serves them all."""

import hashlib
from collections.abc import Iterable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.resolution import sampled_elements
from cem_pipeline.support.arrays import Floats, Ints

_MOST_COMPARED = 500_000  # elements times layers; with more, a projection counts all work as distinct to stay quick


def cells_key(*fields: Floats) -> bytes:
    """A digest that is the same for equal boxes of cells."""
    return hashlib.sha256(str(fields[0].shape).encode() + b"".join(each.tobytes() for each in fields)).digest()


def kinds_of_work(domain: Domain, coarse: CoarseGrid) -> tuple[Ints, Ints]:
    """For a projection, a number for each element and for each patch, which is the same for equal ones."""
    if coarse.modes.size * coarse.layers > _MOST_COMPARED:
        distinct = np.arange(coarse.modes.size).reshape(coarse.shape)
        return distinct, distinct
    elements = _element_kinds(domain, coarse)
    if coarse.face_modes is not None:  # which depend on the neighbours too
        elements = _neighbourhood_kinds(elements, 1)
    return elements, _neighbourhood_kinds(elements, coarse.layers)


def _element_kinds(domain: Domain, coarse: CoarseGrid) -> Ints:
    numbers: dict[tuple[bytes, int], int] = {}
    kinds = []
    cells: Iterable[Iterable[Floats]] = sampled_elements(domain, coarse.edges)
    if domain.is_solid:  # whose sample shows neither voids nor angles
        cells = (domain.fields(coarse.window(element)).values() for element in coarse.everything)
    for fields, modes in zip(cells, coarse.modes.flat, strict=True):
        kinds.append(numbers.setdefault((cells_key(*fields), int(modes)), len(numbers)))
    return np.reshape(kinds, coarse.shape)


def _neighbourhood_kinds(element_kinds: Ints, layers: int) -> Ints:
    """Number the distinct neighbourhoods along one axis after another, which in the end numbers whole patches."""
    kinds = element_kinds
    for axis, count in enumerate(kinds.shape):
        reach = min(layers, count)
        margins = [(0, 0)] * kinds.ndim
        margins[axis] = (reach, reach)
        padded = np.pad(kinds, margins, constant_values=-1)
        neighbourhoods = sliding_window_view(padded, 2 * reach + 1, axis).reshape(kinds.size, -1)
        _, numbers = np.unique(neighbourhoods, axis=0, return_inverse=True)
        kinds = numbers.reshape(kinds.shape)
    return kinds
