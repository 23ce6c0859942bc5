"""The spatial shapes of sources."""

import copy
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self, TypeAlias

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
# The cell centres sample a narrow Gaussian badly. These are widths in cells.
_NARROWEST_ALLOWED = 1 / 8
_NARROWEST_WITHOUT_WARNING = 1 / 2

Mechanism: TypeAlias = Mapping[str, float] | None


class Shape(ABC):
    """The distribution of a source in space. Users only construct shapes, so the methods are internal."""

    delay: float | None  # how much later than the shot's wavelet it fires. None means 0, and is not fingerprinted
    force: dict[str, float] | None  # in a solid, by component
    moment: dict[str, float] | None  # likewise, by entry

    def __repr__(self) -> str:
        delay = f", delay {self.delay:g}" if self.delay else ""
        kind = f", force {self.force}" if self.force else f", moment {self.moment}" if self.moment else ""
        return f"<{type(self).__name__}{self._where()}{kind}{delay}>"

    def _set_mechanism(self, force: Mechanism, moment: Mechanism) -> None:
        if force is not None and moment is not None:
            raise InputError("a shape has either a force or a moment; for both, give the shot a list of two shapes")
        self.force = _checked_mechanism("force", force, "{'z': 1.0}")
        self.moment = _checked_mechanism("moment", moment, "{'xx': 1.0, 'zz': 1.0}")

    def _where(self) -> str:
        """Describe the shape's place for its repr."""
        return ""

    @abstractmethod
    def _check(self, grid: Grid) -> None:
        """Raise an InputError if the shape does not fit the grid."""

    @abstractmethod
    def _footprint(self, medium: Medium) -> Footprint:
        """Integrate the shape over each cell."""

    def _centre(self, grid: Grid) -> list[float] | None:
        """Return the shape's centre in the order of the grid's axes, if it has one."""
        return None

    def _count(self) -> int:
        """Return the number of positions."""
        return 1

    def _one_by_one(self) -> list[Self]:
        """Split the shape into one for each of its positions."""
        return [self]


@dataclass(repr=False, init=False)
class _Located(Shape):
    """A shape that is centred on a position, or on each of several in turn."""

    at: Positions
    amplitude: float
    delay: float | None
    force: dict[str, float] | None
    moment: dict[str, float] | None

    def __init__(
        self,
        at: Mapping[str, ArrayLike],
        amplitude: float = 1.0,
        *,
        delay: float = 0.0,
        force: Mechanism = None,
        moment: Mechanism = None,
    ) -> None:
        self.at = positions("the source's position", at)
        self.amplitude = checks.finite("amplitude", amplitude)
        self.delay = checks.finite("delay", delay) or None
        self._set_mechanism(force, moment)

    def _where(self) -> str:
        where = f" at {describe(self.at)}"
        count = self._count()
        return f"{where}, {count} positions" if count > 1 else where

    def _check(self, grid: Grid) -> None:
        points_inside("the source", self.at, grid)

    def _centre(self, grid: Grid) -> list[float]:
        return [self.at[axis][0] for axis in grid.dims]

    def _count(self) -> int:
        return len(next(iter(self.at.values())))

    def _one_by_one(self) -> list[Self]:
        singles = []
        for point in zip(*self.at.values(), strict=True):
            single = copy.copy(self)
            single.at = {axis: (value,) for axis, value in zip(self.at, point, strict=True)}
            singles.append(single)
        return singles


