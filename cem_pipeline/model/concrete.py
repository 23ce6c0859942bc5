"""Generated concrete: stones and pores, dropped into mortar from the largest to the smallest."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.model import checks
from cem_pipeline.model.presets import LARGEST_FEATURE, checked_shape, random_state, require_cells
from cem_pipeline.support.arrays import Floats, Index, Ints, Mask
from cem_pipeline.support.errors import InputError

_AGGREGATE = 1
_AIR = 2
_FACETS = {2: 7, 3: 16}  # the random cuts that make a stone angular, by the number of axes
_UNCUT_RADIUS = 1.18  # the cuts leave about the volume of a ball of radius 1
_REACH = 0.81  # no part of a grain is further from its middle, relative to its size
_LEAST_BOX = 3  # in the largest grains; a smaller grid is cut out of a box of this size
_PLACES_AT_ONCE = 256
_PROBES = 8  # the cells of a grain that are tried first, which rules out most places cheaply
_MOST_FAILURES = 200  # in a row
_SHRINKING = 0.99  # of a grain after each failure
_BYTES_PER_CELL = 3
_BYTES_PER_GRAIN_CELL = 200

Outline = Callable[[Floats, np.random.RandomState], Mask]


@dataclass(frozen=True)
class _Grains:
    """The stones or the pores. `outline` flags the points that lie within a random grain of radius 1."""

    name: str
    label: int
    fraction: float
    largest: float
    smallest: float
    outline: Outline

    def size(self, share_left: float) -> float:
        """Return the next grain's size by Fuller's curve, on which the volume below a size grows as its root."""
        low = math.sqrt(self.smallest)
        high = math.sqrt(self.largest)
        return (low + share_left * (high - low)) ** 2


def concrete(
    shape: Index,
    *,
    fraction: float = 0.4,
    stone_size: float = 32.0,
    porosity: float = 0.02,
    pore_size: float = 4.0,
    seed: int = 0,
) -> NDArray[np.uint8]:
    """Generate a segmented image of concrete: graded, angular stones and round air pores in mortar.

    No two stones or pores share a face of a cell. The image is like a sawn sample, whose sides cut through stones.
    Sizes are in cells, so a larger grid shows more of the same mix. The shares of stones and pores are as given, unless
    the grid is less than three stones wide: then they vary as they would between small samples.

    Parameters
    ----------
    shape : tuple of int
        The number of cells along each axis of a 2D or 3D grid, such as `grid.shape`.
    fraction : float, default 0.4
        The share of the cells that are stones, from 0 to 0.6. In 3D they find no more room beyond about 0.45.
    stone_size : float, default 32.0
        The mean diameter of the largest stone in cells, 4 or more. The stones follow Fuller's grading down to a quarter
        of that, and finer sand counts as mortar.
    porosity : float, default 0.02
        The share of the cells that are air, from 0 to 0.2.
    pore_size : float, default 4.0
        The diameter of the largest pore in cells, 2 or more. The smallest has half of that.
    seed : int, default 0
        The seed of the random pattern, 0 or more.

    Returns
    -------
    numpy.ndarray
        Labels of type uint8 in the given shape: 0 for mortar, 1 for aggregate and 2 for air. `map_labels` gives them
        values.

    Raises
    ------
    InputError
        If an argument is out of range, the stones or pores find no room, or the image would not fit in memory.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> labels = cem.concrete((200, 200), stone_size=24, porosity=0.03)
    >>> [round(float((labels == label).mean()), 2) for label in (0, 1, 2)]
    [0.57, 0.4, 0.03]
    >>> density = cem.map_labels(labels, {0: 2050.0, 1: 2600.0, 2: 1.2})
    """
    shape = checked_shape(shape, least_axes=2)
    fraction = checks.between("fraction", fraction, 0, 0.6)
    stone_size = checks.between("stone_size", stone_size, 4, LARGEST_FEATURE)
    porosity = checks.between("porosity", porosity, 0, 0.2)
    pore_size = checks.between("pore_size", pore_size, 2, LARGEST_FEATURE)
    random = random_state(seed)
    largest = max(stone_size, pore_size)
    box = tuple(max(cells, math.ceil(_LEAST_BOX * largest)) for cells in shape)
    grain_share = math.prod(largest / cells for cells in box)
    require_cells(box, _BYTES_PER_CELL + _BYTES_PER_GRAIN_CELL * grain_share)

    stones = _Grains("stones", _AGGREGATE, fraction, stone_size, stone_size / 4, _stone)
    pores = _Grains("pores", _AIR, porosity, pore_size, pore_size / 2, _ball)
    mix = _Mix(box, random)
    for grains in (stones, pores) if stone_size >= pore_size else (pores, stones):
        mix.add(grains)
    return mix.labels[*map(slice, shape)].copy()


class _Mix:
    """A box that is being filled. It wraps around, so that its sides hold as many grains as its middle."""

    def __init__(self, shape: Index, random: np.random.RandomState) -> None:
        self.labels = np.zeros(shape, np.uint8)
        self._is_taken = np.zeros(self.labels.size, bool)  # by a grain or its coat of mortar
        self._random = random

    def add(self, grains: _Grains) -> None:
        wanted = round(grains.fraction * self.labels.size)
        filled = 0
        failures = 0
        while filled < wanted:
            size = grains.size(1 - filled / wanted) * _SHRINKING**failures
            cells = self._draw(grains.outline, max(size, grains.smallest))
            placed = self._find_room(cells)
            if placed is not None:
                self._fill(placed, grains.label)
                filled += placed.shape[1]
                failures = 0
                continue
            failures += 1
            if failures > _MOST_FAILURES:
                raise InputError(
                    f"the {grains.name} find no more room once they fill {filled / self.labels.size:.2f} of the "
                    f"concrete, and {grains.fraction:g} was asked for; lower fraction or porosity, or raise stone_size"
                )

    def _draw(self, outline: Outline, size: float) -> Ints:
        """Return the cells of a new grain as (axis, cell), counted from its middle."""
        ndim = self.labels.ndim
        reach = math.ceil(_REACH * size)
        cells = np.indices((2 * reach + 1,) * ndim).reshape(ndim, -1) - reach
        centre = self._random.uniform(-0.5, 0.5, (ndim, 1))
        is_inside = outline((cells - centre) / (size / 2), self._random)
        is_inside[is_inside.size // 2] = True  # even the smallest grain has a cell
        return cells[:, is_inside]

    def _find_room(self, cells: Ints) -> Ints | None:
        """Return a grain's cells at a random place that is free, or None if none of the places tried is."""
        places = np.array([self._random.randint(count, size=_PLACES_AT_ONCE) for count in self.labels.shape])
        places = places[:, ~self._is_taken[self._flat(places)]]
        probes = cells[:, np.linspace(0, cells.shape[1] - 1, _PROBES).astype(int)]
        is_blocked = self._is_taken[self._flat(places[:, :, None] + probes[:, None, :])].any(axis=1)
        for place in places.T[~is_blocked]:
            moved: Ints = cells + place[:, None]
            if not self._is_taken[self._flat(moved)].any():
                return moved
        return None

    def _fill(self, cells: Ints, label: int) -> None:
        self.labels.flat[self._flat(cells)] = label
        steps = np.eye(self.labels.ndim, dtype=int)
        neighbours = np.hstack([steps, -steps, 0 * steps[:, :1]])
        self._is_taken[self._flat(cells[:, :, None] + neighbours[:, None, :])] = True

    def _flat(self, cells: Ints) -> Ints:
        return np.asarray(np.ravel_multi_index(tuple(cells), self.labels.shape, mode="wrap"))


def _ball(points: Floats, random: np.random.RandomState) -> Mask:
    return np.asarray((points**2).sum(axis=0) <= 1)


def _stone(points: Floats, random: np.random.RandomState) -> Mask:
    """Flag the points in a crushed stone: a ball that is cut by random planes, and stretched in a random direction."""
    ndim = len(points)
    directions = random.normal(size=(1 + _FACETS[ndim], ndim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    long_axis = directions[0]
    stretch = random.uniform(1.0, 1.6)
    along = np.outer(long_axis, long_axis)
    unstretching = stretch ** (1 / ndim) * (np.eye(ndim) - along + along / stretch)  # keeps the volume
    points = unstretching @ points
    is_inside: Mask = (points**2).sum(axis=0) <= _UNCUT_RADIUS**2
    depths = random.uniform(0.75, 1.0, (_FACETS[ndim], 1))
    is_inside[is_inside] = (directions[1:] @ points[:, is_inside] <= depths).all(axis=0)
    return is_inside
