"""The variables, coordinates and attributes of a result."""

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from cem_pipeline.model.grid import Grid, make_grid
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.receivers import Receivers
from cem_pipeline.model.shot import source_position
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.survey import Survey
from cem_pipeline.model.volume import Volume
from cem_pipeline.results.lazy_variables import field_variable
from cem_pipeline.results.long_names import labelled
from cem_pipeline.results.transducer_records import aim_coordinates, transducer_attributes
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.version import __version__

FORMAT_VERSION = 1
_POSITIONS_AT_ONCE = 2**18
_SOLVED = ("pressure", "velocity_", "displacement_", "energy", "traces", "misfit")


def result_frame(medium: Medium, survey: Survey, attributes: Mapping[str, Any]) -> xr.Dataset:
    """All of a result that is known before solving."""
    grid = medium.grid
    recording = survey.recording
    coordinates: dict[str, Any] = {axis: grid.centres(axis) for axis in grid.dims}
    coordinates["shot"] = np.arange(len(survey.shots))
    sources = np.array([source_position(shot, grid) for shot in survey.shots])
    coordinates |= {f"source_{axis}": ("shot", sources[:, i]) for i, axis in enumerate(grid.dims)}
    coordinates |= {name: values for name, values in aim_coordinates(survey).items() if name not in grid.dims}
    if recording.snapshots.size:
        coordinates["time"] = recording.snapshots
    if recording.frequencies:
        coordinates["frequency"] = list(recording.frequencies)
    if recording.snapshots.size or (recording.frequencies and recording.components):
        coordinates |= {f"{axis}_face": grid.faces(axis) for axis in grid.dims}
    if recording.trace_names:
        coordinates["trace_time"] = as_typed(recording.trace_times, recording.end)
    if recording.receivers is not None:
        coordinates["receiver"] = np.arange(recording.receiver_count)
        for axis, starts in zip(grid.dims, sources.T, strict=True):
            coordinates[f"receiver_{axis}"] = _receiver_coordinate(recording.receivers, axis, starts)
    described = {
        "cem_format": "result",
        "cem_format_version": FORMAT_VERSION,
        "version": __version__,
        "grid": json.dumps(asdict(grid)),
        "boundary": json.dumps(dict(medium.boundary)),
        "mass": medium.mass,
        **transducer_attributes(survey),
    }
    if isinstance(medium, Solid):
        described["waves"] = medium.waves
    volumes = medium._volumes
    if survey.losses:
        for name, values in survey.losses.fields.items():
            volumes[name] = Volume.of(np.broadcast_to(values, grid.shape))
        described |= survey.losses.attributes
    fields = {name: field_variable(grid.dims, volume) for name, volume in volumes.items()}
    known = {name: value for name, value in attributes.items() if value is not None}
    return labelled(xr.Dataset(fields, coordinates, described | known), attributes.get("length_unit"))


def _receiver_coordinate(receivers: Receivers, axis: str, sources: Floats) -> xr.Variable:
    """The receivers' positions along an axis. If they follow the shots, they are computed in chunks when written."""
    line = xr.Variable("receiver", list(receivers.at[axis]))
    if not receivers.follow:
        return line
    coordinate: xr.Variable = xr.Variable("shot", sources).chunk(max(1, _POSITIONS_AT_ONCE // len(receivers))) + line
    return coordinate


def field_dims(grid: Grid, components: Sequence[str] = ()) -> dict[str, tuple[str, ...]]:
    """The dimensions of each field: the pressure lies on the cells, and a velocity on the faces of its axis.

    A solid, which has `components`, has its velocity and its displacement on the nodes.
    """
    if components:
        nodes = tuple(f"{axis}_face" for axis in grid.dims)
        return {f"{kind}_{axis}": nodes for kind in ("velocity", "displacement") for axis in components}
    dims = {"pressure": grid.dims}
    for axis in grid.dims:
        dims[f"velocity_{axis}"] = tuple(f"{other}_face" if other == axis else other for other in grid.dims)
    return dims


def is_solved(name: Hashable) -> bool:
    return str(name).startswith(_SOLVED)


def is_result(dataset: xr.Dataset) -> bool:
    """Appending a variable with xarray can wipe the attributes, so the variables count too."""
    if "cem_format" in dataset.attrs:
        return bool(dataset.attrs["cem_format"] == "result")
    return "shot" in dataset.variables and bool(result_axes(dataset)) and any(map(is_solved, dataset.data_vars))


def result_axes(result: xr.Dataset) -> tuple[str, ...]:
    if "grid" in result.attrs:
        return tuple(json.loads(result.attrs["grid"])["dims"])
    axes = [str(name).removeprefix("source_") for name in result.variables if str(name).startswith("source_")]
    order = [dim for name in ("kappa", "density", "pressure") if name in result for dim in result[name].dims]
    return tuple(sorted(axes, key=lambda axis: (order.index(axis) if axis in order else 0, axis == "x", axis == "y")))


def result_grid(result: xr.Dataset) -> Grid:
    """The grid of a result's fields, which may have been cropped."""
    axes = result_axes(result)
    if "grid" in result.attrs:
        grid = make_grid(**json.loads(result.attrs["grid"]))
        if all(axis not in result.coords or np.array_equal(result[axis], grid.centres(axis)) for axis in axes):
            return grid
    steps = {axis: np.diff(result[axis].values) if axis in result.dims else np.empty(0) for axis in axes}
    for axis, step in steps.items():
        if not step.size or not 0 <= np.ptp(step) < 1e-6 * step.min():
            raise InputError(f"the fields of this dataset need two or more evenly rising values of {axis}")
    spacing = {axis: float(step.mean()) for axis, step in steps.items()}
    origin = {axis: float(result[axis][0]) - spacing[axis] / 2 for axis in axes}
    return Grid({axis: result.sizes[axis] for axis in axes}, spacing=spacing, origin=origin, dims=axes)


def require_variables(result: xr.Dataset, purpose: str, *names: str) -> None:
    missing = [name for name in names if name not in result.variables]
    if missing:
        raise InputError(f"{purpose} needs {', '.join(missing)}, which this dataset does not have")


def as_typed(times: Floats, end: float) -> list[float]:
    """The times rounded as a user would type them, who selects 0.7, which seven steps of 0.1 miss."""
    return [time if time == end else float(f"{time:.14g}") for time in times.tolist()]
