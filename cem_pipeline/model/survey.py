"""A survey: the shots of one run, and what is recorded of them."""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.accuracy.spectrum import emissions, telling_shots
from cem_pipeline.model.attenuation import Attenuation
from cem_pipeline.model.firing import Firing
from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.model.functions import continued, sampled
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.loss_band import make_losses
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.receivers import Receivers, receiver_points, receivers_in
from cem_pipeline.model.shapes import Gaussian, Point
from cem_pipeline.model.shot import Shot, has_initial_data, shapes_by_wavelet, single_shots, source_position
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.solid_sources import check_shot_in, require_contact
from cem_pipeline.model.tones import Tone, checked_tones, stand_in_end, tone_top, with_tones
from cem_pipeline.model.transducers import Transducer
from cem_pipeline.model.wavelets import TOP_OVER_PEAK, Wavelet
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.fingerprint import fingerprinted
from cem_pipeline.support.limits import require_memory
from cem_pipeline.support.progress import log

MAPS = ("peak", "rms")
MAP_SAMPLES_PER_PERIOD = 7  # of the top frequency. A parabola then finds the peak of a pulse to about 0.5%
RECEIVER_BYTES = 1000  # of a receiver's position and footprint, as Python objects
FEWER_SAMPLES = "raise trace_interval or shorten end"
FEWER_RECEIVERS = "split the receivers among several runs"

_SAMPLES_PER_TOP_PERIOD = 8
_DEFAULT_INTERVALS = 400
_FEWEST_INTERVALS = 100
_MOST_SAMPLES = 10**7
# Each shot is an object in every process, and each snapshot takes a file for each field.
_MOST_SHOTS = 5 * 10**6
_MOST_SNAPSHOTS = 5 * 10**5
_SHOT_BYTES = 1000
_QUICKLY_LISTED = 10**5  # shots
_SAMPLE_BYTES = 24  # of a trace, with its copies
_MICROSECOND = 1e-6
_LONGEST_IN_SEGY = 0.032
_MOST_FOR_SEGY = 4000  # intervals. A run that needs more for SEG-Y's sake alone is hardly in seconds


@fingerprinted(
    "Recording",
    end="end",
    snapshots="snapshots",
    receivers="receivers",
    trace_times="trace_times",
    components=None,
    maps="maps",
    frequencies="frequencies",
)
@dataclass(frozen=True, eq=False)
class Recording:
    end: float
    snapshots: Floats
    receivers: Receivers | None
    trace_times: Floats  # evenly spaced from zero; empty without receivers, or if only steady waves are wanted
    components: tuple[str, ...] = ()  # of a solid's motion. A fluid has none
    maps: tuple[str, ...] | None = None
    frequencies: tuple[float, ...] | None = None  # of the steady waves

    @property
    def is_transient(self) -> bool:
        """Whether anything is recorded in time."""
        return bool(self.snapshots.size or self.trace_times.size or self.maps)

    @property
    def has_fields(self) -> bool:
        """Whether more than traces in time is recorded."""
        return bool(self.snapshots.size or self.maps or self.frequencies)

    @property
    def receiver_count(self) -> int:
        return 0 if self.receivers is None else len(self.receivers)

    @property
    def quantities(self) -> Sequence[str]:
        return [] if self.receivers is None else self.receivers.record or ["pressure"]

    @property
    def reading_names(self) -> list[str]:
        """What a result calls those. The traces of a shot are in their order, and then by receiver."""
        return ["traces" if name == "pressure" else f"traces_{name}" for name in self.quantities]

    @property
    def trace_names(self) -> list[str]:
        """The result's variables of traces in time."""
        return self.reading_names if self.trace_times.size else []

    @property
    def state_quantities(self) -> list[str]:
        """Those of its quantities that the state gives: a fluid's pressure, or a solid's velocity."""
        if self.receivers and self.receivers.transducer:
            return list(self.quantities)
        return [name for name in self.quantities if name.startswith("velocity" if self.components else "pressure")]

    @property
    def trace_count(self) -> int:
        return self.receiver_count * len(self.quantities)

    @property
    def records_integrals(self) -> bool:
        """Whether any trace is an integral of the state over time."""
        return len(self.state_quantities) < len(self.quantities)

    @property
    def is_plain(self) -> bool:
        """Whether the receivers, if there are any, stay in place and record the state alone."""
        return self.receivers is None or not (self.receivers.follow or self.records_integrals)


