"""Relative errors of a result against a reference, in the norms of the paper."""

import numpy as np
import xarray as xr
from scipy.sparse import diags_array

from cem_pipeline.model.grid import grid_identity
from cem_pipeline.physics.acoustic.faces import FaceSpace
from cem_pipeline.results.layout import result_axes, result_grid
from cem_pipeline.results.opening import ResultLike, as_dataset, reading_chunks
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.progress import log

_SHOTS_AT_ONCE = 64


class _DifferentGridsError(InputError):
    pass


@reading_chunks()
def compare(result: ResultLike, reference: ResultLike) -> xr.Dataset:
    """Errors as fractions of the reference, over all shots together.

    `pressure` (ρ-norm) and `velocity` (a-norm) are given at each snapshot time that the two share. `traces` is
    the L2 error of all traces, and `traces_by_shot` that of each gather. Recorded velocities
    and gradients have theirs too. Only what both results hold is compared, and on different grids only the traces.
    """
    ours, theirs = as_dataset(result), as_dataset(reference)
    _check_comparable(ours, theirs)
    errors = xr.Dataset()
    for name in _shared_names(ours, theirs, "traces"):
        squares = _trace_squares(ours, theirs, name)
        errors[name] = (), _relative(squares.sum(axis=0))
        if name == "traces":
            errors["traces_by_shot"] = "shot", _relative(squares)
    try:
        errors = _errors_on_the_grid(ours, theirs).assign(errors)
    except _DifferentGridsError as error:
        if not errors:
            raise
        log.warning("%s. Only their traces are compared", error)
    if not errors:
        raise InputError("the two results share neither a field at a snapshot time nor traces")
    return errors


def _errors_on_the_grid(ours: xr.Dataset, theirs: xr.Dataset) -> xr.Dataset:
    errors = xr.Dataset()
    groups = {"pressure": ["pressure"], "velocity": [f"velocity_{axis}" for axis in result_axes(theirs)]}
    shared = {field: names for field, names in groups.items() if all(n in ours and n in theirs for n in names)}
    if shared and (pairs := _shared_times(ours, theirs)):
        errors.coords["time"] = ("time", theirs.time.values[[j for _, j in pairs]], {"units": "s"})
        for field, names in shared.items():
            errors[field] = "time", _relative(_field_squares(ours, theirs, names, pairs))
    for name in _shared_names(ours, theirs, "gradient_"):
        if ours[name].shape != theirs[name].shape:
            raise _DifferentGridsError("the two gradients lie on different grids")
        mine, other = ours[name].values, theirs[name].values
        errors[name] = (), _relative(np.array([np.sum((mine - other) ** 2), np.sum(other**2)]))
    return errors


def _shared_names(ours: xr.Dataset, theirs: xr.Dataset, prefix: str) -> list[str]:
    return [str(name) for name in ours.data_vars if str(name).startswith(prefix) and name in theirs]


def _shared_times(ours: xr.Dataset, theirs: xr.Dataset) -> list[tuple[int, int]]:
    same = np.isclose(ours.time.values[:, None], theirs.time.values, rtol=1e-9, atol=0)
    return [(i, j) for i, j in np.argwhere(same).tolist()]


def _check_comparable(ours: xr.Dataset, theirs: xr.Dataset) -> None:
    if "shot" not in ours.dims or "shot" not in theirs.dims:
        raise InputError("comparing needs the shots of both results")
    if ours.sizes["shot"] != theirs.sizes["shot"]:
        raise InputError(f"the result has {ours.sizes['shot']} shots, but the reference has {theirs.sizes['shot']}")
    media = [(ours[name].values, theirs[name].values) for name in ("kappa", "rho") if name in ours and name in theirs]
    if not all(a.shape[-b.ndim :] == b.shape[-a.ndim :] and (a == b).all() for a, b in media):
        log.warning("the two results have different media or cells; norms are those of the reference")
    if not all(_same(ours, theirs, f"source_{axis}") for axis in result_axes(theirs)):
        log.warning("the two results have their sources in different places")


