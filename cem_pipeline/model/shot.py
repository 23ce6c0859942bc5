"""Shots and receivers."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid, on_cells, require_finite
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.positions import Footprint
from cem_pipeline.model.shapes import Shape, keep_labels
from cem_pipeline.model.wavelets import Delayed, Wavelet
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.fingerprint import fingerprinted


@fingerprinted(
    "Shot", shape="shape", wavelet="wavelet", initial_pressure="initial_pressure", initial_velocity="initial_velocity"
)
@dataclass(init=False, eq=False, repr=False)
class Shot:
    """One simulation: the source shape(x) · wavelet(t), initial data, or both.

    A list of shapes is their sum, each fired at its own `delay`.
    A shape with several positions stands for one shot per position.
    `wavelet` may be a function of time, which is then sampled finely up to a little past the run's end.
    `initial_velocity` maps axis names to values on that axis's faces, or on the cells.
    """

    shape: tuple[Shape, ...]
    wavelet: Wavelet | None
    initial_pressure: Floats | xr.DataArray | None
    initial_velocity: dict[str, Floats | xr.DataArray] | None

    def __init__(
        self,
        shape: Shape | Sequence[Shape] = (),
        wavelet: Wavelet | Callable[[Floats], ArrayLike] | None = None,
        *,
        initial_pressure: ArrayLike | None = None,
        initial_velocity: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self.shape = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        self.wavelet = wavelet if isinstance(wavelet, Wavelet) else None
        self._further: dict[Wavelet, list[Shape]] = {}  # terms that the solver adds to its source
        self._function = None if self.wavelet else wavelet  # which stands in until a survey samples it
        if not all(isinstance(part, Shape) for part in self.shape):
            raise InputError("a shot's shape must be a Gaussian, Box, Point or Field, or a list of them")
        if wavelet is not None and (not callable(wavelet) or isinstance(wavelet, type)):
            raise InputError(
                "a shot's wavelet must be a Ricker, GaussianDerivative, ToneBurst, Constant, Samples or function"
            )
        if bool(self.shape) != (wavelet is not None):
            raise InputError("a source needs both a shape and a wavelet")
        if not self.shape and initial_pressure is None and initial_velocity is None:
            raise InputError("a shot needs a source or initial data")
        self.initial_pressure = self.initial_velocity = None
        if initial_pressure is not None:
            self.initial_pressure = keep_labels("initial_pressure", initial_pressure)
        if initial_velocity is not None:
            components = checks.named("initial_velocity", initial_velocity).items()
            self.initial_velocity = {axis: keep_labels("initial_velocity", v) for axis, v in components}

    def __repr__(self) -> str:
        parts = [f"{len(self.shape)} shapes"] if len(self.shape) > 2 else list(map(repr, self.shape))
        parts += [repr(self.wavelet) if self.wavelet else "a function"] * bool(self.shape) + [
            "initial data"
        ] * has_initial_data(self)
        return f"<Shot: {', '.join(parts)}>"


def single_shots(shot: Shot, grid: Grid) -> list[Shot]:
    """Check a shot against the grid, and make one of it for each of its positions."""
    for shape in shot.shape:
        shape._check(grid)
    initial_pressure(shot, grid)
    initial_velocity(shot, grid)
    columns = [shape._one_by_one() for shape in shot.shape]
    count = max(map(len, columns), default=1)
    if any(len(column) not in (1, count) for column in columns):
        raise InputError(f"the shapes of one shot have different numbers of positions: {list(map(len, columns))}")
    singles = []
    for i in range(count):
        singles.append(copy.copy(shot))
        singles[-1].shape = tuple(column[i % len(column)] for column in columns)
    return singles


def shapes_by_wavelet(shot: Shot) -> dict[Wavelet, list[Shape]]:
    """The shot's source as a sum of terms, one for each delay."""
    terms: dict[Wavelet, list[Shape]] = {}
    for shape in shot.shape:
        assert shot.wavelet is not None
        terms.setdefault(Delayed(shot.wavelet, shape.delay) if shape.delay else shot.wavelet, []).append(shape)
    return terms | shot._further


def has_initial_data(shot: Shot) -> bool:
    return shot.initial_pressure is not None or shot.initial_velocity is not None


def source_footprints(shot: Shot, medium: Medium) -> list[Footprint]:
    return [shape._footprint(medium) for shape in shot.shape]


def source_position(shot: Shot, grid: Grid) -> list[float]:
    """The mean of the centres of the shot's shapes, or NaN if none has one."""
    centres = [centre for shape in shot.shape if (centre := shape._centre(grid)) is not None]
    return [sum(axis) / len(axis) for axis in zip(*centres, strict=True)] or [np.nan] * len(grid.dims)


def initial_pressure(shot: Shot, grid: Grid) -> Floats | None:
    return None if shot.initial_pressure is None else on_cells("initial_pressure", shot.initial_pressure, grid)


def initial_velocity(shot: Shot, grid: Grid) -> list[Floats] | None:
    """The normal velocity on the faces of each axis."""
    if shot.initial_velocity is None:
        return None
    components = checks.by_axis("initial_velocity", shot.initial_velocity, grid.dims, default=np.zeros(()))
    return [_on_faces(values, axis, grid) for axis, values in enumerate(components)]


def _on_faces(values: Floats | xr.DataArray, axis: int, grid: Grid) -> Floats:
    name = f"initial_velocity {grid.dims[axis]}"
    face_dims = [f"{dim}_face" if i == axis else dim for i, dim in enumerate(grid.dims)]
    if isinstance(values, xr.DataArray) and set(values.dims) == set(face_dims):
        values = values.transpose(*face_dims).values
    if isinstance(values, np.ndarray) and values.shape == tuple(n + (i == axis) for i, n in enumerate(grid.shape)):
        return require_finite(name, values, face_dims)
    cells = on_cells(name, values, grid)
    faces = np.arange(grid.shape[axis] + 1)
    return (cells.take(faces - 1, axis, mode="clip") + cells.take(faces, axis, mode="clip")) / 2
