"""Observed gathers, paired with a survey and resampled to its times."""

import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from cem_pipeline.inputs.gathers import GatherFiles
from cem_pipeline.inputs.trace_files import trace_format
from cem_pipeline.inputs.trace_gathers import TraceGathers
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.survey import Survey, frequency_band
from cem_pipeline.online.gradients.pairing import pair_result, pair_traces
from cem_pipeline.online.gradients.result_gathers import ResultGathers
from cem_pipeline.results.files import is_netcdf
from cem_pipeline.results.layout import require_variables, result_axes
from cem_pipeline.results.opening import ResultLike
from cem_pipeline.support.arrays import Floats, Ints
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.support.location import Location

Data: TypeAlias = ResultLike | GatherFiles

_OPTION = re.compile(r"set (interval|datum)|with scale|(depths|scale|pairing|file) = ")
_FORMATS = "SEG-Y (.sgy, .segy or .seg), Seismic Unix (.su), or a result of cem-pipeline (.zarr or .nc)"
_SAMPLES_AT_ONCE = 2**19  # that are resampled, since a spline makes many copies


@dataclass(frozen=True)
class _Paired:
    """The data of one quantity."""

    gathers: TraceGathers | ResultGathers
    numbers: Ints  # the gather of each shot
    rows: Ints  # its trace for each receiver, as (shot, receiver); −1 if it has none, or outside the domain

    def of_shots(self, shots: list[int]) -> "_Paired":
        return _Paired(self.gathers.only(self.numbers[shots]), np.arange(len(shots)), self.rows[shots])

    def stated(self, shot: int) -> Floats:
        """A shot's traces at the data's own times."""
        rows = self.rows[shot]
        traces = np.full((len(rows), len(self.gathers.times)), np.nan)
        traces[rows >= 0] = self.gathers.read(self.numbers[shot], rows[rows >= 0])
        return traces

    def delays(self, shot: int) -> Floats:
        """How much later than the data's first time each trace starts."""
        rows = self.rows[shot]
        return np.where(rows < 0, 0.0, self.gathers.delays(self.numbers[shot], rows))

    def gather(self, shot: int, times: Floats) -> Floats:
        stated = self.stated(shot)
        delays = self.delays(shot)
        traces = np.empty((len(stated), len(times)))
        for delay in np.unique(delays):
            rows = np.flatnonzero(delays == delay)
            for some in np.array_split(rows, min(len(rows), 1 + stated[0].size * len(rows) // _SAMPLES_AT_ONCE)):
                traces[some] = _resampled(stated[some], self.gathers.times + delay, times)
        return traces


@dataclass(frozen=True)
class Observed:
    parts: list[_Paired]  # one for each recorded quantity

    @property
    def times(self) -> Floats:
        return self.parts[0].gathers.times

    @property
    def nbytes(self) -> int:
        """The size of the pairing. The samples stay in their files."""
        return sum(part.rows.nbytes for part in self.parts)

    def of_shots(self, shots: list[int]) -> "Observed":
        return Observed([part.of_shots(shots) for part in self.parts])

    def gather(self, shot: int, times: Floats) -> Floats:
        """A shot's traces at those times, by quantity and then by receiver."""
        return np.concatenate([part.gather(shot, times) for part in self.parts])

    def content(self, shot: int) -> Iterator[Floats]:
        """All that a shot's data consists of, apart from `times`."""
        for part in self.parts:
            yield part.stated(shot)
            delays = part.delays(shot)
            if delays.any() or not np.array_equal(part.gathers.times, self.times):
                yield np.append(delays, part.gathers.times)


def open_observed(data: Data, survey: Survey, grid: Grid) -> Observed:
    """Data beyond the survey's shots, receivers and times is not used."""
    source = _at_path(os.fspath(data)) if isinstance(data, str | os.PathLike) else data
    recording = survey.recording
    if not isinstance(source, GatherFiles):
        return Observed([_of_result(source, name, survey, grid) for name in recording.trace_names])
    try:
        return Observed([_of_files(source, quantity, survey, grid) for quantity in recording.quantities])
    except InputError as error:
        if source is data or not _OPTION.search(str(error)):
            raise
        raise InputError(f"{error}. Such options are those of GatherFiles, which can stand for the path") from None


def _at_path(path: str) -> Data:
    location = Location.of(path)
    if not location.is_local:
        if trace_format(path):
            raise InputError(f"SEG-Y and Seismic Unix files must be on a disk; copy {location} to one")
        return location.url
    if trace_format(path):
        return GatherFiles(path.removeprefix("file://"))
    is_pattern = "*" in location.path.name and not location.path.exists()
    if is_pattern or (location.is_file() and not is_netcdf(location)):
        raise InputError(f"the format of {location} is not one of observed data, which are {_FORMATS}")
    return location.url


def _of_files(files: GatherFiles, quantity: str, survey: Survey, grid: Grid) -> _Paired:
    gathers, advice = files._gathers(grid, quantity, is_alone=len(survey.recording.quantities) == 1)
    _check_times(gathers.times, survey)
    try:
        paired = _Paired(gathers, *pair_traces(gathers, survey, grid, files._pairing, files._geometry))
    except InputError as error:
        raise InputError(f"{error}{advice}") from None
    _warn_of_silent_traces(paired, files)
    return paired


def _of_result(result: ResultLike, name: str, survey: Survey, grid: Grid) -> _Paired:
    gathers = ResultGathers(result, grid.dims, name, slice(None))
    require_variables(gathers.dataset, "the observed data", name, "trace_time")
    axes = result_axes(gathers.dataset)
    if set(axes) != set(grid.dims):
        raise InputError(f"the observed data has the axes {axes}, but the medium has {grid.dims}")
    _check_times(gathers.times, survey)
    return _Paired(gathers, *pair_result(gathers, survey, grid))


def _warn_of_silent_traces(paired: _Paired, files: GatherFiles) -> None:
    """A channel that failed is often not marked. A synthetic trace may truly be zero, so such traces are kept."""
    silent = [np.flatnonzero(~paired.stated(shot).any(axis=1)) for shot in range(len(paired.rows))]
    shot = next((shot for shot, receivers in enumerate(silent) if receivers.size), None)
    if shot is not None:
        message = (
            f"{files._name} has live traces that are all zero ({sum(map(len, silent))} of them), such as that of shot "
            f"{shot} and receiver {silent[shot][0]}. They are fitted as data; to leave them out, mark them dead with "
            "the code 2 in bytes 29–30"
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)


def _resampled(traces: Floats, theirs: Floats, times: Floats) -> Floats:
    from scipy.interpolate import make_interp_spline  # which is slow to import

    if len(theirs) >= len(times) and np.allclose(theirs[: len(times)], times, rtol=1e-9, atol=0):
        return traces[:, : len(times)]
    if np.isinf(traces).any():
        raise InputError("the observed data holds an infinite value")
    values = make_interp_spline(theirs, np.nan_to_num(traces), min(5, len(theirs) - 1), axis=1)(times)
    gaps = make_interp_spline(theirs, np.isnan(traces), 1, axis=1)(times) > 1e-6
    return np.where(gaps | (times < theirs[0] - 1e-6 * times[1]), np.nan, values)


def _check_times(theirs: Floats, survey: Survey) -> None:
    ours = survey.recording.trace_times
    band = frequency_band(survey.shots)
    if len(theirs) < 2 or (np.diff(theirs) <= 0).any():
        raise InputError("the observed data needs two or more times, in ascending order")
    if theirs[-1] < ours[-1] - 1e-3 * ours[1] or theirs[0] >= ours[-1]:
        raise InputError(
            f"the observed data runs from time {theirs[0]:g} to {theirs[-1]:g}, but the survey from 0 to {ours[-1]:g}; "
            "shorten end"
        )
    interval = np.diff(theirs).max()
    is_sampled = np.abs(theirs[np.searchsorted(theirs[:-1], ours - 1e-6 * ours[1])] - ours).max() <= 1e-6 * ours[1]
    if band and interval > 0.5 / band.top and not is_sampled:
        raise InputError(
            f"the observed data is sampled at {interval:g}, too coarsely to resample a wavelet that reaches frequency "
            f"{band.top:.3g}; set trace_interval = {interval:g}, so that the survey has the same times"
        )
