"""Shots: their sources and their initial data."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.firing import Firing, Signals, broadest_signal, firings, one_element
from cem_pipeline.model.grid import Grid, on_cells, require_finite
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.positions import Footprint
from cem_pipeline.model.shapes import Shape, keep_labels
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.transducers import Transducer
from cem_pipeline.model.wavelets import Delayed, Wavelet
from cem_pipeline.support.arrays import Floats, neighbour_means
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.fingerprint import fingerprinted
from cem_pipeline.support.limits import format_count


@fingerprinted(
    "Shot", shape="shape", wavelet="wavelet", initial_pressure="initial_pressure", initial_velocity="initial_velocity"
)
@dataclass(init=False, eq=False, repr=False)
class Shot:
    """One simulation, driven by the source f = shape(x) · wavelet(t), by initial data, or by both.

    Parameters
    ----------
    shape : Point, Gaussian, Box, Field, a sequence of them, or Transducer, optional
        The source's distribution in space. A list of shapes is their sum, each fired at its own `delay`. A shape with
        several positions stands for one shot per position. A transducer alone stands for one shot per element, which
        is a full matrix capture. With any of the last five arguments, its elements fire together.
    wavelet : Ricker, GaussianDerivative, ToneBurst, Constant, Samples or callable, optional
        The source's time function, which a shape needs unless only steady waves are wanted. A plain function of time
        is sampled finely, up to a little past the run's end.
    initial_pressure : float, array_like or xarray.DataArray, optional
        The pressure at time 0: one number, or one value per cell in the grid's shape. The default is zero.
    initial_velocity : mapping of str to float, array_like or xarray.DataArray, optional
        The components of the particle velocity at time 0, by axis name. Each is one number, one value per cell, or one
        value per face normal to that axis, which is the grid's shape with one more along the axis. A component that is
        left out is zero. In a solid, the nodes take the place of the faces.
    focus : mapping of str to float or array_like, optional
        The points on which a transducer is focused, by axis name. Each gives one shot.
    steer : float or array_like, optional
        In place of `focus`: the degrees by which a plane wave is turned from `facing`, toward the last element.
    speed : float, optional
        The wave speed from which the delays of `focus` or `steer` follow. The first element fires without delay.
    apodization : "hann" or array_like of shape (elements,), optional
        The amplitudes of a transducer's elements.
    signals : xarray.DataArray or sequence of wavelets, optional
        In place of `wavelet`, one for each element: such as one shot's `traces`. A spline joins their samples, and
        they are faded where they start or stop with a jump.

    Raises
    ------
    InputError
        If there is neither a source nor initial data, a wavelet has no shape, or an argument is of the
        wrong type. Positions and array shapes are checked against the grid when the shot is solved.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> cem.Shot(cem.Point({"x": 500.0, "z": 20.0}), cem.Ricker(10.0))
    <Shot: <Point at x = 500, z = 20>, Ricker(frequency=10.0, delay=0.15)>

    Three positions make three shots:

    >>> cem.Shot(cem.Point({"x": [250.0, 500.0, 750.0], "z": 20.0}), cem.Ricker(10.0))
    <Shot: <Point at x = 250 to 750, z = 20, 3 positions>, Ricker(frequency=10.0, delay=0.15)>
    """

    shape: tuple[Shape, ...]
    wavelet: Wavelet | None
    initial_pressure: Floats | xr.DataArray | None
    initial_velocity: dict[str, Floats | xr.DataArray] | None

    def __init__(
        self,
        shape: Shape | Sequence[Shape] | Transducer = (),
        wavelet: Wavelet | Callable[[Floats], ArrayLike] | None = None,
        *,
        initial_pressure: ArrayLike | None = None,
        initial_velocity: Mapping[str, ArrayLike] | None = None,
        focus: Mapping[str, ArrayLike] | None = None,
        steer: ArrayLike | None = None,
        speed: float | None = None,
        apodization: str | ArrayLike | None = None,
        signals: Signals | None = None,
    ) -> None:
        if isinstance(shape, Transducer):
            shape = firings(shape, focus, steer, speed, apodization, signals)
            if signals is not None and wavelet is not None:
                raise InputError("give either a wavelet or signals")
            wavelet = wavelet if signals is None else broadest_signal(shape)
        elif any(each is not None for each in (focus, steer, speed, apodization, signals)):
            raise InputError("focus, steer, speed, apodization and signals belong to the shot of a transducer")
        self.shape = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        self.wavelet = wavelet if isinstance(wavelet, Wavelet) else None
        self._further: dict[Wavelet, list[Shape]] = {}  # terms that the solver adds to its source
        self._function = None if self.wavelet else wavelet  # a user's function, until a survey samples it
        self._tones: tuple[float, ...] = ()  # the frequencies of the steady waves that a survey wants
        if not all(isinstance(part, Shape) for part in self.shape):
            raise InputError("a shot's shape must be a Gaussian, Box, Point or Field, a list of them, or a Transducer")
        if wavelet is not None and (not callable(wavelet) or isinstance(wavelet, type)):
            raise InputError(
                "a shot's wavelet must be a Ricker, GaussianDerivative, ToneBurst, Constant, Samples or function"
            )
        if wavelet is not None and not self.shape:
            raise InputError("a source needs both a shape and a wavelet")
        if not self.shape and initial_pressure is None and initial_velocity is None:
            raise InputError("a shot needs a source or initial data")
        self.initial_pressure = None
        self.initial_velocity = None
        if initial_pressure is not None:
            self.initial_pressure = keep_labels("initial_pressure", initial_pressure)
        if initial_velocity is not None:
            components = checks.named("initial_velocity", initial_velocity).items()
            self.initial_velocity = {axis: keep_labels("initial_velocity", values) for axis, values in components}

    def __repr__(self) -> str:
        parts = [f"{len(self.shape)} shapes"] if len(self.shape) > 2 else list(map(repr, self.shape))
        first = self.shape[0] if self.shape else None
        if isinstance(first, Firing):
            kind = "beam" if len(self.shape) > 1 else "element"
            parts = [f"{format_count(first._count(), kind)} of {first.transducer!r}"]
        if self.wavelet or self._function:
            parts.append(repr(self.wavelet) if self.wavelet else "a function")
        if has_initial_data(self):
            parts.append("initial data")
        return f"<Shot: {', '.join(parts)}>"


def single_shots(shot: Shot, medium: Medium) -> list[Shot]:
    """Check a shot against the grid, and split it into one shot for each of its positions."""
    grid = medium.grid
    for shape in shot.shape:
        shape._check(grid)
    initial_pressure(shot, grid)
    initial_velocity_on_cells(shot, medium)
    columns = [shape._one_by_one() for shape in shot.shape]
    count = max(map(len, columns), default=1)
    if any(len(column) not in (1, count) for column in columns):
        raise InputError(f"the shapes of one shot have different numbers of positions: {list(map(len, columns))}")
    singles = []
    for i in range(count):
        single = copy.copy(shot)
        single.shape = tuple(column[i % len(column)] for column in columns)  # a shape with one position is in each
        singles.append(single)
    return singles


def shapes_by_wavelet(shot: Shot) -> dict[Wavelet, list[Shape]]:
    """Return the shot's source as a sum of terms, one for each delay."""
    terms: dict[Wavelet, list[Shape]] = {}
    for shape in shot.shape:
        assert shot.wavelet is not None
        wavelet = shape.signal if isinstance(shape, Firing) and shape.signal else shot.wavelet
        terms.setdefault(Delayed(wavelet, shape.delay) if shape.delay else wavelet, []).append(shape)
    return terms | shot._further


