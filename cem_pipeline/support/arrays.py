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


def neighbour_means(values: Floats, axis: int) -> Floats:
    """The mean of each pair of neighbours along an axis, as from nodes to the cells between them."""
    return (np.delete(values, 0, axis) + np.delete(values, -1, axis)) / 2
