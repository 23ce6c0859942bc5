"""From a survey's receivers to the fixed readings that an integrator takes, and back."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, TypeAlias

import numpy as np

from cem_pipeline.model.positions import Footprint
from cem_pipeline.model.shot import Shot
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.integrators.excitation import Loads
from cem_pipeline.online.integrators.integrator import Integrator, Readout
from cem_pipeline.online.spaces.space import Projection, Space
from cem_pipeline.physics.channels import CHANNEL_VALUES, ChannelMix, Channels
from cem_pipeline.support.arrays import Complexes, Floats, slabs
from cem_pipeline.support.once import Once

Started: TypeAlias = Callable[[], Integrator[Any]]  # gives the process's integrator, and starts it on first use


@dataclass(frozen=True)
class NearField:
    """The near-source correction of some sources: each term adds `green` times its wavelet's slope to its shot."""

    green: Floats  # (column, reading), and empty if there is no correction
    sources: Loads
    times: Floats

    def add_to(self, traces: Floats) -> None:
        if not self.green.any():
            return
        sources = self.sources
        slope = lru_cache(1)(lambda signal: signal._slope(self.times))
        columns = sources.columns
        weights = sources.weights
        for shot, terms in itertools.groupby(range(len(sources)), sources.shots.__getitem__):
            numbers = list(terms)
            for some in slabs(len(numbers), max(traces.shape[1:])):
                slopes = np.array([weights[term] * slope(sources.signals[term]) for term in numbers[some]])
                traces[shot] += self.green[columns[numbers[some]]].T @ slopes


class Station:
    """Fixed readings. What they need of the space and of the integrator is prepared when it is first used."""

    def __init__(
        self, space: Space, integrator: Started, footprints: list[Footprint], times: Floats, is_corrected: bool
    ) -> None:
        self.integrator = integrator
        self.times = times
        numbers = np.arange(len(footprints))
        readout = Readout(len(footprints), lambda some: space.probe([footprints[i] for i in numbers[some]]), times)
        self.rows = Once(lambda: readout.rows(slice(None)))
        self.probe = Once(lambda: integrator().probe(readout))
        self._near_source = space.near_source(footprints) if is_corrected and footprints else None

    def green(self, projection: Projection) -> Floats:
        if self._near_source is None:
            return np.empty((projection.loads.shape[1], 0))
        return self._near_source.green(projection)


@dataclass(frozen=True)
class Batch:
    """Consecutive shots of a block, whose traces are what one station reads."""

    shots: slice
    station: Station

    def traces(self, shots: Sequence[Shot], heard: Floats) -> Floats:
        """From the station's readings to the receivers' traces."""
        return heard

    def steady(self, heard: Complexes, s: complex) -> Complexes:
        """Likewise for the phasors of a wave exp(st), as (shot, reading)."""
        return heard

    def sources(self, at_receivers: Sequence[Floats]) -> Floats:
        """The transpose of `traces`, for receivers of the state alone."""
        return np.array(at_receivers)


@dataclass(frozen=True)
class _MixedBatch(Batch):
    mix: ChannelMix
    oversampling: int
    channels: Channels[Any]

    def traces(self, shots: Sequence[Shot], heard: Floats) -> Floats:
        return self.channels.traces(self.mix, shots, heard, self.station.times, self.oversampling)

    def steady(self, heard: Complexes, s: complex) -> Complexes:
        return self.channels.steady(self.mix, heard, s)

    def sources(self, at_receivers: Sequence[Floats]) -> Floats:
        return np.array([mix.T @ gather for mix, gather in zip(self.mix.mixes, at_receivers, strict=True)])


class Stations:
    """Receivers that stay in place and record the state are one station. Others are read through channels."""

    def __init__(
        self, space: Space, integrator: Started, survey: Survey, is_corrected: bool, oversampling: int
    ) -> None:
        self._channels = channels = space.channels(survey.losses)
        self._recording = recording = survey.recording
        self._oversampling = oversampling
        self._times = kept = recording.trace_times
        if kept.size and not recording.is_plain:
            self._times = np.linspace(0, kept[-1], (len(kept) - 1) * oversampling + 1)
        station = partial(Station, space, integrator, times=self._times, is_corrected=is_corrected)
        receivers = recording.receivers
        self._fixed = Once(lambda: station(channels.fixed(receivers) if receivers else []))
        self._latest = lru_cache(1)(lambda needed: station(list(map(channels.footprint, needed))))

    def batches(self, shots: Sequence[Shot]) -> Iterator[Batch]:
        receivers = self._recording.receivers
        if receivers is None or self._recording.is_plain:
            yield Batch(slice(0, len(shots)), self._fixed())
            return
        for mix in self._channels.mixes(receivers, shots, CHANNEL_VALUES / max(len(self._times), 1)):
            yield _MixedBatch(mix.shots, self._latest(mix.channels), mix, self._oversampling, self._channels)
