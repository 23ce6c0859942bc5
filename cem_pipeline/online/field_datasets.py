"""Coefficients as datasets of fields on the user's grid."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.online.first_order.lowest_modes import LANCZOS_SHARE, lowest_modes, lowest_solid_modes
from cem_pipeline.online.spaces.schemes import AnySpace
from cem_pipeline.online.spaces.solid_space import SolidSpace
from cem_pipeline.results.layout import field_dims
from cem_pipeline.results.long_names import labelled
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import MOST_UNKNOWNS, format_seconds, require_memory, require_time
from cem_pipeline.support.progress import log
from cem_pipeline.support.rates import ENTRY, FLOP, IDLE_BYTES, seconds

_FACE_BYTES = 32  # for each column, with the copies on the way
_FACTOR_ENTRY_BYTES = 16
_LANCZOS_COPIES = 3  # of ARPACK's vectors, which are twice as many as the modes
_DENSE_COPIES = 8  # of a square matrix
_FLUX_COPIES = 3  # of a fluid's velocities for each unknown, while that matrix is made
_LANCZOS_WORK = 2 * ENTRY  # for each unknown and pair of those vectors
_DENSE_WORK = 15 * FLOP  # times the cube of the unknowns
_QUICK_SECONDS = 10.0


def field_dataset(space: AnySpace, given: Mapping[str, ArrayLike | None], dim: str) -> xr.Dataset:
    """`given` has coefficients by the name of their field. A matrix has a column for each value of `dim`."""
    state, flux = ("velocity", "displacement") if isinstance(space, SolidSpace) else ("pressure", "velocity")
    coefficients = {name: values for name, values in given.items() if values is not None}
    if not coefficients or coefficients.keys() - {state, flux}:
        raise InputError(f"give the coefficients of a {state}, of a {flux}, or of both")
    fields: dict[str, xr.Variable] = {}
    if state in coefficients:
        fields |= _variables(space, state, coefficients[state], space.dimension, space.state_fields, dim)
    if flux in coefficients:
        size = space.dimension if isinstance(space, SolidSpace) else space.system.velocity_dimension
        fields |= _variables(space, flux, coefficients[flux], size, space.flux_fields, dim)
    grid = space.domain.medium.grid
    coordinates = {axis: grid.centres(axis) for axis in grid.dims}
    if coefficients.keys() != {"pressure"}:
        coordinates |= {f"{axis}_face": grid.faces(axis) for axis in grid.dims}
    return labelled(xr.Dataset(fields, coordinates))


def mode_dataset(space: AnySpace, count: int) -> xr.Dataset:
    if space.domain.is_damped:
        raise InputError("a medium with absorbing boundaries has no normal modes; make them rigid or free")
    if checks.whole("count", count) > space.dimension:
        raise InputError(f"count is {count}, but this system has only {space.dimension} modes")
    _admit_modes(space, count)
    if isinstance(space, SolidSpace):
        modes = lowest_solid_modes(space.matrices.mass, space.matrices.stiffness, space.domain, count)
    else:
        modes = lowest_modes(space.system.matrices, space.domain, count, space.least_velocity_mass)
    frequencies = xr.Variable("mode", modes.frequencies / (2 * math.pi))
    fields = field_dataset(space, {"displacement" if space.domain.is_solid else "pressure": modes.shapes}, "mode")
    return labelled(fields.assign(frequency=frequencies).assign_coords(mode=np.arange(count)))


def _admit_modes(space: AnySpace, count: int) -> None:
    size = space.dimension
    what = f"finding {count:,} modes of {size:,} unknowns"
    advice = "use a smaller count, or a system with fewer unknowns"
    most_by_lanczos = math.ceil(LANCZOS_SHARE * size) - 1
    if count <= most_by_lanczos:
        vectors = 2 * count + 1
        values = vectors * (_LANCZOS_COPIES * size + vectors)
        work = size * vectors**2 * _LANCZOS_WORK
    else:
        advice = f"use a count of at most {most_by_lanczos:,}, beyond which all the modes are found"
        if size > MOST_UNKNOWNS:
            raise InputError(f"{what} takes a dense matrix, and LAPACK's limit is {MOST_UNKNOWNS:,} unknowns; {advice}")
        fluxes = 0 if space.domain.is_solid else _FLUX_COPIES * len(space.domain.shape)
        values = (_DENSE_COPIES + fluxes) * size**2
        work = size**3 * _DENSE_WORK
    finding = _FACTOR_ENTRY_BYTES * space.factor_entries() + 8 * values
    rebuilding = 2 * 8 * count * size + _field_bytes(space, count)
    require_memory(what, IDLE_BYTES + max(finding, rebuilding), advice=advice)
    require_time(what, seconds(work), advice)
    if seconds(work) > _QUICK_SECONDS:
        log.info("Finding %s modes (projected: %s)", f"{count:,}", format_seconds(seconds(work)))


def _field_bytes(space: AnySpace, count: int) -> int:
    return _FACE_BYTES * count * len(space.domain.shape) * math.prod(space.domain.shape)


def _variables(
    space: AnySpace,
    name: str,
    given: ArrayLike,
    size: int,
    rebuild: Callable[[Floats], dict[str, Floats]],
    dim: str,
) -> dict[str, xr.Variable]:
    values = checks.real_array(name, given)
    if values.ndim not in (1, 2) or len(values) != size:
        raise InputError(f"{name} must have the shape ({size},) or ({size}, columns), not {values.shape}")
    columns = values.reshape(size, -1)
    count = columns.shape[1]
    require_memory(f"{count:,} fields of the {name}", _field_bytes(space, count))
    dims = field_dims(space.domain.medium.grid, space.solid.components if isinstance(space, SolidSpace) else ())
    variables = {key: xr.Variable((dim, *dims[key]), field) for key, field in rebuild(columns).items()}
    return variables if values.ndim > 1 else {key: variable[0] for key, variable in variables.items()}
