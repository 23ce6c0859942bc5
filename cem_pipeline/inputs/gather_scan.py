"""Reading the headers of SEG-Y and SU files, one file after another, into gathers."""

import glob
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from cem_pipeline.inputs import trace_headers
from cem_pipeline.inputs.trace_choice import holding, is_of_one_kind, is_recording, kinds_of
from cem_pipeline.inputs.trace_files import Headers, TraceFile, open_traces
from cem_pipeline.inputs.trace_gathers import NEAR, TRACE, TraceGathers, Traces, split_into_gathers, without_spare_dead
from cem_pipeline.inputs.trace_geometry import WITHOUT_COORDINATES, Geometry
from cem_pipeline.model.grid import Grid, survey_axes
from cem_pipeline.support.arrays import Mask
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.support.limits import require_memory

_TRACE_COPIES = 4  # that sorting the traces into gathers makes


def matching_files(pattern: Path) -> list[Path]:
    """Return the one file, or those that a * in its name matches, with shot_2 before shot_10."""
    if pattern.exists() or "*" not in pattern.name:
        return [pattern]
    name = "*".join(map(glob.escape, re.split(r"\*+", pattern.name)))
    paths = [path for path in pattern.parent.glob(name) if not path.name.startswith(".")]
    if not paths:
        raise InputError(f"no file matches {pattern}")
    return sorted(paths, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name))


