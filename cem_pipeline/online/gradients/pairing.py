"""Which gather of the observed data belongs to each shot, and which of its traces to each receiver."""

import warnings
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cem_pipeline.inputs.trace_gathers import NEAR, TraceGathers
from cem_pipeline.inputs.trace_geometry import Geometry
from cem_pipeline.model.grid import Grid, survey_axes
from cem_pipeline.model.positions import describe_point
from cem_pipeline.model.receivers import receiver_points
from cem_pipeline.model.shot import source_position
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.gradients.result_gathers import ResultGathers
from cem_pipeline.support.arrays import Floats, Ints, Mask
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.support.progress import log

_SAME = 1e-6  # in cells
_ROUNDED_OFFSET = 0.51  # an offset is a whole number of the file's unit


class _Line(NamedTuple):
    """One shot's receivers, and the gather that is theirs."""

    shot: int
    gather: int
    points: Floats
    inside: Mask
    source: Floats


def pair_result(gathers: ResultGathers, survey: Survey, grid: Grid) -> tuple[Ints, Ints]:
    """Return each shot's gather, and as (shot, receiver) each receiver's trace in that, or −1."""
    weights = 1 / np.array(grid.spacing)
    numbers = _gathers_by_position(gathers.sources, survey, grid, weights)

    def find(line: _Line) -> Ints:
        return _rows_by_position(gathers.receivers(line.gather), line, grid, weights, lambda _: np.False_)

    return numbers, _rows(survey, grid, numbers, find)


def pair_traces(
    gathers: TraceGathers, survey: Survey, grid: Grid, pairing: str, geometry: Geometry
) -> tuple[Ints, Ints]:
    """Likewise for files. A gather may lack receivers that others have, as in a rolling spread."""
    if pairing == "position":
        weights = 1 / np.array(grid.spacing)
        if geometry.depths == "none":
            weights *= np.array(grid.dims) != survey_axes(grid.dims)[2]
        numbers = _gathers_by_position(gathers.sources, survey, grid, weights)
        return numbers, _rows(survey, grid, numbers, _by_position(gathers, survey, grid, weights))
    if len(gathers.gathers) != len(survey.shots):
        raise InputError(
            f"the observed data has {len(gathers.gathers)} gathers, and the survey {len(survey.shots)} shots, so they "
            "cannot be paired in order. A gather is the traces of one file with one record number (bytes 9–12)"
        )
    numbers = np.arange(len(survey.shots))
    tolerance = _ROUNDED_OFFSET * max(map(geometry.unit, gathers.files.values())) + NEAR * min(grid.spacing)
    offsets = _Offsets(gathers, grid, tolerance)
    return numbers, _rows(survey, grid, numbers, offsets.rows if pairing == "offset" else offsets.rows_in_order)


def _rows(survey: Survey, grid: Grid, numbers: Ints, find: Callable[[_Line], Ints]) -> Ints:
    receivers = survey.recording.receivers
    assert receivers is not None
    rows = np.empty((len(survey.shots), len(receivers)), np.int32)
    lacking = 0
    for number, shot in enumerate(survey.shots):
        points, inside = receiver_points(receivers, shot, grid)
        found = find(_Line(number, numbers[number], points, inside, np.array(source_position(shot, grid))))
        rows[number] = np.where(inside, found, -1)
        lacking += int(np.count_nonzero(inside & (found < 0)))
    if lacking:
        log.info("%d of the survey's %d traces were not recorded, and are left out", lacking, rows.size)
    return rows


def _gathers_by_position(theirs: Floats, survey: Survey, grid: Grid, weights: Floats) -> Ints:
    """Shots at one place are paired in order."""
    nowhere = np.array(grid.origin) - 10 * np.array(grid.extent)  # stands for the position of a field
    sources = _tree(np.where(np.isnan(theirs), nowhere, theirs) * weights)
    # Each place goes by the first of its gathers.
    held: dict[int, int] = {}
    used = Counter[int]()
    numbers = np.empty(len(survey.shots), int)
    for number, shot in enumerate(survey.shots):
        position = source_position(shot, grid)
        place = np.where(np.isnan(position), nowhere, position) * weights
        distance, nearest = sources.query(place)
        missing = f"the observed data has no source for shot {number}, at {describe_point(position, grid)}"
        if distance > NEAR:
            raise InputError(f"{missing}; the nearest is at {describe_point(theirs[nearest], grid)}")
        found = sorted(sources.query_ball_point(place, distance + _SAME))
        if used[found[0]] == len(found):
            raise InputError(f"{missing}; those there serve earlier shots")
        numbers[number] = found[used[found[0]]]
        used[found[0]] += 1
        held[found[0]] = len(found)
    for first, count in held.items():
        if count > used[first]:
            raise InputError(
                f"the observed data has {count} gathers with their source at {describe_point(theirs[first], grid)}, "
                f"and the survey {used[first]}, so they cannot be paired; select those of its shots, in their order"
            )
    return numbers


def _by_position(gathers: TraceGathers, survey: Survey, grid: Grid, weights: Floats) -> Callable[[_Line], Ints]:
    follows = bool(survey.recording.receivers and survey.recording.receivers.follow)

    @cache
    def spread() -> Any:
        lines = [gathers.receivers(number) - follows * source for number, source in enumerate(gathers.sources)]
        return _tree(np.unique(np.concatenate(lines), axis=0) * weights)

    def find(line: _Line) -> Ints:
        def is_in_spread(points: Floats) -> Mask:
            return np.asarray(spread().query((points - line.source if follows else points) * weights)[0] <= NEAR)

        return _rows_by_position(gathers.receivers(line.gather), line, grid, weights, is_in_spread)

    return find


