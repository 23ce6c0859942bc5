"""The traces of SEG-Y and SU files as shot gathers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.trace_files import TraceFile
from cem_pipeline.support.arrays import Floats, Ints

NEAR = 0.06  # in cells: positions this close are the same, since SEG-Y rounds its coordinates

Traces: TypeAlias = NDArray[np.void]  # what the headers say of each trace, in the type `TRACE`
TRACE = np.dtype(
    [
        ("file", "i4"),
        ("number", "i8"),  # in its file
        ("record", "i4"),
        ("source", "f8", 3),  # x, y and depth
        ("receiver", "f8", 3),
        ("offset", "f8"),
        ("start", "f8"),  # the time of the first sample
        ("factor", "f8"),  # of the samples
        ("is_dead", "?"),
        ("is_muted", "?"),
    ]
)


@dataclass(frozen=True)
class TraceGathers:
    """The gathers of one quantity. Only their headers are in memory."""

    files: dict[int, TraceFile]
    gathers: Sequence[Traces]
    axes: list[int]  # which of x, y and depth each axis of the grid is
    times: Floats  # those of the traces that start first

    @property
    def sources(self) -> Floats:
        return np.array([traces["source"][0] for traces in self.gathers])[:, self.axes]

    def receivers(self, gather: int) -> Floats:
        return self.gathers[gather]["receiver"][:, self.axes]

    def offsets(self, gather: int) -> Floats:
        return self.gathers[gather]["offset"]

    def delays(self, gather: int, rows: Ints) -> Floats:
        traces = self.gathers[gather][rows]
        return np.where(traces["is_dead"], 0.0, traces["start"] - self.times[0])

    def read(self, gather: int, rows: Ints) -> Floats:
        """Return some traces of a gather as (trace, time). Dead traces and muted samples are NaN."""
        traces = self.gathers[gather][rows]
        values = np.full((len(traces), len(self.times)), np.nan)
        for file in np.unique(traces["file"]).tolist():
            is_read = (traces["file"] == file) & ~traces["is_dead"]
            if is_read.any():
                values[is_read] = self.files[file].read(traces["number"][is_read])[:, : len(self.times)]
        # Programs disagree on what the times of a mute mean, so its zeros are taken to mark it.
        values[traces["is_muted"][:, None] & (values == 0)] = np.nan
        values *= traces["factor"][:, None]
        return values

    def only(self, gathers: Ints) -> Self:
        kept = [self.gathers[number] for number in gathers]
        files = {file: self.files[file] for traces in kept for file in np.unique(traces["file"]).tolist()}
        return replace(self, files=files, gathers=kept)


def split_into_gathers(traces: Traces, by_file: bool) -> list[Traces]:
    """A gather is all the traces with one record number and one source, in whatever order they lie.

    The gathers are in the order of their files, then of their record numbers, and then of their first traces.
    """
    keys = np.column_stack([traces["file"] * by_file, traces["record"], traces["source"] + 0.0])
    _, firsts, gather_of_trace = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    gather_of_trace = gather_of_trace.ravel()
    ends = np.cumsum(np.bincount(gather_of_trace))
    gathers = np.split(traces[np.argsort(gather_of_trace, kind="stable")], ends[:-1])
    return [gathers[number] for number in np.lexsort([firsts, traces["record"][firsts], traces["file"][firsts]])]


def without_spare_dead(gather: Traces) -> Traces:
    """Keep a dead trace only where no other stands for its receiver, since its code does not tell its component."""
    if not gather["is_dead"].any():
        return gather
    live_first = np.argsort(gather["is_dead"], kind="stable")
    places = np.column_stack([gather["receiver"], gather["offset"]])[live_first] + 0.0
    is_kept = ~gather["is_dead"]
    is_kept[live_first[np.unique(places, axis=0, return_index=True)[1]]] = True
    return np.asarray(gather[is_kept])