@fingerprinted("Point", at="at", amplitude="amplitude", delay="delay", force="force", moment="moment")
class Point(_Located):
    """A point source, spread multilinearly over the nearest cell centres.

    Within half a cell of a free boundary, its mirror image cancels part of it.

    Parameters
    ----------
    at : mapping of str to float or array_like
        The position along each of the grid's axes, by axis name, in the grid's unit of length. It must lie in the
        domain. Lists of shape (positions,) give one shot per position, and a single number is shared by all of them.
    amplitude : float, default 1.0
        The integral of the source over space.
    delay : float, default 0.0
        The time by which this shape fires later than the shot's wavelet, in the run's unit of time.
    force : mapping of str to float, optional
        In a solid, the components of the force by axis name, such as `{"z": 1.0}`. They multiply the shape.
    moment : mapping of str to float, optional
        In a solid, in place of `force`: the entries of the moment tensor, such as `{"xx": 1.0, "zz": 1.0}`.

    Raises
    ------
    InputError
        If a number is not finite, or the lists in `at` differ in length.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> cem.Point({"x": 500.0, "z": 20.0})
    <Point at x = 500, z = 20>
    >>> cem.Point({"x": [250.0, 500.0, 750.0], "z": 20.0}, delay=0.1)
    <Point at x = 250 to 750, z = 20, 3 positions, delay 0.1>
    """

    def _footprint(self, medium: Medium) -> Footprint:
        return multilinear(self._centre(medium.grid), medium, self.amplitude)


@fingerprinted("Gaussian", at="at", amplitude="amplitude", delay="delay", force="force", moment="moment", width="width")
@dataclass(repr=False, init=False)
class Gaussian(_Located):
    """A source of the shape amplitude · exp(−r²/width²), sampled at the cell centres.

    Parameters
    ----------
    at : mapping of str to float or array_like
        The centre along each of the grid's axes, by axis name, in the grid's unit of length. It must lie in the
        domain. Lists of shape (positions,) give one shot per position, and a single number is shared by all of them.
    width : float
        The distance r from the centre at which the source has fallen to 1/e, in the grid's unit of length. When the
        shot is solved, a width under half a cell draws an `AccuracyWarning`, and one under an eighth is refused.
    amplitude : float, default 1.0
        The value of the source at its centre.
    delay : float, default 0.0
        The time by which this shape fires later than the shot's wavelet, in the run's unit of time.
    force : mapping of str to float, optional
        In a solid, the components of the force by axis name, such as `{"z": 1.0}`. They multiply the shape.
    moment : mapping of str to float, optional
        In a solid, in place of `force`: the entries of the moment tensor, such as `{"xx": 1.0, "zz": 1.0}`.

    Raises
    ------
    InputError
        If a number is not finite, `width` is not positive, or the lists in `at` differ in length.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> cem.Gaussian({"x": 0.5, "y": 0.25}, width=0.05)
    <Gaussian at x = 0.5, y = 0.25>
    """

    width: float

    def __init__(
        self,
        at: Mapping[str, ArrayLike],
        width: float,
        amplitude: float = 1.0,
        *,
        delay: float = 0.0,
        force: Mechanism = None,
        moment: Mechanism = None,
    ) -> None:
        super().__init__(at, amplitude, delay=delay, force=force, moment=moment)
        self.width = checks.positive("width", width)

    def _check(self, grid: Grid) -> None:
        super()._check(grid)
        cell = max(grid.spacing)
        message = f"a Gaussian of width {self.width:g} falls between cells of size {cell:g}; use a point source"
        if self.width < _NARROWEST_ALLOWED * cell:
            raise InputError(message)
        if self.width < _NARROWEST_WITHOUT_WARNING * cell:
            warnings.warn(message, AccuracyWarning, stacklevel=2)

    def _footprint(self, medium: Medium) -> Footprint:
        grid = medium.grid
        factors = []
        for value, low, step, cells in zip(self._centre(grid), grid.origin, grid.spacing, grid.shape, strict=True):
            place = (value - low) / step - 0.5  # in cells from the first centre
            width = self.width / step
            first = max(math.ceil(place - _GAUSSIAN_REACH * width), 0)
            stop = min(math.floor(place + _GAUSSIAN_REACH * width) + 1, cells)
            distances = (np.arange(first, stop) - place) / width
            factors.append((first, np.exp(-(distances**2))))
        return separable(factors, self.amplitude * grid.cell_volume)


