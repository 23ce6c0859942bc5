"""Coefficients as datasets of fields on the user's grid."""

import math

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.online.assembly.exact import band_width, exact_bytes
from cem_pipeline.online.assembly.multiscale import MultiscaleScheme
from cem_pipeline.online.integrators.lowest_modes import lowest_modes
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.online.surveys.costs import grid_fill
from cem_pipeline.online.surveys.fields import pressure_fields, velocity_fields
from cem_pipeline.results.layout import field_dims
from cem_pipeline.results.long_names import labelled
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import require_memory


def field_dataset(scheme: Scheme, pressure: ArrayLike | None, velocity: ArrayLike | None, dim: str) -> xr.Dataset:
    """A matrix of coefficients has a column for each value of `dim`."""
    if pressure is None and velocity is None:
        raise InputError("give the coefficients of a pressure, of a velocity, or of both")
    grid, fields = scheme.domain.medium.grid, {}
    for name, given, size, rebuild in (
        ("pressure", pressure, scheme.dimension, pressure_fields),
        ("velocity", velocity, scheme.velocity_dimension, velocity_fields),
    ):
        if given is None:
            continue
        values = checks.real_array(name, given)
        if values.ndim not in (1, 2) or len(values) != size:
            raise InputError(f"{name} must have the shape ({size},) or ({size}, columns), not {values.shape}")
        columns = values.reshape(size, -1)
        require_memory(f"{columns.shape[1]:,} fields of the {name}", 32 * columns.shape[1] * scheme.faces.size)
        for variable, field in rebuild(scheme, columns.T).items():
            dims = field_dims(grid)[variable]
            fields[variable] = ((dim, *dims), field) if values.ndim > 1 else (dims, field[0])
    coordinates = {axis: grid.centres(axis) for axis in grid.dims}
    coordinates |= {f"{axis}_face": grid.faces(axis) for axis in grid.dims if velocity is not None}
    return labelled(xr.Dataset(fields, coordinates))


def mode_dataset(scheme: Scheme, count: int) -> xr.Dataset:
    if scheme.domain.is_damped:
        raise InputError("a medium with absorbing sides has no normal modes; make them rigid or free")
    if checks.whole("count", count) > scheme.dimension:
        raise InputError(f"count is {count}, but this system has only {scheme.dimension} modes")
    if isinstance(scheme, MultiscaleScheme):
        entries = 8 * scheme.dimension * band_width(scheme.coarse) + exact_bytes(scheme.coarse) / 8
    else:
        entries = (size := scheme.dimension + scheme.faces.size) * grid_fill(size, len(scheme.domain.shape))
    modes = lowest_modes(scheme, count, entries)
    frequencies = xr.Variable("mode", modes.frequencies / (2 * math.pi))
    fields = field_dataset(scheme, modes.shapes, None, "mode")
    return labelled(fields.assign(frequency=frequencies).assign_coords(mode=np.arange(count)))