class Term(NamedTuple):
    """A part of a shot's source: some shapes times a weight and a wavelet."""

    shapes: list[Shape]
    weight: float
    wavelet: Wavelet
    element: tuple[Transducer, int] | None  # if it is one, whose load other terms may then share


def source_terms(shot: Shot) -> Iterator[Term]:
    """Each element of a transducer has a term of its own."""
    for wavelet, shapes in shapes_by_wavelet(shot).items():
        elements = [shape for shape in shapes if isinstance(shape, Firing)]
        for each in elements:
            element = each.transducer, each.elements[0]
            yield Term([one_element(*element)], each.amplitude, wavelet, element)
        if not elements:
            yield Term(shapes, 1.0, wavelet, None)


def term_count(shot: Shot) -> int:
    """How many `source_terms` a user's shot has, found without making them. Initial data alone count as one."""
    if len(shot.shape) <= 1:
        return 1
    return len(shot.shape) if isinstance(shot.shape[0], Firing) else len({shape.delay for shape in shot.shape})


def has_initial_data(shot: Shot) -> bool:
    return shot.initial_pressure is not None or shot.initial_velocity is not None


def source_footprints(shot: Shot, medium: Medium) -> list[Footprint]:
    return [shape._footprint(medium) for shape in shot.shape]


