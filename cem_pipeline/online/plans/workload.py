"""A survey on a space, in the sizes that planning needs. It needs no store, and computes no wave."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from cem_pipeline.model.accuracy.spectrum import spread
from cem_pipeline.model.firing import Firing
from cem_pipeline.model.methods import Options
from cem_pipeline.model.shapes import Field
from cem_pipeline.model.shot import has_initial_data, term_count
from cem_pipeline.model.survey import MAP_SAMPLES_PER_PERIOD, Survey
from cem_pipeline.model.wavelets import Delayed, Wavelet, undelayed
from cem_pipeline.online.integrators.integrator import FEWEST_IN_STRETCH
from cem_pipeline.online.spaces.outline import GridOutline, Outline
from cem_pipeline.support.arrays import Ints
from cem_pipeline.support.rates import CALL, INDEXED, Work

OutlineType = TypeVar("OutlineType", bound=Outline, covariant=True)

STATE_COPIES = 12  # of the unknowns, for each shot that is being solved
_SNAPSHOT_COPIES = 6
_TRACE_COPIES = 3
_STRETCH_COPIES = 3
_FIELD_COPIES = 6  # of each map or steady wave
_SAMPLES_PER_PERIOD = 6  # with which a spline integrates the pressure to 1e-3
_MOST_SAMPLES = 20_000
_SHOTS_SAMPLED = 4
_SHAPES_SAMPLED = 64
_LEAST_SOURCE_UNKNOWNS = 32
_SHOT_WORK = 10 * CALL
_SOURCE_UNKNOWN_WORK = 15 * INDEXED


@dataclass(frozen=True)
class Workload(Generic[OutlineType]):
    outline: OutlineType
    survey: Survey
    options: Options

    @property
    def end(self) -> float:
        return self.survey.recording.end

    @property
    def samples(self) -> int:
        """The number in a trace."""
        return len(self.survey.recording.trace_times)

    @property
    def computed_samples(self) -> int:
        return self.samples * self.oversampling

    @property
    def snapshots(self) -> int:
        return len(self.survey.recording.snapshots)

    @property
    def snapshot_values(self) -> int:
        """Those of one shot's fields on the cells."""
        return self.snapshots * self.outline.cells * (1 + self.outline.axes)

    @property
    def readings(self) -> int:
        """Receivers that are not plain are read through the cells and faces around them, which shots share."""
        recording = self.survey.recording
        if recording.is_plain or (recording.components and not (recording.receivers and recording.receivers.follow)):
            return recording.trace_count
        return int(min(self.outline.cells, 2 ** (self.outline.axes + 1) * recording.trace_count))

    @cached_property
    def columns_per_shot(self) -> int:
        """The mean number of a shot's terms: one for each delay, or element of a transducer."""
        return math.ceil(int(self._terms_before[-1]) / len(self.survey.shots))

    def terms_in(self, shots: int) -> int:
        """The most terms that so many consecutive shots have."""
        shots = min(shots, len(self.survey.shots))
        return int((self._terms_before[shots:] - self._terms_before[:-shots]).max())

    @cached_property
    def _terms_before(self) -> Ints:
        return np.cumsum([0, *map(term_count, self.survey.shots)])

    @cached_property
    def loads(self) -> int:
        """How many different loads the shots have. All that fire one element of a transducer share its load."""
        firings = [shape for shot in self.survey.shots for shape in shot.shape if isinstance(shape, Firing)]
        elements = {(firing.transducer, firing.elements[0]) for firing in firings}
        return int(self._terms_before[-1]) - len(firings) + len(elements)

    def loads_in(self, shots: int) -> int:
        """The most that so many consecutive shots have."""
        return min(self.loads, self.terms_in(shots))

    @cached_property
    def top_frequency(self) -> float:
        """That of the wavelets, or that of the space if the shots have none."""
        wavelets = self.telling_wavelets
        tops = [None if wavelet._is_abrupt() else wavelet._top_frequency() for wavelet in wavelets]
        is_smooth = all(tops) and not self.has_initial_data
        return max(filter(None, tops)) if is_smooth else self.outline.bulk_frequency

    @property
    def map_samples(self) -> int:
        return math.ceil(MAP_SAMPLES_PER_PERIOD * self.top_frequency * self.end) if self.survey.recording.maps else 0

    @property
    def shot_bytes(self) -> int:
        """The memory of one shot while it is being solved."""
        recording = self.survey.recording
        outline = self.outline
        in_stretch = _STRETCH_COPIES * FEWEST_IN_STRETCH * bool(recording.maps)
        states = outline.dimension * (STATE_COPIES + _SNAPSHOT_COPIES * self.snapshots + in_stretch)
        fields = _FIELD_COPIES * (len(recording.frequencies or ()) + bool(recording.maps)) * outline.cells
        fields *= max(len(recording.components), 1)
        phasors = _FIELD_COPIES * len(recording.frequencies or ()) * recording.trace_count
        return self.trace_bytes + 8 * (states + fields + phasors)

    @property
    def trace_bytes(self) -> int:
        """The part of that which its traces take."""
        return 8 * _TRACE_COPIES * max(self.readings, self.survey.recording.trace_count) * self.samples

    @cached_property
    def source_unknowns(self) -> int:
        """How many unknowns a shot drives, on average over a few."""
        outline = self.outline
        some = [self.survey.shots[number] for number in spread(len(self.survey.shots), _SHOTS_SAMPLED)]
        shapes = [shape for shot in some for shape in shot.shape]
        sizes = [shapes[i]._footprint(outline.domain.medium).values.size for i in spread(len(shapes), _SHAPES_SAMPLED)]
        cells = sum(sizes) / max(len(sizes), 1) * len(shapes) / len(some)
        under_it = 2 * outline.dimension * cells / outline.cells
        return int(min(outline.dimension, outline.point_unknowns + under_it + _LEAST_SOURCE_UNKNOWNS))

    @property
    def loading_work(self) -> Work:
        """To make one shot's load."""
        return _SHOT_WORK + self.outline.dimension * INDEXED + self.source_unknowns * _SOURCE_UNKNOWN_WORK

    @cached_property
    def has_initial_data(self) -> bool:
        return any(map(has_initial_data, self.survey.shots))

    @cached_property
    def needs_every_cell(self) -> bool:
        """Whether each process loads the whole medium. Traces from a basis need only the cells near their points."""
        if isinstance(self.outline, GridOutline) or self.survey.recording.has_fields:
            return True
        if self.survey.losses or self.has_initial_data:
            return True
        return any(isinstance(shape, Field) for shot in self.survey.shots for shape in shot.shape)

    @cached_property
    def telling_wavelets(self) -> set[Wavelet]:
        """Those that set the band. A delay adds no frequency, unless it moves a wavelet's start to before the run.

        Of a wavelet's positive delays, the least sends the most within the run.
        """
        own_signals = {shape.signal for shot in self.survey.shots for shape in shot.shape if isinstance(shape, Firing)}
        untold = own_signals - {
            shot.wavelet for shot in self.survey.shots
        }  # a shot's wavelet is the broadest of its own
        earliest = {undelayed(wavelet): wavelet for wavelet in sorted(self.survey.wavelets, key=_delay, reverse=True)}
        return {wavelet for sent, wavelet in earliest.items() if sent not in untold}

    @cached_property
    def oversampling(self) -> int:
        """The samples that are computed for each that is kept. Some traces are integrals over them."""
        recording = self.survey.recording
        if not (recording.records_integrals and self.samples):
            return 1
        wanted = math.ceil(_SAMPLES_PER_PERIOD * self.top_frequency * recording.trace_times[1])
        return max(1, min(wanted, _MOST_SAMPLES // self.samples))


def _delay(wavelet: Wavelet) -> float:
    return wavelet.delay if isinstance(wavelet, Delayed) else 0.0


def rounded(frequency: float) -> float:
    """To three digits, so that a log states it exactly."""
    return float(f"{frequency:.3g}")