@fingerprinted("Survey", shots="shots", recording="recording", has_default_interval=None, losses="losses")
@dataclass(frozen=True, eq=False)
class Survey:
    shots: list[Shot]  # each with a single position
    recording: Recording
    losses: Losses | None = None
    has_default_interval: bool = False  # whether the program chose the trace times

    @cached_property
    def wavelets(self) -> list[Wavelet]:
        """The different wavelets of the shots, with each delay that a shape gives them."""
        return list(dict.fromkeys(wavelet for shot in self.shots for wavelet in shapes_by_wavelet(shot)))

    @cached_property
    def transducers(self) -> list[Transducer]:
        """The different ones that send or receive."""
        found = [shape.transducer for shot in self.shots for shape in shot.shape if isinstance(shape, Firing)]
        receivers = self.recording.receivers
        if receivers is not None and receivers.transducer is not None:
            found.append(receivers.transducer)
        return list(dict.fromkeys(found))


def make_survey(
    medium: Medium,
    shots: Shot | Iterable[Shot],
    receivers: Receivers | None,
    end: float | None,
    snapshots: ArrayLike | None,
    trace_interval: float | None,
    admit: Callable[[int, Survey], None] | None = None,
    attenuation: Attenuation | None = None,
    maps: str | Sequence[str] | None = None,
    frequencies: ArrayLike | None = None,
) -> Survey:
    """Check everything against the grid, and fill in the defaults.

    Before very many shots are listed, `admit` gets their number and a survey of one, and may refuse them.
    """
    grid = medium.grid
    given = list(itertools.islice(shots, _MOST_SHOTS + 1)) if isinstance(shots, Iterable) else [shots]
    if not given or not all(isinstance(shot, Shot) for shot in given):
        raise InputError("shots must be a Shot or a list of at least one")
    count = sum(max((shape._count() for shape in shot.shape), default=1) for shot in given)
    _require_count("shots", count, _MOST_SHOTS, "split it into several")
    require_memory(f"a survey of {count:,} shots", count * _SHOT_BYTES, advice="split it into several")
    kinds = _map_kinds(maps)
    tones = checked_tones(frequencies)
    is_steady = end is None
    if end is None:
        if not tones or kinds or snapshots is not None or trace_interval is not None:
            raise InputError("the run needs an end, unless frequencies alone are recorded")
        end = stand_in_end(medium, tones)
    end = checks.positive("end", end)
    given = with_tones(given, tones, is_steady)
    if any(shot.shape and not (shot.wavelet or shot._function) for shot in given):
        raise InputError("a source needs both a shape and a wavelet")
    given = _with_smooth_ends(given, end)
    trace_times: Floats = np.empty(0)
    has_default_interval = receivers is not None and trace_interval is None and not is_steady
    if receivers is not None:
        if not isinstance(receivers, Receivers):
            raise InputError("receivers must be a Receivers, such as Receivers({'x': [0.1, 0.2], 'y': 0.5})")
        if not is_steady:
            interval = default_interval(given, end) if trace_interval is None else trace_interval
            trace_times = sample_times(end, checks.positive("trace_interval", interval))
        what = f"recording {len(receivers):,} receivers at {trace_times.size:,} times"
        need = len(receivers) * (RECEIVER_BYTES + _SAMPLE_BYTES * trace_times.size)
        require_memory(what, need, advice=f"{FEWER_RECEIVERS}, or {FEWER_SAMPLES}")
        receivers = receivers_in(medium, receivers)
    if snapshots is None:
        snapshots = [] if receivers or kinds or tones else [end]
    times = _snapshot_times(snapshots, end)
    if not (times.size or receivers or kinds or tones):
        raise InputError("nothing would be recorded: give snapshots or receivers, maps or frequencies")
    components = medium.components if isinstance(medium, Solid) else ()
    recording = Recording(end, times, receivers, trace_times, components, kinds or None, tones or None)
    if count > _QUICKLY_LISTED:
        if admit:
            admit(count, Survey(given[:1], recording))
        log.info("Listing %s shots", f"{count:,}")
    singles = []
    for number, shot in enumerate(given):
        try:
            for single in single_shots(shot, medium):
                check_shot_in(medium, single)
                singles.append(single)
            if isinstance(medium, Solid) and shot.shape and isinstance(shot.shape[0], Firing):
                require_contact(shot.shape[0].transducer, medium)
        except InputError as error:
            raise InputError(f"shots[{number}]: {error}") from None
    if receivers is not None and receivers.follow:
        _check_followed(receivers, singles, grid)
    if attenuation is None:
        return Survey(singles, recording, None, has_default_interval)
    pulses = [] if is_steady else _shots_that_set_the_band(singles)
    sent = [each for shot in pulses for each in emissions(shot, medium, end)]
    losses = make_losses(attenuation, medium, frequency_band(given), sent, end, tones)
    return Survey(singles, recording, losses, has_default_interval)


