"""Telling from a field's values that its shape was given in the wrong order, or that it is a table and no grid.

Values that are one true row apart in the file are neighbours, so they differ less than those at other distances.
"""

import itertools
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.support.arrays import Floats

# These two bound the cost of the test on a large field.
_MOST_PAIRS = 2**15
_MOST_PARTIAL_ROWS = 500
# Below these sizes, chance decides.
_FEWEST_VALUES = 200
_SHORTEST_ROW = 6
# The roughness at a true row length is at most these fractions of the roughness at other lags.
_FRACTION_OF_GIVEN_ROWS = 0.85
_FRACTION_OF_PARTIAL_ROWS = 0.6
FEW_COLUMNS = 4  # three coordinates and a value
# Text looks like a table if it is that narrow and this many times as long, or if a column is sorted, as in a log.
_TABLE_ASPECT = 3
_MOST_LOG_COLUMNS = 12
_ALIKE = 0.2  # neighbouring columns of a grid that differ by less than this fraction hold the same quantity


def better_order(values: NDArray[Any]) -> tuple[int, ...] | None:
    """Return the order in which the lengths of the axes fit the values clearly better, if there is one."""
    flat = np.ma.getdata(values).ravel()
    if flat.size < _FEWEST_VALUES:
        return None
    roughness = cache(partial(_roughness, flat))
    given_strides = _strides(values.shape)
    scores = {}
    for order in itertools.permutations(range(values.ndim)):
        strides = _strides(tuple(values.shape[i] for i in order))
        if _fits_better(strides, given_strides, flat.size, roughness):
            scores[order] = sum(map(roughness, strides))
    return min(scores, key=lambda order: scores[order], default=None)


def looks_like_table(values: Floats) -> bool:
    """Return whether the few columns, or rows, of an array seem to hold different quantities."""
    columns = values.T if values.shape[0] > values.shape[1] else values
    count, length = columns.shape
    is_layered = (columns == columns[0]).all() or (columns == columns[:, :1]).all()
    if count < 2 or length <= count or is_layered:
        return False
    if count <= FEW_COLUMNS and length >= _TABLE_ASPECT * count:
        return True
    if count > _MOST_LOG_COLUMNS or (count > FEW_COLUMNS and length < 2 * count):  # a short column is sorted by chance
        return False
    steps = np.diff(columns[0])
    is_sorted = (steps > 0).all() or (steps < 0).all()
    are_alike = np.allclose(columns[1:], columns[:-1], rtol=_ALIKE, atol=0, equal_nan=True)
    return bool(is_sorted and not are_alike)


def _strides(shape: tuple[int, ...]) -> list[int]:
    """Return the distance in the file between neighbours along each axis, starting with the fastest."""
    return [math.prod(shape[start:]) for start in range(len(shape), 0, -1)]


def _roughness(flat: NDArray[Any], lag: int) -> float:
    """Return the mean relative difference between values that are `lag` apart."""
    count = flat.size - lag
    if not count:
        return 0.0
    places = np.arange(count) if count <= _MOST_PAIRS else np.random.default_rng(0).integers(count, size=_MOST_PAIRS)
    with np.errstate(all="ignore"):
        first = flat[places].astype(float)
        second = flat[places + lag].astype(float)
        differences = np.abs(first - second) / (np.abs(first) + np.abs(second))
        return float(np.nan_to_num(differences).mean())


def _fits_better(strides: list[int], given_strides: list[int], size: int, roughness: Callable[[int], float]) -> bool:
    """Compare two layouts of `size` values at the first stride in which they differ."""
    level = next((i for i, stride in enumerate(strides) if stride != given_strides[i]), None)
    if level is None:
        return False
    stride = strides[level]
    inner_stride = strides[level - 1]
    row_length = stride // inner_stride
    if stride == size or row_length < _SHORTEST_ROW:
        return False

    given_stride = given_strides[level]
    ratio = stride / given_stride
    given_lags = {given_stride * rows for rows in (1, math.floor(ratio), math.ceil(ratio))} - {0, stride}
    is_smoother = roughness(stride) <= _FRACTION_OF_GIVEN_ROWS * min(map(roughness, given_lags))
    if not is_smoother:
        return False
    # A layered medium is smooth at any short lag, and a repeating pattern at some fraction of the row too.
    partial_rows = range(row_length // 2, row_length // 4, -1)[:_MOST_PARTIAL_ROWS]
    return all(
        roughness(stride) < _FRACTION_OF_PARTIAL_ROWS * roughness(length * inner_stride) for length in partial_rows
    )
