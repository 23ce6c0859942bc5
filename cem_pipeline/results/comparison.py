"""Relative errors of a result against a reference, in the norms of the paper."""

import numpy as np
import xarray as xr

from cem_pipeline.fem.faces import FaceSpace
from cem_pipeline.model.grid import grid_identity
from cem_pipeline.results.files import ResultLike, as_dataset, reading_chunks
from cem_pipeline.results.layout import result_grid
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError, StoreError
from cem_pipeline.support.progress import log

_SHOTS_AT_ONCE = 64


@reading_chunks()
def compare(result: ResultLike, reference: ResultLike) -> xr.Dataset:
    """Errors as fractions of the reference, over all shots together.

    `pressure` (ρ-norm) and `velocity` (a-norm) are given at each snapshot time that the two share. `traces` is
    the L2 error of all traces, and `traces_by_shot` that of each gather.
    """
    ours, theirs = as_dataset(result), as_dataset(reference)
    _check_comparable(ours, theirs)
    errors = xr.Dataset()
    if pairs := shared_times(ours, theirs):
        squares = np.array([_field_squares(ours.isel(time=i), theirs.isel(time=j)) for i, j in pairs])
        errors.coords["time"] = ("time", theirs.time.values[[j for _, j in pairs]], {"units": "s"})
        errors["pressure"] = "time", _relative(squares[:, 0])
        errors["velocity"] = "time", _relative(squares[:, 1])
    if "traces" in ours and "traces" in theirs:
        squares = _trace_squares(ours, theirs)
        errors["traces"] = (), _relative(squares.sum(axis=0))
        errors["traces_by_shot"] = "shot", _relative(squares)
    if not errors:
        raise InputError("the two results share neither a snapshot time nor traces")
    return errors


def shared_times(ours: xr.Dataset, theirs: xr.Dataset) -> list[tuple[int, int]]:
    if "pressure" not in ours or "pressure" not in theirs:
        return []
    same = np.isclose(ours.time.values[:, None], theirs.time.values, rtol=1e-9, atol=0)
    return [(i, j) for i, j in np.argwhere(same).tolist()]


def _check_comparable(ours: xr.Dataset, theirs: xr.Dataset) -> None:
    grids = result_grid(ours), result_grid(theirs)
    if grid_identity(grids[0]) != grid_identity(grids[1]) and shared_times(ours, theirs):
        raise InputError(f"the two results lie on different grids: {grids[0]} and {grids[1]}")
    if ours.sizes["shot"] != theirs.sizes["shot"]:
        raise InputError(f"the result has {ours.sizes['shot']} shots, but the reference has {theirs.sizes['shot']}")
    if not all(np.array_equal(ours[name], theirs[name]) for name in ("kappa", "rho")):
        log.warning("the two results have different media; norms are those of the reference")
    if not all(_same(ours, theirs, f"source_{axis}") for axis in grids[1].dims):
        log.warning("the two results have their sources in different places")


def _same(ours: xr.Dataset, theirs: xr.Dataset, name: str) -> bool:
    if name not in ours.coords or ours[name].size != theirs[name].size:
        return False
    scale = np.nan_to_num(np.abs(theirs[name].values)).max()
    return np.allclose(ours[name].values, theirs[name].values, rtol=0, atol=1e-9 * scale, equal_nan=True)


def _field_squares(ours: xr.Dataset, theirs: xr.Dataset) -> Floats:
    """Squared norms at one time, as (pressure or velocity, difference or reference)."""
    grid = result_grid(theirs)
    faces = FaceSpace(grid.shape, grid.spacing)
    names = ["pressure", *(f"velocity_{axis}" for axis in grid.dims)]
    if theirs.kappa.shape != grid.shape or ours.kappa.shape != grid.shape or not {*names} <= {*ours, *theirs}:
        raise InputError("comparing fields needs the pressure and all velocities on the whole grid")
    mass, rho = faces.mass(1 / theirs.kappa.values, theirs.attrs["mass"]), theirs.rho.values
    squares = np.zeros((2, 2))
    for shot in range(theirs.sizes["shot"]):
        mine, other = (dataset[names].isel(shot=shot).compute(scheduler="synchronous") for dataset in (ours, theirs))
        reference = [other[name].values for name in names]
        difference = [mine[name].values - field for name, field in zip(names, reference, strict=True)]
        for column, (pressure, *components) in enumerate((difference, reference)):
            velocity = faces.join(components)
            squares[:, column] += np.sum(rho * pressure**2), np.vdot(velocity, mass @ velocity)
    return squares


def _trace_squares(ours: xr.Dataset, theirs: xr.Dataset) -> Floats:
    for name in ("trace_time", *(f"receiver_{axis}" for axis in result_grid(theirs).dims)):
        if not _same(ours, theirs, name):
            raise InputError(f"the two results have different {name}, so their traces cannot be compared")
    squares = []
    for start in range(0, theirs.sizes["shot"], _SHOTS_AT_ONCE):
        mine, other = (data.traces.isel(shot=slice(start, start + _SHOTS_AT_ONCE)).values for data in (ours, theirs))
        squares.append(np.stack([np.sum((mine - other) ** 2, axis=(1, 2)), np.sum(other**2, axis=(1, 2))], axis=1))
    return np.concatenate(squares)


def _relative(squares: Floats) -> Floats:
    """From (..., difference or reference). Two zeros agree exactly."""
    if np.isnan(squares).any():
        raise StoreError("one of the results has lost a chunk; solve it again with --overwrite")
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(squares[..., 0] == 0, 0.0, np.sqrt(squares[..., 0] / squares[..., 1]))