@fingerprinted("Box", min="min", max="max", amplitude="amplitude", delay="delay", force="force", moment="moment")
@dataclass(repr=False, init=False)
class Box(Shape):
    """A source that is uniform in a box. A cell that the box partly covers gets its share.

    Parameters
    ----------
    min : mapping of str to float
        The box's lowest corner, by axis name, in the grid's unit of length. It needs each of the grid's axes.
    max : mapping of str to float
        The box's highest corner, in the same form. The box must overlap the domain, and is clipped to it.
    amplitude : float, default 1.0
        The value of the source inside the box.
    delay : float, default 0.0
        The time by which this shape fires later than the shot's wavelet, in the run's unit of time.
    force : mapping of str to float, optional
        In a solid, the components of the force by axis name, such as `{"z": 1.0}`. They multiply the shape.
    moment : mapping of str to float, optional
        In a solid, in place of `force`: the entries of the moment tensor, such as `{"xx": 1.0, "zz": 1.0}`.

    Raises
    ------
    InputError
        If a number is not finite. The corners are checked against the grid when the shot is solved.
    """

    min: dict[str, float]
    max: dict[str, float]
    amplitude: float
    delay: float | None
    force: dict[str, float] | None
    moment: dict[str, float] | None

    def __init__(
        self,
        min: Mapping[str, float],
        max: Mapping[str, float],
        amplitude: float = 1.0,
        *,
        delay: float = 0.0,
        force: Mechanism = None,
        moment: Mechanism = None,
    ) -> None:
        self.min = {axis: checks.finite("min", value) for axis, value in checks.named("min", min).items()}
        self.max = {axis: checks.finite("max", value) for axis, value in checks.named("max", max).items()}
        self.amplitude = checks.finite("amplitude", amplitude)
        self.delay = checks.finite("delay", delay) or None
        self._set_mechanism(force, moment)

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
        grid = medium.grid
        factors = []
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
        """Return each axis with the box's lower and upper coordinate along it."""
        lows = checks.by_axis("the box's min", self.min, grid.dims)
        highs = checks.by_axis("the box's max", self.max, grid.dims)
        return list(zip(grid.dims, lows, highs, strict=True))


@fingerprinted("Field", values="values", amplitude="amplitude", delay="delay", force="force", moment="moment")
@dataclass(repr=False, init=False, eq=False)
class Field(Shape):
    """A source that is given cell by cell.

    Parameters
    ----------
    values : float, array_like or xarray.DataArray
        The value of the source: one number, or one per cell in the grid's shape. The axes of a DataArray may be in any
        order.
    amplitude : float, default 1.0
        A factor on `values`.
    delay : float, default 0.0
        The time by which this shape fires later than the shot's wavelet, in the run's unit of time.
    force : mapping of str to float, optional
        In a solid, the components of the force by axis name, such as `{"z": 1.0}`. They multiply the shape.
    moment : mapping of str to float, optional
        In a solid, in place of `force`: the entries of the moment tensor, such as `{"xx": 1.0, "zz": 1.0}`.

    Raises
    ------
    InputError
        If `values` does not hold real numbers, or `amplitude` or `delay` is not finite. The values are checked against
        the grid when the shot is solved.
    """

    values: Floats | xr.DataArray
    amplitude: float
    delay: float | None
    force: dict[str, float] | None
    moment: dict[str, float] | None

    def __init__(
        self,
        values: ArrayLike,
        amplitude: float = 1.0,
        *,
        delay: float = 0.0,
        force: Mechanism = None,
        moment: Mechanism = None,
    ) -> None:
        self.values = keep_labels("the source field", values)
        self.amplitude = checks.finite("amplitude", amplitude)
        self.delay = checks.finite("delay", delay) or None
        self._set_mechanism(force, moment)

    def _check(self, grid: Grid) -> None:
        on_cells("the source field", self.values, grid)

    def _footprint(self, medium: Medium) -> Footprint:
        values = on_cells("the source field", self.values, medium.grid)
        return Footprint((0,) * values.ndim, self.amplitude * medium.grid.cell_volume * values)


def _checked_mechanism(name: str, given: Mechanism, example: str) -> dict[str, float] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{name} must be given by name, such as {example}, not {given!r}")
    return {key: checks.finite(f"{name} {key}", value) for key, value in given.items()}


def keep_labels(name: str, values: ArrayLike) -> Floats | xr.DataArray:
    """Copy a field whose grid is not known yet. A DataArray keeps its coordinates, to be checked later."""
    copied = checks.real_array(name, values)
    return values.copy(data=copied) if isinstance(values, xr.DataArray) else copied
