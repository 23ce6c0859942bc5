"""A survey: the shots of one run, and what is recorded of them."""

import copy
import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.attenuation import Attenuation, Losses, make_losses
from cem_pipeline.model.functions import sampled
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.receivers import Receivers, check_receivers, receiver_points
from cem_pipeline.model.shot import Shot, shapes_by_wavelet, single_shots, source_position
from cem_pipeline.model.wavelets import TOP_OVER_PEAK, Wavelet
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.fingerprint import fingerprinted
from cem_pipeline.support.limits import require_memory
from cem_pipeline.support.progress import log

_SAMPLES_PER_TOP_PERIOD = 8
_DEFAULT_INTERVALS = 400
_FEWEST_INTERVALS = 100
_MOST_SAMPLES = 10**7
# Each shot is an object in every process, and each snapshot takes a file for each field.
_MOST_SHOTS, _MOST_SNAPSHOTS = 5 * 10**6, 5 * 10**5
_SHOT_BYTES, _QUICKLY_LISTED = 1000, 10**5
_MICROSECOND = 1e-6
_LONGEST_IN_SEGY = 0.032
_MOST_FOR_SEGY = 4000  # intervals. A run that needs more for SEG-Y's sake alone is hardly in seconds


@fingerprinted("Recording", end="end", snapshots="snapshots", receivers="receivers", trace_times="trace_times")
@dataclass(frozen=True, eq=False)
class Recording:
    end: float
    snapshots: Floats
    receivers: Receivers | None
    trace_times: Floats  # evenly spaced from zero; empty without receivers

    @property
    def receiver_count(self) -> int:
        return 0 if self.receivers is None else len(self.receivers)

    @property
    def trace_names(self) -> list[str]:
        """The result's variables. The traces of a shot are in their order, and then by receiver."""
        quantities = [] if self.receivers is None else self.receivers.record or ["pressure"]
        return ["traces" if name == "pressure" else f"traces_{name}" for name in quantities]

    @property
    def trace_count(self) -> int:
        return self.receiver_count * len(self.trace_names)

    @property
    def records_velocity(self) -> bool:
        return self.receivers is not None and self.receivers.record is not None

    @property
    def is_plain(self) -> bool:
        """Whether any receivers stay in place, and record the pressure alone."""
        return self.receivers is None or not (self.receivers.follow or self.receivers.record)


@fingerprinted("Survey", shots="shots", recording="recording", released_times=None, losses="losses")
@dataclass(frozen=True, eq=False)
class Survey:
    shots: list[Shot]  # each with a single position
    recording: Recording
    released_times: Floats | None = None  # the first release's default trace times, where today's differ
    losses: Losses | None = None

    @cached_property
    def wavelets(self) -> list[Wavelet]:
        """With each delay that a shape gives them."""
        return list(dict.fromkeys(wavelet for shot in self.shots for wavelet in shapes_by_wavelet(shot)))


def make_survey(
    grid: Grid,
    shots: Shot | Iterable[Shot],
    receivers: Receivers | None,
    end: float,
    snapshots: ArrayLike | None,
    trace_interval: float | None,
    admit: Callable[[int, Survey], None] | None = None,
    attenuation: Attenuation | None = None,
) -> Survey:
    """Check everything against the grid, and fill in the defaults.

    Before very many shots are listed, `admit` gets their number and a survey of one, and may refuse them.
    """
    given = list(itertools.islice(shots, _MOST_SHOTS + 1)) if isinstance(shots, Iterable) else [shots]
    if not given or not all(isinstance(shot, Shot) for shot in given):
        raise InputError("shots must be a Shot or a list of at least one")
    count = sum(max((shape._count() for shape in shot.shape), default=1) for shot in given)
    _require_count("shots", count, _MOST_SHOTS, "split it into several")
    require_memory(f"a survey of {count:,} shots", count * _SHOT_BYTES, advice="split it into several")
    end = checks.positive("end", end)
    given = _with_sampled_functions(given, end)
    trace_times: Floats = np.empty(0)
    released_times = None
    if receivers is not None:
        if not isinstance(receivers, Receivers):
            raise InputError("receivers must be a Receivers, such as Receivers({'x': [0.1, 0.2], 'y': 0.5})")
        if trace_interval is None:
            rounded, trace_interval = _default_intervals(given, end)
            released_times = None if rounded == trace_interval else _trace_times(end, rounded)
        trace_times = _trace_times(end, checks.positive("trace_interval", trace_interval))
        what = f"recording {len(receivers):,} receivers at {trace_times.size:,} times"
        require_memory(what, 24 * len(receivers) * trace_times.size, advice="record fewer of them")
        check_receivers(receivers, grid)
    times = _snapshot_times(([] if receivers else [end]) if snapshots is None else snapshots, end)
    if not times.size and receivers is None:
        raise InputError("nothing would be recorded: give snapshots or receivers")
    recording = Recording(end, times, receivers, trace_times)
    if count > _QUICKLY_LISTED:
        if admit:
            admit(count, Survey(given[:1], recording))
        log.info("Listing %s shots", f"{count:,}")
    singles = []
    for number, shot in enumerate(given):
        try:
            singles += single_shots(shot, grid)
        except InputError as error:
            raise InputError(f"shots[{number}]: {error}") from None
    if receivers is not None and receivers.follow:
        _check_followed(receivers, singles, grid)
    if attenuation is None:
        return Survey(singles, recording, released_times)
    band = frequency_band(given)
    return Survey(
        singles, recording, None, make_losses(attenuation, grid, (band.lowest_peak, band.top) if band else None)
    )


