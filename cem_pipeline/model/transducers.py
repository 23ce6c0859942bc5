"""Transducers: arrays of elements with faces of finite size, and the delays that focus or steer them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.positions import Positions, describe, points_inside, positions
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError, unknown_name
from cem_pipeline.support.fingerprint import fingerprinted
from cem_pipeline.support.limits import format_count

_MOST_ELEMENTS = 10**5
_POINTS_PER_CELL = {1: 1, 2: 8, 3: 3}  # along a face, at which it is integrated, by dimension
_ROUNDING = 1 + 1e-9


@fingerprinted(
    "Transducer",
    centre="centre",
    facing="facing",
    count="count",
    pitch="pitch",
    width="width",
    radius="radius",
    is_round="is_round",
)
@dataclass(init=False, eq=False, repr=False)
class Transducer:
    """A linear, curved or matrix array, or a single disc or bowl. Give it to a `Shot` to send, or to `Receivers`.

    In a fluid an element injects a volume of 1 times its signal, evenly over its face, and reads the mean pressure
    there. In a solid it exerts a force of 1 along `facing`, and reads the mean velocity along it. With SH waves both
    are out of the plane.

    The elements lie along x, or along the next axis if the transducer faces mostly along x. They are numbered along the
    rising axis, and those of a matrix array row by row.

    Parameters
    ----------
    centre : mapping of str to float
        The middle of its face, along each of the grid's axes, in the grid's unit of length.
    facing : mapping of str to float
        The direction in which it looks, such as `{"z": 1.0}`. It may have any length, and any angle to the grid.
    width : float or pair of float
        The width of one element, from edge to edge. In 3D a pair gives a rectangle. One number gives squares in an
        array, and the diameter of a single disc or bowl.
    count : int or pair of int, default 1
        The number of elements. A pair gives a matrix array in 3D.
    pitch : float or pair of float, optional
        The distance between the centres of neighbours, along the face. The default is `width`.
    radius : float, optional
        The radius of curvature of an arc or a bowl that is concave toward `facing`. A convex one has a negative radius.

    Attributes
    ----------
    positions : dict of str to tuple of float
        The centres of the elements, by axis name.

    Raises
    ------
    InputError
        If a number is out of range, the elements overlap, or they do not fit on the radius.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> probe = cem.Transducer({"x": 0.0, "z": 0.0}, {"z": 1.0}, count=64, pitch=3e-4, width=2e-4)
    >>> probe
    <Transducer of 64 elements at x = -0.00945 to 0.00945, z = 0>
    >>> cem.Shot(probe, cem.ToneBurst(5e6), steer=[-20, 0, 20], speed=1500.0)
    <Shot: 3 beams of <Transducer of 64 elements at x = -0.00945 to 0.00945, z = 0>, ToneBurst(frequency=5000000.0, \
cycles=5.0, delay=0.0)>
    """

    centre: dict[str, float]
    facing: dict[str, float]  # of unit length
    # Each of these has an entry for each direction along the face.
    count: tuple[int, ...]
    pitch: tuple[float, ...]
    width: tuple[float, ...]
    radius: float | None
    is_round: bool

    def __init__(
        self,
        centre: Mapping[str, float],
        facing: Mapping[str, float],
        *,
        width: float | Sequence[float],
        count: int | Sequence[int] = 1,
        pitch: float | Sequence[float] | None = None,
        radius: float | None = None,
    ) -> None:
        given = checks.named("the transducer's centre", centre)
        axes = sorted(given, key=lambda axis: (axis != "x", axis != "y", axis))
        self.centre = {axis: checks.finite(f"the transducer's centre {axis}", given[axis]) for axis in axes}
        direction = [checks.finite("facing", value) for value in checks.by_axis("facing", facing, axes, default=0.0)]
        if not any(direction):
            raise InputError("facing must be a direction, such as { z = 1.0 }, and not zero")
        self.facing = {axis: value / math.hypot(*direction) for axis, value in zip(axes, direction, strict=True)}
        sides = len(axes) - 1
        self.count = tuple(checks.whole("count", each) for each in _along_face("count", count, sides, second=1))
        self.width = tuple(checks.positive("width", each) for each in _along_face("width", width, sides))
        pitches = self.width if pitch is None else _along_face("pitch", pitch, sides)
        self.pitch = tuple(checks.positive("pitch", each) for each in pitches)
        self.radius = None if radius is None else checks.finite("radius", radius)
        self.is_round = sides == 2 and np.ndim(count) == np.ndim(width) == 0 and count == 1
        self._check_sizes(count)

    def _check_sizes(self, count: object) -> None:
        if len(self) > _MOST_ELEMENTS:
            raise InputError(f"a transducer may have up to {_MOST_ELEMENTS:,} elements, not {len(self):,}")
        if not self.count and count != 1:
            raise InputError("with one axis a transducer is a single point, so its count must be 1")
        for number, pitch, width in zip(self.count, self.pitch, self.width, strict=True):
            if number > 1 and width > _ROUNDING * pitch:
                raise InputError(f"elements of width {width:g} overlap at a pitch of {pitch:g}")
        for side in np.flatnonzero(self._is_curved):
            assert self.radius is not None
            length = (self.count[side] - 1) * self.pitch[side] + self.width[side]
            if self.width[side] > 2 * abs(self.radius) or length > (2 - side) * np.pi * abs(self.radius) * _ROUNDING:
                raise InputError(f"a transducer {length:g} wide does not fit on a radius of {self.radius:g}")

    def __len__(self) -> int:
        return math.prod(self.count)

    def __repr__(self) -> str:
        return f"<Transducer of {format_count(len(self), 'element')} at {describe(self.positions)}>"

    @cached_property
    def positions(self) -> Positions:
        """The centres of the elements, by axis name."""
        centres = self._on_surface(self._offsets)
        return {axis: tuple(column) for axis, column in zip(self.centre, centres.T.tolist(), strict=True)}

    def _check(self, grid: Grid) -> None:
        checks.by_axis("the transducer's centre", self.centre, grid.dims)
        extremes = np.vstack([self._face(element, grid)[0] for element in self._outermost])
        ends: Positions = {
            axis: (column.min(), column.max()) for axis, column in zip(grid.dims, extremes.T, strict=True)
        }
        for at in (self.positions, ends):
            points_inside("a part of the transducer", at, grid)

    def _face(self, element: int, grid: Grid) -> tuple[Floats, Floats]:
        """Points on an element as (point, axis of the grid), and the share of its area that each stands for."""
        step = min(grid.spacing) / _POINTS_PER_CELL[len(grid.dims)]
        if max(self.width, default=0.0) > 2 * math.hypot(*grid.extent):
            raise InputError(f"an element of width {max(self.width):g} is wider than the domain; check its unit")
        points, areas = self._disc(step) if self.is_round else self._rectangle(element, step)
        order = [list(self.centre).index(axis) for axis in grid.dims]
        return points[:, order], areas / areas.sum()

    def _rectangle(self, element: int, step: float) -> tuple[Floats, Floats]:
        along = [_midpoints(-half, half, step) for half in self._half_widths]
        offsets = self._offsets[element] + np.reshape(np.meshgrid(*along), (len(along), math.prod(map(len, along)))).T
        areas = np.ones(len(offsets))
        if len(along) == 2 and self._is_curved[1] and self.radius:
            areas = np.cos(offsets[:, 1] / self.radius)  # a sphere's patches shrink away from its equator
        return self._on_surface(offsets), areas

    def _disc(self, step: float) -> tuple[Floats, Floats]:
        """In rings, which are spaced evenly along the face."""
        arcs = _midpoints(0.0, self._half_widths[0], step)
        spans = arcs if self.radius is None else self.radius * np.sin(arcs / self.radius)
        rises = 0 * arcs if self.radius is None else self.radius * (1 - np.cos(arcs / self.radius))
        counts = 4 * np.ceil(np.pi / 2 * spans / step).astype(int)
        turns = np.concatenate([(np.arange(count) + 0.5) * 2 * np.pi / count for count in counts])
        span, rise, area = np.repeat([spans, rises, spans / counts], counts, axis=1)
        return self._placed(np.column_stack([rise, span * np.cos(turns), span * np.sin(turns)])), area

    def _on_surface(self, offsets: Floats) -> Floats:
        """From distances along the face, as (point, direction), to positions."""
        local = np.column_stack([np.zeros(len(offsets)), offsets])
        if self.radius is not None and offsets.size:
            angles = offsets / self.radius * self._is_curved
            ring = self.radius * np.cos(angles[:, 1:]).prod(axis=1)  # its distance from the axis of the first bend
            local[:, 0] = self.radius - ring * np.cos(angles[:, 0])
            local[:, 1] = ring * np.sin(angles[:, 0])
            local[:, 2:] = np.where(self._is_curved[1:], self.radius * np.sin(angles[:, 1:]), offsets[:, 1:])
        return self._placed(local)

    def _placed(self, local: Floats) -> Floats:
        return np.asarray(list(self.centre.values()) + local @ self._frame)

    @cached_property
    def _frame(self) -> Floats:
        """Unit vectors as rows: `facing`, and then the directions along the face."""
        rows = [np.array(list(self.facing.values()))]
        faced = len(self.centre) - 1 - np.abs(rows[0][::-1]).argmax()
        for axis in np.delete(np.eye(len(self.centre)), faced, axis=0):
            along = axis - np.transpose(rows) @ (rows @ axis)
            rows.append(along / np.linalg.norm(along))
        return np.array(rows)

    @cached_property
    def _offsets(self) -> Floats:
        """Of the elements' centres along the face, as (element, direction)."""
        places = np.array(list(np.ndindex(self.count[::-1]))).reshape(len(self), -1)[:, ::-1]
        return np.asarray((places - (np.array(self.count) - 1) / 2) * self.pitch)

    @property
    def _is_curved(self) -> list[bool]:
        """A linear array in 3D is bent only along its length."""
        is_linear = len(self) > 1 and self.count[1:] == (1,)
        return [self.radius is not None and not (side and is_linear) for side in range(len(self.count))]

    @property
    def _half_widths(self) -> list[float]:
        """Along the face."""
        radius = abs(self.radius or 0.0)
        pairs = zip(self.width, self._is_curved, strict=True)
        return [radius * math.asin(width / (2 * radius)) if is_curved else width / 2 for width, is_curved in pairs]

    @property
    def _outermost(self) -> set[int]:
        """The elements that reach furthest along each axis."""
        columns = self.positions.values()
        return {0, len(self) - 1, *(int(find(column)) for column in columns for find in (np.argmin, np.argmax))}


