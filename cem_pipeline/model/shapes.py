"""The spatial shapes of sources."""

import copy
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid, on_cells
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.positions import (
    Footprint,
    Positions,
    describe,
    multilinear,
    points_inside,
    positions,
    separable,
)
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.support.fingerprint import fingerprinted

_GAUSSIAN_REACH = 5.3  # in widths; beyond it the Gaussian is below 1e-12


class Shape(ABC):
    """The methods are internal: users only construct shapes."""

    delay: float | None  # by which its wavelet is later than the shot's; None for 0

    def __repr__(self) -> str:
        return f"<{type(self).__name__}{self._where()}{f', delay {self.delay:g}' if self.delay else ''}>"

    def _where(self) -> str:
        return ""

    @abstractmethod
    def _check(self, grid: Grid) -> None: ...

    @abstractmethod
    def _footprint(self, medium: Medium) -> Footprint: ...

    def _centre(self, grid: Grid) -> list[float] | None:
        return None

    def _count(self) -> int:
        return 1

    def _one_by_one(self) -> list[Self]:
        return [self]


@dataclass(repr=False, init=False)
class _Located(Shape):
    at: Positions
    amplitude: float
    delay: float | None

    def __init__(self, at: Mapping[str, ArrayLike], amplitude: float = 1.0, *, delay: float = 0.0) -> None:
        self.at = positions("the source's position", at)
        self.amplitude = checks.finite("amplitude", amplitude)
        self.delay = checks.finite("delay", delay) or None

    def _where(self) -> str:
        return f" at {describe(self.at)}" + f", {self._count()} positions" * (self._count() > 1)

    def _check(self, grid: Grid) -> None:
        points_inside("the source", self.at, grid)

    def _centre(self, grid: Grid) -> list[float]:
        return [self.at[axis][0] for axis in grid.dims]

    def _count(self) -> int:
        return len(next(iter(self.at.values())))

    def _one_by_one(self) -> list[Self]:
        singles = []
        for point in zip(*self.at.values(), strict=True):
            singles.append(copy.copy(self))
            singles[-1].at = {axis: (value,) for axis, value in zip(self.at, point, strict=True)}
        return singles


@fingerprinted("Point", at="at", amplitude="amplitude", delay="delay")
class Point(_Located):
    """A source whose integral is `amplitude`, spread multilinearly over the nearest cell centres.

    Within half a cell of a free side its mirror image cancels part of it.
    """

    def _footprint(self, medium: Medium) -> Footprint:
        return multilinear(self._centre(medium.grid), medium, self.amplitude)


@fingerprinted("Gaussian", at="at", amplitude="amplitude", delay="delay", width="width")
@dataclass(repr=False, init=False)
class Gaussian(_Located):
    """amplitude · exp(−r²/width²), taken at the cell centres."""

    width: float

    def __init__(
        self, at: Mapping[str, ArrayLike], width: float, amplitude: float = 1.0, *, delay: float = 0.0
    ) -> None:
        super().__init__(at, amplitude, delay=delay)
        self.width = checks.positive("width", width)

    def _check(self, grid: Grid) -> None:
        super()._check(grid)
        cell = max(grid.spacing)
        message = f"a Gaussian of width {self.width:g} falls between cells of size {cell:g}; use a point source"
        if self.width < cell / 8:
            raise InputError(message)
        if self.width < cell / 2:
            warnings.warn(message, AccuracyWarning, stacklevel=2)

    def _footprint(self, medium: Medium) -> Footprint:
        grid, factors = medium.grid, []
        for value, low, step, cells in zip(self._centre(grid), grid.origin, grid.spacing, grid.shape, strict=True):
            place, width = (value - low) / step - 0.5, self.width / step
            first = max(math.ceil(place - _GAUSSIAN_REACH * width), 0)
            stop = min(math.floor(place + _GAUSSIAN_REACH * width) + 1, cells)
            factors.append((first, np.exp(-(((np.arange(first, stop) - place) / width) ** 2))))
        return separable(factors, self.amplitude * grid.cell_volume)


@fingerprinted("Box", min="min", max="max", amplitude="amplitude", delay="delay")
@dataclass(repr=False, init=False)
class Box(Shape):
    """`amplitude` between the corners `min` and `max`. A cell that is partly covered gets its share."""

    min: dict[str, float]
    max: dict[str, float]
    amplitude: float
    delay: float | None

    def __init__(
        self, min: Mapping[str, float], max: Mapping[str, float], amplitude: float = 1.0, *, delay: float = 0.0
    ) -> None:
        self.min = {axis: checks.finite("min", value) for axis, value in checks.named("min", min).items()}
        self.max = {axis: checks.finite("max", value) for axis, value in checks.named("max", max).items()}
        self.amplitude = checks.finite("amplitude", amplitude)
        self.delay = checks.finite("delay", delay) or None

    def _check(self, grid: Grid) -> None:
        for axis, low, high in self._spans(grid):
            if low >= high:
                raise InputError(f"the box's min {axis} = {low:.12g} is not below its max {axis} = {high:.12g}")
            first, last = grid.faces(axis)[[0, -1]]
            if high <= first or low >= last:
                raise InputError(
                    f"the box from {axis} = {low:.12g} to {high:.12g} is outside the domain, "
                    f"where {axis} runs from {first:.12g} to {last:.12g}"
                )

    def _footprint(self, medium: Medium) -> Footprint:
        grid, factors = medium.grid, []
        for axis, low, high in self._spans(grid):
            covered = np.diff(np.clip(grid.faces(axis), low, high))
            first, last = np.flatnonzero(covered)[[0, -1]]
            factors.append((int(first), covered[first : last + 1]))
        return separable(factors, self.amplitude)

    def _centre(self, grid: Grid) -> list[float]:
        return [(low + high) / 2 for _, low, high in self._spans(grid)]

    def _where(self) -> str:
        return f" from {self.min} to {self.max}"

    def _spans(self, grid: Grid) -> list[tuple[str, float, float]]:
        lows = checks.by_axis("the box's min", self.min, grid.dims)
        return list(zip(grid.dims, lows, checks.by_axis("the box's max", self.max, grid.dims), strict=True))


@fingerprinted("Field", values="values", amplitude="amplitude", delay="delay")
@dataclass(repr=False, init=False, eq=False)
class Field(Shape):
    """One value per cell, times `amplitude`."""

    values: Floats | xr.DataArray
    amplitude: float
    delay: float | None

    def __init__(self, values: ArrayLike, amplitude: float = 1.0, *, delay: float = 0.0) -> None:
        self.values = keep_labels("the source field", values)
        self.amplitude = checks.finite("amplitude", amplitude)
        self.delay = checks.finite("delay", delay) or None

    def _check(self, grid: Grid) -> None:
        on_cells("the source field", self.values, grid)

    def _footprint(self, medium: Medium) -> Footprint:
        values = on_cells("the source field", self.values, medium.grid)
        return Footprint((0,) * values.ndim, self.amplitude * medium.grid.cell_volume * values)


def keep_labels(name: str, values: ArrayLike) -> Floats | xr.DataArray:
    """A private copy of a field whose grid is not known yet."""
    copied = checks.real_array(name, values)
    return values.copy(data=copied) if isinstance(values, xr.DataArray) else copied