def source_position(shot: Shot, grid: Grid) -> list[float]:
    """Return the mean of the centres of the shot's shapes, or NaN if none has a centre."""
    centres = []
    for shape in shot.shape:
        centre = shape._centre(grid)
        if centre is not None:
            centres.append(centre)
    if not centres:
        return [np.nan] * len(grid.dims)
    return [sum(coordinates) / len(coordinates) for coordinates in zip(*centres, strict=True)]


def initial_pressure(shot: Shot, grid: Grid) -> Floats | None:
    return None if shot.initial_pressure is None else on_cells("initial_pressure", shot.initial_pressure, grid)


def initial_velocity(shot: Shot, grid: Grid) -> list[Floats] | None:
    """Return the initial normal velocity on the faces of each axis, or None if the shot has none."""
    if shot.initial_velocity is None:
        return None
    components = checks.by_axis("initial_velocity", shot.initial_velocity, grid.dims, default=np.zeros(()))
    return [_on_faces(values, axis, grid) for axis, values in enumerate(components)]


def initial_motion(shot: Shot, solid: Solid) -> Floats | None:
    """Return a solid's initial velocity as (*node, component), or None if the shot has none."""
    if shot.initial_velocity is None:
        return None
    components = checks.by_axis("initial_velocity", shot.initial_velocity, solid.components, default=np.zeros(()))
    return np.stack([_on_nodes(values, solid) for values in components], axis=-1)


def initial_velocity_on_cells(shot: Shot, medium: Medium) -> list[Floats]:
    """Return the mean of each component in each cell. There are none if the shot has no initial velocity."""
    if isinstance(medium, Solid):
        motion = initial_motion(shot, medium)
        return [] if motion is None else list(np.moveaxis(neighbour_means(neighbour_means(motion, 0), 1), -1, 0))
    return [neighbour_means(on_faces, axis) for axis, on_faces in enumerate(initial_velocity(shot, medium.grid) or [])]


def _on_nodes(values: Floats | xr.DataArray, solid: Solid) -> Floats:
    """Values on the cells are averaged over the solid cells around each node."""
    grid = solid.grid
    node_dims = [f"{dim}_face" for dim in grid.dims]
    if isinstance(values, xr.DataArray) and set(values.dims) == set(node_dims):
        values = values.transpose(*node_dims).values
    if isinstance(values, np.ndarray) and values.shape == tuple(cells + 1 for cells in grid.shape):
        return require_finite("initial_velocity", values, node_dims)
    is_solid = solid.fields["density"] > 0
    padded = np.pad([is_solid * on_cells("initial_velocity", values, grid), is_solid], ((0, 0), (1, 1), (1, 1)))
    totals, counts = neighbour_means(neighbour_means(padded, 1), 2)
    return np.asarray(totals / np.where(counts, counts, 1.0))


def _on_faces(values: Floats | xr.DataArray, axis: int, grid: Grid) -> Floats:
    """Return one component on its faces. Values on the cells are averaged over the two cells beside each face."""
    name = f"initial_velocity {grid.dims[axis]}"
    face_dims = [f"{dim}_face" if i == axis else dim for i, dim in enumerate(grid.dims)]
    if isinstance(values, xr.DataArray) and set(values.dims) == set(face_dims):
        values = values.transpose(*face_dims).values
    face_shape = tuple(cells + 1 if i == axis else cells for i, cells in enumerate(grid.shape))
    if isinstance(values, np.ndarray) and values.shape == face_shape:
        return require_finite(name, values, face_dims)
    cells = on_cells(name, values, grid)
    faces = np.arange(grid.shape[axis] + 1)
    below = cells.take(faces - 1, axis, mode="clip")
    above = cells.take(faces, axis, mode="clip")
    return (below + above) / 2
