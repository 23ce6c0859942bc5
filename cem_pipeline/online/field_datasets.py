"""Coefficients as datasets of fields on the user's grid."""

import math
from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.online.first_order.lowest_modes import lowest_modes
from cem_pipeline.online.spaces.acoustic_space import AcousticSpace
from cem_pipeline.results.layout import field_dims
from cem_pipeline.results.long_names import labelled
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import require_memory

_FACE_BYTES = 32  # for each column, with the copies on the way
_FACTOR_ENTRY_BYTES = 16
_LANCZOS_COPIES = 4  # of each mode


def field_dataset(space: AcousticSpace, pressure: ArrayLike | None, velocity: ArrayLike | None, dim: str) -> xr.Dataset:
    """A matrix of coefficients has a column for each value of `dim`."""
    if pressure is None and velocity is None:
        raise InputError("give the coefficients of a pressure, of a velocity, or of both")
    grid = space.domain.medium.grid
    fields: dict[str, xr.Variable] = {}
    coordinates = {axis: grid.centres(axis) for axis in grid.dims}
    if pressure is not None:
        fields |= _variables(space, "pressure", pressure, space.dimension, space.state_fields, dim)
    if velocity is not None:
        fields |= _variables(space, "velocity", velocity, space.system.velocity_dimension, space.flux_fields, dim)
        coordinates |= {f"{axis}_face": grid.faces(axis) for axis in grid.dims}
    return labelled(xr.Dataset(fields, coordinates))


def mode_dataset(space: AcousticSpace, count: int) -> xr.Dataset:
    if space.domain.is_damped:
        raise InputError("a medium with absorbing boundaries has no normal modes; make them rigid or free")
    if checks.whole("count", count) > space.dimension:
        raise InputError(f"count is {count}, but this system has only {space.dimension} modes")
    mode_bytes = 8 * (_LANCZOS_COPIES * space.dimension + math.prod(space.domain.shape))
    need = _FACTOR_ENTRY_BYTES * space.factor_entries() + count * mode_bytes
    require_memory(f"finding {count:,} modes of {space.dimension:,} unknowns", need)
    modes = lowest_modes(space.system.matrices, space.domain, count, space.least_velocity_mass)
    frequencies = xr.Variable("mode", modes.frequencies / (2 * math.pi))
    fields = field_dataset(space, modes.shapes, None, "mode")
    return labelled(fields.assign(frequency=frequencies).assign_coords(mode=np.arange(count)))


def _variables(
    space: AcousticSpace,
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
    require_memory(f"{count:,} fields of the {name}", _FACE_BYTES * count * space.faces.size)
    dims = field_dims(space.domain.medium.grid)
    variables = {key: xr.Variable((dim, *dims[key]), field) for key, field in rebuild(columns).items()}
    return variables if values.ndim > 1 else {key: variable[0] for key, variable in variables.items()}
