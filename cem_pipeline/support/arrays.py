"""Array types and arithmetic shared by the whole package."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # a scipy.sparse array; SciPy ships no types

Index: TypeAlias = tuple[int, ...]
Window: TypeAlias = tuple[slice, ...]
Sides: TypeAlias = tuple[tuple[bool, bool], ...]  # a flag for the low and the high boundary of each axis

SLAB_VALUES = 2**21  # of a temporary array that would otherwise grow with the survey


def slabs(count: int, values_each: int, fewest: int = 1) -> list[slice]:
    """Cut `count` rows of that many values into runs of about `SLAB_VALUES` values, and of at least `fewest` rows."""
    length = max(SLAB_VALUES // max(values_each, 1), fewest)
    return [slice(start, start + length) for start in range(0, count, length)]


def neighbour_means(values: Floats, axis: int) -> Floats:
    """The mean of each pair of neighbours along an axis, as from nodes to the cells between them."""
    along = np.moveaxis(values, axis, 0)
    return np.moveaxis((along[1:] + along[:-1]) / 2, 0, axis)