def _map_kinds(maps: str | Sequence[str] | None) -> tuple[str, ...]:
    listed = [maps] if isinstance(maps, str) else maps or ()
    return tuple(sorted({checks.one_of("map", kind, MAPS) for kind in listed}))


def _shots_that_set_the_band(shots: list[Shot]) -> list[Shot]:
    """A wavelet limits the band of all its shots alike, unless it jumps. Then each shot's own shapes do."""
    abrupt = {wavelet for wavelet in {shot.wavelet for shot in shots} if wavelet and not wavelet._top_frequency()}
    by_shape: dict[object, Shot] = {}
    for number, shot in enumerate(shots):
        if has_initial_data(shot) or shot.wavelet in abrupt:
            is_located = not has_initial_data(shot) and all(isinstance(each, Point | Gaussian) for each in shot.shape)
            widths = tuple(getattr(shape, "width", 0.0) for shape in shot.shape)
            by_shape.setdefault((shot.wavelet, widths) if is_located else number, shot)
    return [*(shots[number] for number in telling_shots(shots)), *by_shape.values()]


def _with_smooth_ends(shots: list[Shot], end: float) -> list[Shot]:
    """The shots with functions sampled, and with no jump after the run. Shots that share a wavelet still do."""
    tables: dict[int, Wavelet] = {}
    result = []
    for shot in shots:
        given = shot._function or shot.wavelet
        if given is not None and id(given) not in tables:
            tables[id(given)] = continued(given, end) if isinstance(given, Wavelet) else sampled(given, end)
        if given is not None and tables[id(given)] is not given:
            shot = copy.copy(shot)
            shot.wavelet = tables[id(given)]
            shot._function = None
        result.append(shot)
    return result


def _check_followed(receivers: Receivers, shots: list[Shot], grid: Grid) -> None:
    if any(np.isnan(source_position(shot, grid)[0]) for shot in shots):
        raise InputError("receivers that follow need a position for each shot, and a field or initial data has none")
    if not any(receiver_points(receivers, shot, grid)[1].any() for shot in shots):
        raise InputError("no receiver lies in the domain; with follow, their positions are relative to the shot")


def _require_count(what: str, count: int, most: int, advice: str) -> None:
    if count > most:
        raise InputError(f"this survey has {count:,} {what}, and the limit is {most:,}; {advice}")