class Scan:
    """The traces of some files, and the doubts about them. A doubt is given once, with its first file."""

    def __init__(self, name: str, grid: Grid, geometry: Geometry, pairing: str) -> None:
        self.name = name
        self.axes = [survey_axes(grid.dims).index(axis) for axis in grid.dims]
        self._grid = grid
        self._geometry = geometry
        self._pairing = pairing
        self._files: list[TraceFile] = []
        self._traces: list[Traces] = []
        self._count = 0
        self._intervals: dict[float, Path] = {}  # in microseconds
        self._other_kinds = ""
        self._has_components = False
        self._doubts: dict[str, Path] = {}
        self._hints: dict[str, Path] = {}

    def add_positions(self, path: Path, quantities: Sequence[str]) -> None:
        """Add the traces of the quantities, or all recordings if the file has none of those."""
        file = open_traces(path)
        headers = file.headers()
        units = trace_headers.stated_units(file, headers)
        is_live = np.zeros(len(headers), bool)
        for quantity in quantities:
            is_live |= holding(quantity, self._grid.dims, headers["kind"], units)
        is_live = is_live if is_live.any() else is_recording(headers["kind"])
        if is_live.any():
            self._add(file, headers, is_live, is_live)

    def add_samples(self, path: Path, quantity: str, interval: float | None, is_named: bool, is_alone: bool) -> None:
        """Add the traces of a quantity, and the dead ones. `is_named` says that the user gave this file for it."""
        file = open_traces(path)
        headers = file.headers()
        kinds = headers["kind"]
        units = trace_headers.stated_units(file, headers)
        is_live = holding(quantity, self._grid.dims, kinds, units)
        if is_named and is_of_one_kind(kinds):
            is_live = is_recording(kinds)
        elif quantity != "pressure" and np.isin(kinds[is_live], trace_headers.UNSPECIFIED).any():
            unsure = "its traces do not say which component they are (bytes 29–30)"
            if not is_alone:
                raise InputError(f"{path}: {unsure}; name the file of each, as in {_naming(quantity)}")
            _note(self._doubts, [f"{unsure}, and are taken for {quantity}; confirm it by {_naming(quantity)}"], path)
        is_dead = np.isin(kinds, trace_headers.DEAD)
        if not is_live.any() and not is_dead.all():
            self._other_kinds = trace_headers.describe_kinds(kinds, units)
            return
        self._has_components |= not is_of_one_kind(kinds)
        traces = self._add(file, headers, is_live, is_live | is_dead)
        if is_live.any():
            live = headers[is_live]
            sign = trace_headers.polarity(file, kinds_of(quantity, self._grid.dims))
            traces["factor"][~traces["is_dead"]] = sign * trace_headers.sample_factors(file, live)
            self._intervals.setdefault(interval * 1e6 if interval else trace_headers.sample_interval(file, live), path)
            _note(self._doubts, trace_headers.unapplied(file, live), path)

    def live_gathers(self) -> list[Traces]:
        if not self._traces:
            raise InputError(f"all the traces of {self.name} are dead or auxiliary (bytes 29–30)")
        traces = np.concatenate(self._traces)
        if not (traces["source"].any() or traces["receiver"].any()):
            raise InputError(f"the headers of {self.name} hold no positions; give them in another way")
        return split_into_gathers(traces, by_file=False)

    def gathers(self, quantity: str) -> TraceGathers:
        if not self._intervals:
            found = f"the codes {self._other_kinds}" if self._other_kinds else "only the codes of dead traces"
            raise InputError(
                f"the traces of {self.name} are not {quantity}: bytes 29–30 have {found}. "
                f"If those are wrong, state the quantity, as in {_naming(quantity)}"
            )
        if len(self._intervals) > 1:
            listed = " and ".join(f"{path.name} has {interval:g} µs" for interval, path in self._intervals.items())
            raise InputError(f"the files {self.name} differ in their sample intervals: {listed}; resample them to one")
        traces = np.concatenate(self._traces)
        gathers = split_into_gathers(traces, by_file=self._pairing != "position")
        if self._has_components or self._pairing != "order":
            gathers = list(map(without_spare_dead, gathers))
        samples = min(file.samples for file in self._files)
        times = traces["start"][~traces["is_dead"]].min() + np.arange(samples) * next(iter(self._intervals)) / 1e6
        return TraceGathers(dict(enumerate(self._files)), gathers, self.axes, times)

    def warn(self, with_hints: bool) -> None:
        """Hints are for positions that no survey will be matched against."""
        for doubt, path in (self._doubts | self._hints if with_hints else self._doubts).items():
            warnings.warn(f"{path}: {doubt}", AccuracyWarning, stacklevel=4)

    @property
    def advice(self) -> str:
        """Sentences to follow a message about positions that do not fit."""
        return "".join(f". In {path.name}, {hint}" for hint, path in self._hints.items())

    def _add(self, file: TraceFile, headers: Headers, is_live: Mask, is_kept: Mask) -> Traces:
        kept = headers[is_kept]
        self._count += len(kept)
        require_memory(f"reading the trace headers of {self.name}", _TRACE_COPIES * TRACE.itemsize * self._count)
        traces = np.zeros(len(kept), TRACE)
        traces["file"] = len(self._files)
        traces["number"] = np.flatnonzero(is_kept)
        traces["record"] = kept["record"]
        traces["source"], traces["receiver"] = self._geometry.positions(file, kept)
        traces["offset"] = self._geometry.unit(file) * kept["offset"]
        traces["start"] = trace_headers.start_times(file, kept)
        traces["is_dead"] = ~is_live[is_kept]
        traces["is_muted"] = (kept["mute_start"] != 0) | (kept["mute_end"] != 0)
        if self._pairing == "position" and is_live.any():
            live = headers[is_live]
            self._geometry.require_coordinates(file, live)
            _note(
                self._doubts, [*self._geometry.doubts(live), *self._off_the_grid(traces[~traces["is_dead"]])], file.path
            )
            _note(self._hints, self._geometry.hints(live), file.path)
        self._files.append(file)
        self._traces.append(traces)
        return traces

    def _off_the_grid(self, traces: Traces) -> list[str]:
        """Question coordinates along an axis that the grid lacks, since they are dropped."""
        lacking = [axis for axis in range(3) if axis not in self.axes]
        paths = traces["receiver"] - traces["source"]
        shortening = np.linalg.norm(paths, axis=1) - np.linalg.norm(paths[:, self.axes], axis=1)
        first = self._traces[0] if self._traces else traces
        wandering = np.abs(traces["source"] - first["source"][0])[:, lacking].max(initial=0.0)
        cell = min(self._grid.spacing)
        if any("one line" in doubt for doubt in self._doubts) or (
            shortening.max() <= NEAR * cell and wandering <= cell
        ):
            return []
        names = ("x", "y", "depth")
        along = names[min(self.axes)]
        spread = max(wandering, np.abs(paths[:, lacking]).max())
        return [
            f"its sources and receivers are not on one line along {along}, but up to {spread:g} apart in "
            f"{' or '.join(names[axis] for axis in lacking)}, which the grid lacks. That is dropped, which shortens "
            f"their distances by up to {shortening.max():.3g}. For a straight line in another direction, "
            f"{WITHOUT_COORDINATES}"
        ]


def _note(notes: dict[str, Path], found: Iterable[str], path: Path) -> None:
    for note in found:
        notes.setdefault(note, path)


def _naming(quantity: str) -> str:
    return f'file = {{ {quantity} = "..." }}'