def _rows_by_position(
    theirs: Floats, line: _Line, grid: Grid, weights: Floats, may_lack: Callable[[Floats], Mask | np.bool_]
) -> Ints:
    theirs = np.nan_to_num(theirs, nan=1e100)
    points = line.points
    distances, nearby = _tree(theirs * weights).query(points * weights, 2)
    is_twin = distances[:, 1] <= distances[:, 0] + _SAME
    rows: Ints = nearby[:, 0]
    if theirs.shape == points.shape:
        in_order = np.linalg.norm((theirs - points) * weights, axis=1)
        if (in_order <= distances[:, 0] + _SAME).all():  # it is the same line, so twins pair in order
            rows = np.arange(len(points))
            is_twin[:] = False
    is_found = line.inside & (distances[:, 0] <= NEAR)
    lacking = np.flatnonzero(line.inside & ~is_found)
    if lacking.size and not may_lack(points[lacking]).all():
        first = lacking[np.argmin(may_lack(points[lacking]))]
        raise InputError(
            f"the observed data of shot {line.shot} lacks {len(lacking)} of its {line.inside.sum()} receivers, such as "
            f"that at {describe_point(points[first], grid)}; "
            f"the nearest is at {describe_point(theirs[rows[first]], grid)}"
        )
    twins = points[is_found & is_twin]
    if twins.size:
        where = describe_point(twins[0], grid)
        raise InputError(f"the observed data of shot {line.shot} has several traces at {where}; keep one")
    if not weights.all():
        _require_own_traces(rows[is_found], line, "their depths")
    return np.where(is_found, rows, -1)


class _Offsets:
    """Pairs the traces of gathers without coordinates.

    Offsets of both signs count along x. Those of one sign are distances, since their sign depends on how the line ran.
    """

    def __init__(self, gathers: TraceGathers, grid: Grid, tolerance: float) -> None:
        self._gathers = gathers
        self._grid = grid
        self._tolerance = tolerance
        axes = survey_axes(grid.dims)
        self._horizontal = [grid.dims.index(axis) for axis in axes[:2] if axis]
        stated = np.unique(np.concatenate([gathers.offsets(number) for number in range(len(gathers.gathers))]))
        self._is_signed = bool(self._horizontal) and stated[0] < 0 < stated[-1]
        self._spread = _tree(self._as_compared(stated)[:, None])
        self._may_warn = bool(stated.any())

    def rows(self, line: _Line) -> Ints:
        ours = self._of_survey(line)
        theirs = self._as_compared(self._gathers.offsets(line.gather))
        distances, nearby = _tree(theirs[:, None]).query(ours[:, None], 2)
        is_unknown = line.inside & (self._spread.query(ours[:, None])[0] > self._tolerance)
        if is_unknown.any():
            raise InputError(
                f"the observed data of shot {line.shot} has no trace at the offset {ours[is_unknown][0]:g} "
                f"(bytes 37–40); the nearest is {theirs[nearby[is_unknown][0, 0]]:g}"
            )
        is_found = line.inside & (distances[:, 0] <= self._tolerance)
        is_twin = is_found & (distances[:, 1] <= self._tolerance)
        if is_twin.any():
            raise InputError(
                f"the observed data of shot {line.shot} has several traces at the offset {ours[is_twin][0]:g}; "
                'use pairing = "order"'
            )
        _require_own_traces(nearby[is_found, 0], line, "more than their offsets")
        return np.where(is_found, nearby[:, 0], -1)

    def rows_in_order(self, line: _Line) -> Ints:
        theirs = np.abs(self._gathers.offsets(line.gather))
        if len(theirs) != len(line.points):
            raise InputError(
                f"the observed data of shot {line.shot} has {len(theirs)} traces, and the survey {len(line.points)} "
                "receivers, so they cannot be paired in order"
            )
        ours = np.abs(self._of_survey(line))
        differing = np.flatnonzero((theirs != 0) & (np.abs(theirs - ours) > self._tolerance))
        if differing.size and self._may_warn:
            self._may_warn = False
            first = differing[0]
            message = (
                f"receiver {first} of shot {line.shot} has the offset {ours[first]:g}, but the trace that is paired "
                f"with it in order states {theirs[first]:g} (bytes 37–40)"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return np.arange(len(theirs))

    def _as_compared(self, offsets: Floats) -> Floats:
        return offsets if self._is_signed else np.abs(offsets)

    def _of_survey(self, line: _Line) -> Floats:
        """A source without a position counts as lying at its receivers."""
        paths = np.nan_to_num(line.points - line.source)[:, self._horizontal]
        distances: Floats = np.linalg.norm(paths, axis=1)
        return np.copysign(distances, paths[:, 0]) if self._is_signed else distances


def _require_own_traces(rows: Ints, line: _Line, difference: str) -> None:
    if len(np.unique(rows)) < len(rows):
        raise InputError(
            f"several receivers of shot {line.shot} would share one observed trace, since telling them apart takes "
            f'{difference}; use pairing = "order"'
        )


def _tree(points: Floats) -> Any:
    from scipy.spatial import KDTree  # which is slow to import

    return KDTree(points)
