"""From what a survey's receivers record to the fixed readings of the pressure that an integrator gives, and back."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cem_pipeline.model.attenuation import from_rest
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.shot import Shot, initial_velocity
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.integrators.channels import Batch, Channel, batches, footprint
from cem_pipeline.online.integrators.integrator import Integrator, Listening, Solution, point_footprints
from cem_pipeline.support.arrays import Floats

_ENTRIES_AT_ONCE = 25 * 10**6  # of the channels' traces


class Recorder:
    """Velocities are integrals in time, and are taken from `oversampling` samples for each that is kept."""

    def __init__(
        self, domain: Domain, survey: Survey, oversampling: int, make: Callable[[Listening], Integrator]
    ) -> None:
        self._domain, self._recording, self._losses = domain, survey.recording, survey.losses
        self._oversampling, self._make = oversampling, make
        self._latest: tuple[list[Channel], Integrator] | None = None

    def solutions(self, shots: Sequence[Shot], receivers: slice) -> Iterator[Solution]:
        """Those of consecutive runs of the shots. `receivers` is all of them, unless they are what is stepped."""
        if self._losses:
            shots = from_rest(shots, self._losses, self._domain.medium)
        if self._recording.is_plain:
            yield from self.plain.solutions(shots, receivers)
            return
        parts = []
        for batch, integrator in self.batches(shots):
            (solution,) = integrator.solutions(shots[batch.shots], receivers)
            parts.append(replace(solution, traces=self.mixed(batch, shots[batch.shots], solution.traces)))
        yield Solution.joined(parts)

    def batches(self, shots: Sequence[Shot]) -> Iterator[tuple[Batch, Integrator]]:
        """Runs of the shots, each with an integrator that reads its channels."""
        recording = self._recording
        assert recording.receivers is not None
        for batch in batches(recording.receivers, shots, self._domain, _ENTRIES_AT_ONCE / len(self._times)):
            if (latest := self._latest) is None or latest[0] != batch.channels:
                footprints = [footprint(channel, self._domain) for channel in batch.channels]
                listening = Listening(recording.end, recording.snapshots, footprints, self._times)
                self._latest = latest = batch.channels, self._make(listening)
            yield batch, latest[1]

    def mixed(self, batch: Batch, shots: Sequence[Shot], heard: Floats) -> Floats:
        """From the channels' traces to the receivers'."""
        faces = [number for number, (axis, _) in enumerate(batch.channels) if axis is not None]
        traces = np.empty((len(shots), self._recording.trace_count, len(self._recording.trace_times)))
        for shot, readings, mix, inside, out in zip(shots, heard, batch.mixes, batch.inside, traces, strict=True):
            if faces:
                start = self._initial_flow(shot, [batch.channels[number] for number in faces])
                readings[faces] = start[:, None] + _integral(readings[faces], self._times)
            out[...] = np.where(inside[:, None], mix @ readings[:, :: self._oversampling], np.nan)
        return traces

    @cached_property
    def plain(self) -> Integrator:
        """For receivers that stay in place and record the pressure."""
        recording = self._recording
        footprints = [] if recording.receivers is None else point_footprints(recording.receivers, self._domain)
        return self._make(Listening(recording.end, recording.snapshots, footprints, recording.trace_times))

    @cached_property
    def _times(self) -> Floats:
        kept = self._recording.trace_times
        return np.linspace(0, kept[-1], (len(kept) - 1) * self._oversampling + 1)

    def _initial_flow(self, shot: Shot, faces: list[Channel]) -> Floats:
        if (velocity := initial_velocity(shot, self._domain.medium.grid)) is None:
            return np.zeros(len(faces))
        fields = [np.pad(component, self._domain.padding) for component in velocity]
        for axis, (field, free) in enumerate(zip(fields, self._domain.free, strict=True)):
            np.moveaxis(field, axis, 0)[[end for end, is_free in zip((0, -1), free, strict=True) if not is_free]] = 0.0
        return np.array([fields[axis or 0][place] for axis, place in faces])


def _integral(values: Floats, times: Floats) -> Floats:
    from scipy.interpolate import CubicSpline  # which is slow to import

    return np.asarray(CubicSpline(times, values, axis=1).antiderivative()(times))
