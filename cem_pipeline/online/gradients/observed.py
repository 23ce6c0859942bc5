"""Observed gathers, matched to a survey by position and resampled to its times."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Protocol, Self

import numpy as np
import xarray as xr

from cem_pipeline.inputs.gathers import SegyGathers
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.positions import describe_point
from cem_pipeline.model.receivers import receiver_points
from cem_pipeline.model.shot import source_position
from cem_pipeline.model.survey import Survey, frequency_band
from cem_pipeline.results.layout import require_variables, result_axes
from cem_pipeline.results.opening import ResultLike, as_dataset, reading_chunks
from cem_pipeline.support.arrays import Floats, Ints, Mask
from cem_pipeline.support.errors import InputError

_NEAR = 0.06  # in cells. SEG-Y rounds its coordinates
_SAME = 1e-6
_AT_ONCE = 32


class Gathers(Protocol):
    @property
    def times(self) -> Floats: ...

    @property
    def sources(self) -> Floats:
        """The sources' positions, as (gather, axis)."""

    def receivers(self, gather: int) -> Floats: ...

    def read(self, gather: int) -> Floats:
        """As (receiver, time), with a further first axis if there are several quantities."""

    def only(self, gathers: Ints) -> Self:
        """Just these gathers, renumbered, and small enough to send to a worker."""


@dataclass(frozen=True)
class Observed:
    gathers: Gathers
    numbers: Ints  # the gather of each shot
    rows: Ints  # its trace for each receiver, as (shot, receiver); −1 outside the domain

    def of_shots(self, shots: list[int]) -> "Observed":
        return Observed(self.gathers.only(self.numbers[shots]), np.arange(len(shots)), self.rows[shots])

    def stated(self, shot: int) -> Floats:
        """A shot's traces at the data's own times, by quantity and then by receiver."""
        traces = self.gathers.read(self.numbers[shot])[..., self.rows[shot], :]
        return np.where(self.rows[shot, :, None] < 0, np.nan, traces).reshape(-1, traces.shape[-1])

    def gather(self, shot: int, times: Floats) -> Floats:
        from scipy.interpolate import make_interp_spline  # which is slow to import

        traces = self.stated(shot)
        theirs = self.gathers.times
        if len(theirs) >= len(times) and np.allclose(theirs[: len(times)], times, rtol=1e-9, atol=0):
            return traces[:, : len(times)]
        if np.isinf(traces).any():
            raise InputError("the observed data holds an infinite value")
        values = make_interp_spline(theirs, np.nan_to_num(traces), min(5, len(theirs) - 1), axis=1)(times)
        gaps = make_interp_spline(theirs, np.isnan(traces), 1, axis=1)(times) > 1e-6
        return np.where(gaps | (times < theirs[0] - 1e-6 * times[1]), np.nan, values)


def open_gathers(source: ResultLike, grid: Grid, names: Sequence[str]) -> Gathers:
    """`names` are the variables of a result that hold the quantities wanted."""
    if isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith((".sgy", ".segy")):
        if len(names) > 1:
            raise InputError("SEG-Y gathers hold one component of the velocity; name that one in the receivers' record")
        return SegyGathers.of(Path(source), grid.dims)
    gathers = _ResultGathers(source, grid.dims, tuple(names), slice(None))
    require_variables(gathers.dataset, "the observed data", *names, "trace_time")
    axes = result_axes(gathers.dataset)
    if set(axes) != set(grid.dims):
        raise InputError(f"the observed data has the axes {axes}, but the medium has {grid.dims}")
    return gathers


def match(gathers: Gathers, survey: Survey, grid: Grid) -> Observed:
    """Data beyond the survey's shots, receivers and times is not used. Shots at one place are paired in order."""
    from scipy.spatial import KDTree

    _check_times(gathers.times, survey)
    receivers = survey.recording.receivers
    assert receivers is not None
    cell = np.array(grid.spacing)
    nowhere = np.array(grid.origin) - 10 * np.array(grid.extent)  # stands for the position of a field
    sources = KDTree(np.where(np.isnan(gathers.sources), nowhere, gathers.sources) / cell)
    # Each place goes by the first of its gathers.
    held: dict[int, int] = {}
    used = Counter[int]()
    numbers = np.empty(len(survey.shots), int)
    rows = np.empty((len(survey.shots), len(receivers)), np.int32)
    for number, shot in enumerate(survey.shots):
        position = source_position(shot, grid)
        place = np.where(np.isnan(position), nowhere, position) / cell
        distance, nearest = sources.query(place)
        missing = f"the observed data has no source for shot {number}, at {describe_point(position, grid)}"
        if distance > _NEAR:
            raise InputError(f"{missing}; the nearest is at {describe_point(gathers.sources[nearest], grid)}")
        found = sorted(sources.query_ball_point(place, distance + _SAME))
        if used[found[0]] == len(found):
            raise InputError(f"{missing}; those there serve earlier shots")
        numbers[number] = gather = found[used[found[0]]]
        used[found[0]] += 1
        held[found[0]] = len(found)
        rows[number] = _rows(gathers.receivers(gather), *receiver_points(receivers, shot, grid), grid, number)
    for first, count in held.items():
        if count > used[first]:
            raise InputError(
                f"the observed data has {count} gathers with their source at "
                f"{describe_point(gathers.sources[first], grid)}, and the survey {used[first]}, "
                "so they cannot be paired; select those of its shots, in their order"
            )
    return Observed(gathers, numbers, rows)


