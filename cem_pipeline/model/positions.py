"""Positions by axis name, and the cells that stand for a point."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.solid import Solid
from cem_pipeline.support.arrays import Floats, Index, Window
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import require_memory

Positions: TypeAlias = dict[str, tuple[float, ...]]  # the same number of coordinates on each axis

_COORDINATE_BYTES = 56  # as a Python float in a tuple, and the copies on the way there
_IMAGE_SIGNS = {"rigid": 1, "free": -1}  # the sign of a point's mirror image in each kind of boundary
_SOLID_SIGNS = {"rigid": 1, "free": 1}  # these cells only stand for a source in the estimates
BOUNDARY_TOLERANCE = 1e-9  # how far rounding may put a point outside the domain, as a share of the axis's length


@dataclass(frozen=True)
class Footprint:
    """Integrals of a function over a box of cells, outside which it is zero."""

    start: Index
    values: Floats

    @property
    def window(self) -> Window:
        return tuple(slice(i, i + n) for i, n in zip(self.start, self.values.shape, strict=True))


def positions(name: str, at: Mapping[str, ArrayLike]) -> Positions:
    """Check the coordinates in `at`, and repeat each single number to the length of the lists."""
    columns = {}
    for axis, values in checks.named(name, at).items():
        require_memory(f"{name} {axis}", _COORDINATE_BYTES * len(at) * getattr(values, "size", 0))
        column = np.atleast_1d(checks.real_array(f"{name} {axis}", values))
        if column.ndim > 1 or not column.size or not np.isfinite(column).all():
            raise InputError(f"{name} {axis} must be a finite number or a list of them")
        columns[axis] = tuple(column.tolist())
    count = max(map(len, columns.values()))
    if any(len(column) not in (1, count) for column in columns.values()):
        lengths = ", ".join(f"{len(column)} for {axis}" for axis, column in columns.items())
        raise InputError(f"{name} lists different numbers of coordinates: {lengths}")
    return {axis: column * (count // len(column)) for axis, column in columns.items()}


def describe_point(point: Floats | Sequence[float], grid: Grid) -> str:
    return ", ".join(f"{axis} = {value:.10g}" for axis, value in zip(grid.dims, point, strict=True))


def describe(at: Positions) -> str:
    """Give the range of the positions along each axis, as in "x = 0.1 to 0.9, y = 0.5"."""
    parts = []
    for axis, column in at.items():
        ends = sorted({min(column), max(column)})
        span = " to ".join(f"{value:g}" for value in ends)
        parts.append(f"{axis} = {span}")
    return ", ".join(parts)


def points_inside(name: str, at: Positions, grid: Grid) -> list[tuple[float, ...]]:
    """Return the points with their coordinates in the order of the grid's axes. Each must lie in the domain."""
    columns = checks.by_axis(f"the position of {name}", at, grid.dims)
    for axis, column, low, length in zip(grid.dims, columns, grid.origin, grid.extent, strict=True):
        for value in (min(column), max(column)):
            if not -BOUNDARY_TOLERANCE <= (value - low) / length <= 1 + BOUNDARY_TOLERANCE:
                raise InputError(
                    f"{name} at {axis} = {value:.12g} is outside the domain, "
                    f"where {axis} runs from {low:.12g} to {low + length:.12g}"
                )
    return list(zip(*columns, strict=True))


def separable(factors: Sequence[tuple[int, Floats]], scale: float) -> Footprint:
    """Return `scale` times the outer product of one factor per axis, each given by its first cell and its values."""
    starts, values = zip(*factors, strict=True)
    return Footprint(starts, reduce(np.multiply.outer, values[1:], scale * values[0]))


def multilinear(point: Sequence[float], medium: Medium, total: float = 1.0) -> Footprint:
    """Spread `total` over the cell centres nearest to a point."""
    return separable(linear_factors(point, medium), total)


def image_sign(medium: Medium, side: str) -> int | None:
    """That of a point's mirror image in a boundary. An absorbing one has none."""
    return (_SOLID_SIGNS if isinstance(medium, Solid) else _IMAGE_SIGNS).get(medium.boundary[side])


def linear_factors(point: Sequence[float], medium: Medium, face_axis: int | None = None) -> list[tuple[int, Floats]]:
    """For each axis, the first of the nearest cell centres and their weights. Along `face_axis` they are faces.

    Past the outermost centre, the next one is a cell of the pad at an absorbing boundary, and else a mirror image.
    """
    grid = medium.grid
    factors: list[tuple[int, Floats]] = []
    axes = zip(grid.dims, point, grid.origin, grid.spacing, grid.shape, strict=True)
    for number, (axis, value, low, step, cells) in enumerate(axes):
        on_faces = number == face_axis
        place = min(max((value - low) / step, 0.0), cells)  # in cells from the lower boundary
        if not on_faces:
            place -= 0.5
        first = math.floor(place)
        fraction = place % 1
        weights = [1 - fraction, fraction] if fraction else [1.0]
        if place < 0:
            sign = image_sign(medium, f"{axis}_min")
            if sign is not None:
                first = 0
                weights = [weights[-1] + sign * (1 - fraction)]
        elif place > cells - 1 and not on_faces:
            sign = image_sign(medium, f"{axis}_max")
            if sign is not None:
                weights = [weights[0] + sign * fraction]
        factors.append((first, np.array(weights)))
    return factors
