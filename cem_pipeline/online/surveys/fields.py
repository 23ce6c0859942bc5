"""From coefficients to fine-grid fields on the user's domain."""

import uuid
from collections.abc import Callable
from functools import partial
from operator import getitem
from typing import Any

import numpy as np

from cem_pipeline.online.integrators.integrator import Solution
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.support.arrays import Floats


def pressure_fields(scheme: Scheme, coefficients: Floats) -> dict[str, Floats]:
    """`coefficients` is (time, coefficient), and each field is (time, ...)."""
    return {"pressure": scheme.pressure_field(coefficients.T)[:, *scheme.domain.interior()]}


def velocity_fields(scheme: Scheme, coefficients: Floats) -> dict[str, Floats]:
    components = scheme.faces.split(scheme.velocity_field(coefficients.T))
    return {
        f"velocity_{name}": components[axis][:, *scheme.domain.interior(axis)]
        for axis, name in enumerate(scheme.domain.medium.grid.dims)
    }


def lazy_fields(scheme: Scheme, solution: Solution) -> dict[str, Any]:
    """Dask arrays with one chunk for each shot and time, which is rebuilt only if it is selected."""
    import dask.array

    grid, token = scheme.domain.medium.grid, uuid.uuid4().hex
    velocities = {
        f"velocity_{name}": tuple(n + (i == axis) for i, n in enumerate(grid.shape))
        for axis, name in enumerate(grid.dims)
    }
    shots, times = solution.energy.shape
    arrays = {}
    for rebuild, coefficients, shapes in (
        (pressure_fields, solution.pressure, {"pressure": grid.shape}),
        (velocity_fields, solution.velocity, velocities),
    ):
        snapshot = partial(_snapshot, rebuild, scheme, coefficients)
        rebuilt = f"{rebuild.__name__}-{token}"
        shared = {(rebuilt, *place): (snapshot, *place) for place in np.ndindex(shots, times)}
        for name, shape in shapes.items():
            key, corner = f"{name}-{token}", (0,) * len(shape)
            chunks = {(key, *place, *corner): (getitem, (rebuilt, *place), name) for place in np.ndindex(shots, times)}
            sizes = ((1,) * shots, (1,) * times, *((n,) for n in shape))
            arrays[name] = dask.array.Array({**shared, **chunks}, key, sizes, dtype=float)
    return arrays


def _snapshot(
    rebuild: Callable[[Scheme, Floats], dict[str, Floats]], scheme: Scheme, coefficients: Floats, shot: int, time: int
) -> dict[str, Floats]:
    return {name: field[None] for name, field in rebuild(scheme, coefficients[shot, time : time + 1]).items()}