def _rows(theirs: Floats, points: Floats, inside: Mask, grid: Grid, shot: int) -> Ints:
    from scipy.spatial import KDTree

    theirs = np.nan_to_num(theirs, nan=1e100)
    cell = np.array(grid.spacing)
    distances, nearby = KDTree(theirs / cell).query(points / cell, 2)
    if (
        theirs.shape == points.shape
        and (np.linalg.norm((theirs - points) / cell, axis=1) <= distances[:, 0] + _SAME).all()
    ):
        nearby[:, 0] = np.arange(len(points))  # it is the same line, so twins pair in order
        distances[:, 1] = np.inf
    lacking = np.flatnonzero(inside & (distances[:, 0] > _NEAR))
    if lacking.size:
        raise InputError(
            f"the observed data of shot {shot} lacks {len(lacking)} of its {inside.sum()} receivers, such as that at "
            f"{describe_point(points[lacking[0]], grid)}; "
            f"the nearest is at {describe_point(theirs[nearby[lacking[0], 0]], grid)}"
        )
    twins = np.flatnonzero(inside & (distances[:, 1] <= distances[:, 0] + _SAME))
    if twins.size:
        raise InputError(
            f"the observed data of shot {shot} has several traces at {describe_point(points[twins[0]], grid)}; keep one"
        )
    return np.where(inside, nearby[:, 0], -1)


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


@dataclass(frozen=True)
class _ResultGathers:
    source: ResultLike
    dims: tuple[str, ...]
    names: tuple[str, ...]
    shots: Ints | slice

    def __getstate__(self) -> dict[str, object]:
        """A worker opens the path itself."""
        return {"source": self.source, "dims": self.dims, "names": self.names, "shots": self.shots}

    @cached_property
    def dataset(self) -> xr.Dataset:
        dataset = as_dataset(self.source)
        if "receiver" not in dataset.dims and self.names[0] in dataset:  # one was selected
            names = [name for name in map(str, dataset.variables) if name.startswith(("traces", "receiver_"))]
            dataset = dataset.drop_vars("receiver", errors="ignore")
            lined = {name: dataset.reset_coords()[name].expand_dims("receiver") for name in names}
            dataset = as_dataset(dataset.assign(lined))
        return dataset.isel(shot=self.shots, missing_dims="ignore")

    @property
    def times(self) -> Floats:
        return np.asarray(self.dataset.trace_time, float)

    @cached_property
    def sources(self) -> Floats:
        columns = [self.dataset[f"source_{axis}"].broadcast_like(self.dataset.shot) for axis in self.dims]
        return np.stack(columns, axis=1)

    def receivers(self, gather: int) -> Floats:
        return np.stack([self._of_gather(f"receiver_{axis}", gather) for axis in self.dims], axis=1)

    def read(self, gather: int) -> Floats:
        return np.array([self._of_gather(name, gather) for name in self.names])

    def only(self, gathers: Ints) -> "_ResultGathers":
        if not isinstance(self.source, xr.Dataset):
            return replace(self, shots=gathers if isinstance(self.shots, slice) else self.shots[gathers])
        return replace(self, source=self.dataset[list(self.names)].isel(shot=gathers))

    def _of_gather(self, name: str, gather: int) -> Floats:
        if "shot" not in self.dataset[name].dims:
            return np.asarray(self._latest(name, 0))
        first = gather - gather % _AT_ONCE
        return np.asarray(self._latest(name, first)[gather - first])

    @cached_property
    def _latest(self) -> Callable[[str, int], Floats]:
        """Some gathers are read at a time and kept, or each chunk would be decoded again and again."""
        return lru_cache(len(self.names) + len(self.dims))(self._read_from)

    @reading_chunks()
    def _read_from(self, name: str, first: int) -> Floats:
        some = self.dataset[name].variable.isel(shot=slice(first, first + _AT_ONCE), missing_dims="ignore")
        return np.asarray(some.compute(scheduler="synchronous"), float)