def focusing_delays(transducer: Transducer, focus: Mapping[str, ArrayLike], speed: float) -> Floats:
    """As (focus, element). The first element of each fires at 0."""
    foci = np.transpose(checks.by_axis("focus", positions("focus", focus), list(transducer.centre)))
    distances = np.linalg.norm(foci[:, None] - np.transpose(list(transducer.positions.values())), axis=2)
    return np.asarray((distances.max(axis=1, keepdims=True) - distances) / speed)


def steering_delays(transducer: Transducer, degrees: ArrayLike, speed: float) -> Floats:
    """Likewise for plane waves, which are turned from `facing` toward the last element of a row."""
    angles = np.radians(np.atleast_1d(checks.real_array("steer", degrees)))
    if angles.ndim > 1 or not angles.size or not (np.abs(angles) <= np.pi / 2).all():
        raise InputError("steer must be an angle from -90 to 90 degrees, or a list of them")
    if len(transducer.centre) == 1:
        raise InputError("with one axis there is no angle to steer by")
    directions = np.column_stack([np.cos(angles), np.sin(angles)]) @ transducer._frame[:2]
    ahead = directions @ list(transducer.positions.values())
    return np.asarray((ahead - ahead.min(axis=1, keepdims=True)) / speed)


def apodization_weights(transducer: Transducer, apodization: str | ArrayLike | None) -> Floats:
    if apodization is None:
        return np.ones(len(transducer))
    if isinstance(apodization, str):
        if apodization != "hann":
            raise InputError(unknown_name("apodization", apodization, ["hann"]))
        lengths = np.multiply(transducer.count, transducer.pitch)
        return np.asarray(np.prod(np.cos(np.pi * transducer._offsets / lengths) ** 2, axis=1))
    weights = checks.real_array("apodization", apodization)
    if weights.shape != (len(transducer),) or not np.isfinite(weights).all():
        raise InputError(f'apodization must be "hann", or a finite number for each of the {len(transducer)} elements')
    return weights


def _along_face(name: str, given: Any, sides: int, second: int | None = None) -> list[object]:
    """One number stands for both directions, unless there is a default for the `second`."""
    if np.ndim(given) == 0:
        return [given, given if second is None else second][:sides]
    values = list(given)
    if len(values) != sides or sides != 2:
        raise InputError(f"{name} must be one number, or two for a transducer in 3D, not {given!r}")
    return list(values)


def _midpoints(low: float, high: float, step: float) -> Floats:
    count = max(math.ceil((high - low) / step), 2)
    return np.asarray(low + (high - low) * (np.arange(count) + 0.5) / count)
