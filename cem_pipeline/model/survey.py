"""A survey: the shots of one run, and what is recorded of them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.positions import points_inside
from cem_pipeline.model.shot import Receivers, Shot, single_shots
from cem_pipeline.model.wavelets import TOP_OVER_PEAK, Wavelet
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

_SAMPLES_PER_TOP_PERIOD = 8
_DEFAULT_INTERVALS = 400
_MOST_SAMPLES = 10**7


@dataclass(frozen=True, eq=False)
class Recording:
    end: float
    snapshots: Floats
    receivers: Receivers | None
    trace_times: Floats  # evenly spaced from zero; empty without receivers

    @property
    def receiver_count(self) -> int:
        return 0 if self.receivers is None else len(self.receivers)


@dataclass(frozen=True, eq=False)
class Survey:
    shots: list[Shot]  # each with a single position
    recording: Recording


def make_survey(
    grid: Grid,
    shots: Shot | Iterable[Shot],
    receivers: Receivers | None,
    end: float,
    snapshots: ArrayLike | None,
    trace_interval: float | None,
) -> Survey:
    """Check everything against the grid, and fill in the defaults."""
    given = list(shots) if isinstance(shots, Iterable) else [shots]
    if not given or not all(isinstance(shot, Shot) for shot in given):
        raise InputError("shots must be a Shot or a list of at least one")
    singles = []
    for number, shot in enumerate(given):
        try:
            singles += single_shots(shot, grid)
        except InputError as error:
            raise InputError(f"shots[{number}]: {error}") from None
    end = checks.positive("end", end)
    trace_times: Floats = np.empty(0)
    if receivers is not None:
        if not isinstance(receivers, Receivers):
            raise InputError("receivers must be a Receivers, such as Receivers({'x': [0.1, 0.2], 'y': 0.5})")
        points_inside("a receiver", receivers.at, grid)
        interval = _default_interval(given, end) if trace_interval is None else trace_interval
        trace_times = _trace_times(end, checks.positive("trace_interval", interval))
    times = _snapshot_times(([] if receivers else [end]) if snapshots is None else snapshots, end)
    if not times.size and receivers is None:
        raise InputError("nothing would be recorded: give snapshots or receivers")
    return Survey(singles, Recording(end, times, receivers, trace_times))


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


def _default_interval(shots: list[Shot], end: float) -> float:
    """A round interval that samples the wavelets well, shortened if need be to divide the run."""
    band = frequency_band(shots)
    longest = min(end / _DEFAULT_INTERVALS, 1 / (_SAMPLES_PER_TOP_PERIOD * band.top) if band else math.inf)
    decade = 10.0 ** math.floor(math.log10(longest) + 1e-9)
    rounded = max(factor * decade for factor in (1, 2, 4, 5) if factor * decade <= longest * (1 + 1e-8))
    return end / math.ceil(end / rounded - 1e-9)


def _trace_times(end: float, interval: float) -> Floats:
    intervals = end / interval * (1 + 1e-12)
    if not 1 <= intervals <= _MOST_SAMPLES:
        raise InputError(f"trace_interval = {interval:g} must lie between end/{_MOST_SAMPLES:.0e} and end = {end:g}")
    return (interval * np.arange(int(intervals) + 1, dtype=float)).clip(max=end)


def _snapshot_times(snapshots: ArrayLike, end: float) -> Floats:
    times = np.atleast_1d(checks.real_array("snapshots", snapshots))
    if times.ndim > 1:
        raise InputError("snapshots must be a list of times")
    if (outside := ~((times >= 0) & (times <= end * (1 + 1e-12)))).any():
        raise InputError(f"the snapshot at {times[outside][0]:g} is outside the run, from 0 to end = {end:g}")
    return np.unique(times)
