"""What the receivers record."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cem_pipeline.online.integrators.integrator import Pending
from cem_pipeline.online.outputs.output import Observation, Output, Region, require_finite
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.results.writer import ResultWriter
from cem_pipeline.support.arrays import Floats


def observe_traces(observation: Observation) -> Pending[Floats]:
    """The receivers' traces as (shot, trace, sample), by quantity and then by receiver."""
    pending = observation.response.traces(observation.batch.station.probe())

    def finish() -> Floats:
        heard = pending()
        observation.near_field.add_to(heard)
        require_finite(heard[..., -1:])
        return observation.batch.traces(observation.shots, heard)

    return finish


class Traces(Output):
    @property
    def variables(self) -> Mapping[str, tuple[str, ...]]:
        return dict.fromkeys(self.recording.trace_names, ("shot", "receiver", "trace_time"))

    @property
    def values_per_shot(self) -> int:
        return self.recording.trace_count * len(self.recording.trace_times)

    def values_in_memory(self, dimension: int) -> int:
        return self.values_per_shot

    def observe(self, observation: Observation) -> Pending[dict[str, Floats]]:
        pending = observe_traces(observation)
        names = self.recording.trace_names
        return lambda: dict(zip(names, np.split(pending(), len(names), axis=1), strict=True))

    def write(self, piece: dict[str, Floats], region: Region, space: Space, writer: ResultWriter) -> None:
        for name, traces in piece.items():
            writer.write(name, region, traces)

    def in_memory(self, pieces: Sequence[tuple[Region, dict[str, Floats]]], shots: int, space: Space) -> dict[str, Any]:
        shape = shots, self.recording.receiver_count, len(self.recording.trace_times)
        values = {name: np.empty(shape) for name in self.variables}
        for region, piece in pieces:
            for name, traces in piece.items():
                values[name][region] = traces
        return values
