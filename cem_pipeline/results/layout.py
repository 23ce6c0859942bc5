"""The variables, coordinates and attributes of a result."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from cem_pipeline.model.grid import Grid, make_grid
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.shot import source_position
from cem_pipeline.model.survey import Recording, Survey
from cem_pipeline.support.errors import InputError
from cem_pipeline.version import __version__

FORMAT_VERSION = 1
_SECONDS = {"units": "s"}


def result_frame(medium: Medium, survey: Survey, attributes: Mapping[str, Any]) -> xr.Dataset:
    """All of a result that is known before solving."""
    grid, recording = medium.grid, survey.recording
    coordinates: dict[str, Any] = {axis: grid.centres(axis) for axis in grid.dims}
    coordinates["shot"] = np.arange(len(survey.shots))
    sources = np.array([source_position(shot, grid) for shot in survey.shots])
    coordinates |= {f"source_{axis}": ("shot", sources[:, i]) for i, axis in enumerate(grid.dims)}
    if recording.snapshots.size:
        coordinates["time"] = ("time", recording.snapshots, _SECONDS)
        coordinates |= {f"{axis}_face": grid.faces(axis) for axis in grid.dims}
    if recording.receivers is not None:
        coordinates["receiver"] = np.arange(recording.receiver_count)
        coordinates["trace_time"] = ("trace_time", recording.trace_times, _SECONDS)
        coordinates |= {f"receiver_{axis}": ("receiver", list(recording.receivers.at[axis])) for axis in grid.dims}
    described = {
        "cem_format": "result",
        "cem_format_version": FORMAT_VERSION,
        "version": __version__,
        "grid": json.dumps(asdict(grid)),
        "boundary": json.dumps(dict(medium.boundary)),
        "mass": medium.mass,
    }
    fields = {"kappa": (grid.dims, medium.kappa), "rho": (grid.dims, medium.rho)}
    known = {name: value for name, value in attributes.items() if value is not None}
    return xr.Dataset(fields, coordinates, described | known)


def solved_dims(grid: Grid, recording: Recording) -> dict[str, tuple[str, ...]]:
    """The dimensions of each variable that solving adds."""
    dims: dict[str, tuple[str, ...]] = {}
    if recording.snapshots.size:
        dims["pressure"] = ("shot", "time", *grid.dims)
        for axis in grid.dims:
            dims[f"velocity_{axis}"] = ("shot", "time", *(f"{a}_face" if a == axis else a for a in grid.dims))
        dims["energy"] = ("shot", "time")
    if recording.receivers is not None:
        dims["traces"] = ("shot", "receiver", "trace_time")
    return dims


def result_grid(result: xr.Dataset) -> Grid:
    if result.attrs.get("cem_format") != "result":
        raise InputError("this dataset is not a result of cem-pipeline, or has lost its attributes")
    return make_grid(**json.loads(result.attrs["grid"]))