class Band(NamedTuple):
    lowest_peak: float
    top: float


def frequency_band(shots: Sequence[Shot]) -> Band | None:
    wavelets = {shot.wavelet for shot in shots if shot.wavelet is not None}
    return band_of_wavelets(wavelets, shots[0]._tones if shots else ())


def band_of_wavelets(wavelets: Iterable[Wavelet], tones: Sequence[float] = ()) -> Band | None:
    """The band of those wavelets that have one, and of steady waves at the frequencies `tones`."""
    tops = list(filter(None, (wavelet._top_frequency() for wavelet in wavelets if not isinstance(wavelet, Tone))))
    peaks = [top / TOP_OVER_PEAK for top in tops]
    return Band(min([*peaks, *tones]), max([*tops, *map(tone_top, tones)])) if tops or tones else None


def round_interval(shots: list[Shot], end: float) -> float:
    """A trace interval near a round number that samples the wavelets well and divides the run."""
    return end / math.ceil(end / _round_number(shots, end) - 1e-9)


def _longest_for_wavelets(shots: list[Shot]) -> float:
    band = frequency_band(shots)
    return 1 / (_SAMPLES_PER_TOP_PERIOD * band.top) if band else math.inf


def _round_number(shots: list[Shot], end: float) -> float:
    longest = min(end / _DEFAULT_INTERVALS, _longest_for_wavelets(shots))
    decade = 10.0 ** math.floor(math.log10(longest) + 1e-9)
    return max(factor * decade for factor in (1, 2, 4, 5) if factor * decade <= longest * (1 + 1e-8))


def default_interval(shots: list[Shot], end: float) -> float:
    """The round interval, or the nearest that SEG-Y can hold, which is a whole number of microseconds."""
    band = frequency_band(shots)
    interval = round_interval(shots, end)
    if band and end / interval > _MOST_SAMPLES:
        raise InputError(
            f"end = {end:g} is {end * band.top:.2g} periods of the wavelet's top frequency {band.top:.3g}, too many to "
            "record; check the unit of time"
        )
    rounded = _round_number(shots, end)
    if rounded < _MICROSECOND * (1 - 1e-9):
        longest = min(_longest_for_wavelets(shots), end / _FEWEST_INTERVALS)
        return _MICROSECOND if band and longest >= _MICROSECOND else interval
    is_whole = math.isclose(interval, _MICROSECOND * round(interval / _MICROSECOND), rel_tol=1e-9)
    if (is_whole and interval <= _LONGEST_IN_SEGY) or end > _MOST_FOR_SEGY * _LONGEST_IN_SEGY:
        return interval
    most = round(min(rounded, _LONGEST_IN_SEGY) / _MICROSECOND)
    whole_run = round(end / _MICROSECOND, 6)
    dividing = (count for count in range(most, most // 2, -1) if whole_run % count == 0)
    return next(dividing, most) / 1e6


def sample_times(end: float, interval: float) -> Floats:
    intervals = end / interval * (1 + 1e-12)
    if not 1 <= intervals <= _MOST_SAMPLES:
        raise InputError(f"trace_interval = {interval:g} must lie between end/{_MOST_SAMPLES:.0e} and end = {end:g}")
    return (interval * np.arange(int(intervals) + 1, dtype=float)).clip(max=end)


def _snapshot_times(snapshots: ArrayLike, end: float) -> Floats:
    times = np.atleast_1d(checks.real_array("snapshots", snapshots))
    if times.ndim > 1:
        raise InputError("snapshots must be a list of times")
    _require_count("snapshots", times.size, _MOST_SNAPSHOTS, "record a history with receivers instead")
    outside = ~((times >= 0) & (times <= end * (1 + 1e-12)))
    if outside.any():
        raise InputError(f"the snapshot at {times[outside][0]:g} is outside the run, from 0 to end = {end:g}")
    return np.unique(times)
