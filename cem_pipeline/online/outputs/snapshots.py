"""The fields on the fine grid at some times, and the energy then. A piece holds only their coefficients."""

import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import getitem
from typing import Any

import numpy as np

from cem_pipeline.online.integrators.integrator import Pending
from cem_pipeline.online.outputs.output import Observation, Output, Region, require_finite
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.results.layout import field_dims
from cem_pipeline.results.writer import ResultWriter
from cem_pipeline.support.arrays import Floats

_TASK_VALUES = 40  # take as much memory as the Dask task that rebuilds one field
_Rebuild = Callable[[Floats], dict[str, Floats]]


class Snapshots(Output):
    @property
    def variables(self) -> Mapping[str, tuple[str, ...]]:
        if not self.recording.snapshots.size:
            return {}
        fields = {
            name: ("shot", "time", *dims) for name, dims in field_dims(self.grid, self.recording.components).items()
        }
        return fields | {"energy": ("shot", "time")}

    @property
    def values_per_shot(self) -> int:
        return self._field_count * math.prod(self.grid.shape)

    def values_in_memory(self, dimension: int) -> int:
        return self._field_count * (dimension + _TASK_VALUES)

    @property
    def _field_count(self) -> int:
        return len(field_dims(self.grid, self.recording.components)) * len(self.recording.snapshots)

    def observe(self, observation: Observation) -> Pending[dict[str, Floats]]:
        pending = observation.response.states(self.recording.snapshots)

        def finish() -> dict[str, Floats]:
            states = pending()
            require_finite(states.energy)
            return {"states": states.values, "fluxes": states.fluxes, "energy": states.energy}

        return finish

    def write(self, piece: dict[str, Floats], region: Region, space: Space, writer: ResultWriter) -> None:
        shots = region[0]
        energy = piece["energy"]
        writer.write("energy", (shots,), energy)
        states = piece["states"].reshape(energy.size, -1).T
        fluxes = piece["fluxes"].reshape(energy.size, -1).T
        for start in range(0, energy.size, space.columns_at_once):
            some = slice(start, start + space.columns_at_once)
            for name, fields in (space.state_fields(states[:, some]) | space.flux_fields(fluxes[:, some])).items():
                for column, values in enumerate(fields, start):
                    shot, time = divmod(column, energy.shape[1])
                    writer.write(name, (shots.start + shot, time), values)

    def in_memory(self, pieces: Sequence[tuple[Region, dict[str, Floats]]], shots: int, space: Space) -> dict[str, Any]:
        whole = {name: np.concatenate([piece[name] for _, piece in pieces]) for name in pieces[0][1]}
        values: dict[str, Any] = {"energy": whole["energy"]}
        values |= self._lazy_fields(space.state_names, space.state_fields, whole["states"])
        values |= self._lazy_fields(space.flux_names, space.flux_fields, whole["fluxes"])
        return values

    def _lazy_fields(self, names: Sequence[str], rebuild: _Rebuild, coefficients: Floats) -> dict[str, Any]:
        """Dask arrays with one chunk for each shot and time, which is rebuilt only if it is selected."""
        import dask.array

        token = uuid.uuid4().hex
        shots, times, _ = coefficients.shape
        snapshot = partial(_snapshot, rebuild, coefficients)
        rebuilt = {(f"fields-{token}", *place): (snapshot, *place) for place in np.ndindex(shots, times)}
        sizes = dict(zip(self.grid.dims, self.grid.shape, strict=True))
        sizes |= {f"{axis}_face": cells + 1 for axis, cells in sizes.items()}
        arrays = {}
        for name in names:
            dims = field_dims(self.grid, self.recording.components)[name]
            key = f"{name}-{token}"
            corner = (0,) * len(dims)
            graph = {(key, *fields[1:], *corner): (getitem, fields, name) for fields in rebuilt}
            chunks = ((1,) * shots, (1,) * times, *((sizes[dim],) for dim in dims))
            arrays[name] = dask.array.Array({**rebuilt, **graph}, key, chunks, dtype=float)
        return arrays


def _snapshot(rebuild: _Rebuild, coefficients: Floats, shot: int, time: int) -> dict[str, Floats]:
    return {name: field[None] for name, field in rebuild(coefficients[shot, time, :, None]).items()}
