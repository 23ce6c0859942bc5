"""Telling from a field's values that its shape was given in the wrong order.

Values that are one true row apart in the file are neighbours, so they differ less than those at other distances.
"""

import itertools
import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

_COMPARED, _MOST_PARTS = 2**15, 500
_FEWEST_VALUES, _SHORTEST_ROW = 200, 6  # below these, chance decides
_SMOOTHER, _DIP = 0.85, 0.6


def better_order(values: NDArray[Any]) -> tuple[int, ...] | None:
    """The order in which the lengths of the axes fit the values clearly better, if there is one."""
    flat, shape = np.ma.getdata(values).ravel(), values.shape
    if flat.size < _FEWEST_VALUES:
        return None

    @cache
    def roughness(lag: int) -> float:
        count = flat.size - lag
        places = np.arange(count) if count <= _COMPARED else np.random.default_rng(0).integers(count, size=_COMPARED)
        with np.errstate(all="ignore"):
            pairs = flat[np.array([places, places + lag])].astype(float) if count else np.ones((2, 1))
            return float(np.nan_to_num(np.abs(pairs[0] - pairs[1]) / np.abs(pairs).sum(axis=0)).mean())

    def strides(order: tuple[int, ...]) -> list[int]:
        return [math.prod(shape[i] for i in order[start:]) for start in range(len(order), 0, -1)]

    given, found = strides(tuple(range(len(shape)))), []
    for order in itertools.permutations(range(len(shape))):
        other = strides(order)
        level = next((i for i, (a, b) in enumerate(zip(given, other, strict=True)) if a != b), None)
        if level is None or other[level] == flat.size or (row := other[level] // other[level - 1]) < _SHORTEST_ROW:
            continue
        # Layers are smooth at any short distance, and a repeating pattern at some fraction of the row too.
        parts = [count * other[level - 1] for count in range(row // 2, row // 4, -1)[:_MOST_PARTS]]
        ratio, own = other[level] / given[level], roughness(other[level])
        rivals = {given[level] * rows for rows in (1, math.floor(ratio), math.ceil(ratio))} - {0, other[level]}
        if own <= _SMOOTHER * min(map(roughness, rivals)) and all(own < _DIP * roughness(part) for part in parts):
            found.append(order)
    return min(found, key=lambda order: sum(map(roughness, strides(order))), default=None)