def _same(ours: xr.Dataset, theirs: xr.Dataset, name: str) -> bool:
    if name not in ours.coords or name not in theirs.coords:
        return False
    mine, other = ours[name].variable, theirs[name].variable
    if any(mine.sizes[dim] != size for dim, size in other.sizes.items() if dim in mine.dims):
        return False
    scale = float(abs(theirs[name]).fillna(0).max())
    return bool(((abs(mine - other) <= 1e-9 * scale) | (mine.isnull() & other.isnull())).all())


def _field_squares(ours: xr.Dataset, theirs: xr.Dataset, names: list[str], pairs: list[tuple[int, int]]) -> Floats:
    """Squared norms of the pressure or the velocity, as (time, difference or reference)."""
    grid = result_grid(theirs)
    if grid_identity(result_grid(ours)) != grid_identity(grid):
        raise _DifferentGridsError(f"the two results lie on different grids: {result_grid(ours)} and {grid}")
    is_pressure, faces = names == ["pressure"], FaceSpace(grid.shape, grid.spacing)
    if not is_pressure and any(d.sizes[f"{a}_face"] != d.sizes[a] + 1 for d in (ours, theirs) for a in grid.dims):
        raise InputError("comparing velocities needs all the faces of the cells that are kept")
    coefficient = "rho" if is_pressure else "kappa"
    if (weights := theirs.get(coefficient, ours.get(coefficient))) is None:
        log.warning("neither result has %s, so the norm is not weighted by it", coefficient)
        weights = xr.DataArray(np.ones(grid.shape), dims=grid.dims)
    kind, squares = (ours.attrs | theirs.attrs).get("mass", "consistent"), np.zeros((len(pairs), 2))
    for shot in range(theirs.sizes["shot"]):
        if not shot or "shot" in weights.dims:  # joining surveys gives each shot its medium
            cells = weights.isel(shot=shot, missing_dims="ignore").values
            mass = diags_array(cells.ravel()) if is_pressure else faces.mass(1 / cells, kind)
        for row, times in zip(squares, pairs, strict=True):
            mine, other = (
                _as_vector([data[name][shot, time].compute(scheduler="synchronous").values for name in names], faces)
                for data, time in zip((ours, theirs), times, strict=True)
            )
            row += [np.vdot(values, mass @ values) for values in (mine - other, other)]
    return squares


def _as_vector(parts: list[Floats], faces: FaceSpace) -> Floats:
    return parts[0].ravel() if parts[0].shape == faces.shape else faces.join(parts)


def _trace_squares(ours: xr.Dataset, theirs: xr.Dataset, variable: str) -> Floats:
    for name in ("trace_time", *(f"receiver_{axis}" for axis in result_axes(theirs))):
        if not _same(ours, theirs, name):
            raise InputError(f"the two results have different {name}, so their traces cannot be compared")
    squares = []
    for start in range(0, theirs.sizes["shot"], _SHOTS_AT_ONCE):
        mine, other = (data[variable].isel(shot=slice(start, start + _SHOTS_AT_ONCE)).values for data in (ours, theirs))
        absent = np.isnan(mine) & np.isnan(other)
        mine, other = np.where(absent, 0.0, mine), np.where(absent, 0.0, other)
        squares.append(np.stack([np.sum((mine - other) ** 2, axis=(1, 2)), np.sum(other**2, axis=(1, 2))], axis=1))
    return np.concatenate(squares)


def _relative(squares: Floats) -> Floats:
    """From (..., difference or reference). Two zeros agree exactly."""
    if np.isnan(squares).any():
        raise InputError("one of the results holds NaN, from masking, joining or a lost chunk; select a part without")
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(squares[..., 0] == 0, 0.0, np.sqrt(squares[..., 0] / squares[..., 1]))