def _with_sampled_functions(shots: list[Shot], end: float) -> list[Shot]:
    tables, shots = {}, list(shots)
    for number, shot in enumerate(shots):
        if (function := shot._function) is not None:
            if id(function) not in tables:
                tables[id(function)] = sampled(function, end)
            shots[number] = copy.copy(shot)
            shots[number].wavelet, shots[number]._function = tables[id(function)], None
    return shots


def _check_followed(receivers: Receivers, shots: list[Shot], grid: Grid) -> None:
    if any(np.isnan(source_position(shot, grid)[0]) for shot in shots):
        raise InputError("receivers that follow need a position for each shot, and a field or initial data has none")
    if not any(receiver_points(receivers, shot, grid)[1].any() for shot in shots):
        raise InputError("no receiver lies in the domain; with follow, their positions are relative to the shot")


def _require_count(what: str, count: int, most: int, advice: str) -> None:
    if count > most:
        raise InputError(f"this survey has {count:,} {what}, and the limit is {most:,}; {advice}")


@dataclass(frozen=True)
class Band:
    lowest_peak: float
    top: float


def frequency_band(shots: Iterable[Shot]) -> Band | None:
    return band_of_wavelets({shot.wavelet for shot in shots if shot.wavelet is not None})


def band_of_wavelets(wavelets: Iterable[Wavelet]) -> Band | None:
    """The band of those wavelets that have one."""
    tops = list(filter(None, (wavelet._top_frequency() for wavelet in wavelets)))
    return Band(min(tops) / TOP_OVER_PEAK, max(tops)) if tops else None


def _default_intervals(shots: list[Shot], end: float) -> tuple[float, float]:
    """A round interval that samples the wavelets well and divides the run, and the nearest that SEG-Y can hold."""
    band = frequency_band(shots)
    enough = 1 / (_SAMPLES_PER_TOP_PERIOD * band.top) if band else math.inf
    longest = min(end / _DEFAULT_INTERVALS, enough)
    decade = 10.0 ** math.floor(math.log10(longest) + 1e-9)
    rounded = max(factor * decade for factor in (1, 2, 4, 5) if factor * decade <= longest * (1 + 1e-8))
    interval = end / math.ceil(end / rounded - 1e-9)
    if band and end / interval > _MOST_SAMPLES:
        raise InputError(
            f"end = {end:g} is {end * band.top:.2g} periods of the wavelet's top frequency {band.top:.3g}, too many to "
            "record; check the unit of time"
        )
    if rounded < _MICROSECOND * (1 - 1e-9):
        return interval, _MICROSECOND if band and min(enough, end / _FEWEST_INTERVALS) >= _MICROSECOND else interval
    is_held = math.isclose(interval, _MICROSECOND * round(interval / _MICROSECOND), rel_tol=1e-9)
    if (is_held and interval <= _LONGEST_IN_SEGY) or end > _MOST_FOR_SEGY * _LONGEST_IN_SEGY:
        return interval, interval
    most, whole_run = round(min(rounded, _LONGEST_IN_SEGY) / _MICROSECOND), round(end / _MICROSECOND, 6)
    dividing = [count for count in range(most, most // 2, -1) if whole_run % count == 0]
    return interval, (dividing or [most])[0] / 1e6


def _trace_times(end: float, interval: float) -> Floats:
    intervals = end / interval * (1 + 1e-12)
    if not 1 <= intervals <= _MOST_SAMPLES:
        raise InputError(f"trace_interval = {interval:g} must lie between end/{_MOST_SAMPLES:.0e} and end = {end:g}")
    return (interval * np.arange(int(intervals) + 1, dtype=float)).clip(max=end)


def _snapshot_times(snapshots: ArrayLike, end: float) -> Floats:
    times = np.atleast_1d(checks.real_array("snapshots", snapshots))
    if times.ndim > 1:
        raise InputError("snapshots must be a list of times")
    _require_count("snapshots", times.size, _MOST_SNAPSHOTS, "record a history with receivers instead")
    if (outside := ~((times >= 0) & (times <= end * (1 + 1e-12)))).any():
        raise InputError(f"the snapshot at {times[outside][0]:g} is outside the run, from 0 to end = {end:g}")
    return np.unique(times)
