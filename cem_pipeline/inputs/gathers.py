"""Shot gathers in SEG-Y, with the geometry of their trace headers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cem_pipeline.inputs.readers.segy import open_segy
from cem_pipeline.model.grid import survey_axes
from cem_pipeline.support.arrays import Floats, Ints
from cem_pipeline.support.errors import InputError

# The bytes at which the fields of the binary header start.
_FILE_INTERVAL = 3217  # in µs
_MEASUREMENT_SYSTEM = 3255

# The bytes at which the fields of a trace header start.
_RECORD = 9
_TRACE_KIND = 29
_RECEIVER_ELEVATION = 41
_SURFACE_ELEVATION = 45  # at the source
_SOURCE_DEPTH = 49
_ELEVATION_SCALAR = 69
_COORDINATE_SCALAR = 71
_SOURCE_X = 73
_SOURCE_Y = 77
_RECEIVER_X = 81
_RECEIVER_Y = 85
_DELAY = 109  # in ms
_TRACE_INTERVAL = 117  # in µs

_DEAD = 2  # a kind of trace
_FEET = 2  # a measurement system
_METRES_PER_FOOT = 0.3048


class _Coordinate(NamedTuple):
    """Where a trace header stores a coordinate and its scalar."""

    byte: int
    scalar_byte: int
    sign: int = 1


# Each position lists x, y and depth.
_SOURCE = (
    _Coordinate(_SOURCE_X, _COORDINATE_SCALAR),
    _Coordinate(_SOURCE_Y, _COORDINATE_SCALAR),
    _Coordinate(_SOURCE_DEPTH, _ELEVATION_SCALAR),
)
_RECEIVER = (
    _Coordinate(_RECEIVER_X, _COORDINATE_SCALAR),
    _Coordinate(_RECEIVER_Y, _COORDINATE_SCALAR),
    _Coordinate(_RECEIVER_ELEVATION, _ELEVATION_SCALAR, sign=-1),
)


@dataclass(frozen=True)
class SegyGathers:
    path: Path
    dims: tuple[str, ...]
    times: Floats
    sources: Floats
    traces: Sequence[Ints]  # the numbers of each gather's traces

    @classmethod
    def of(cls, path: Path, dims: tuple[str, ...]) -> "SegyGathers":
        """A gather is all the traces with one record number and one source, in whatever order they lie."""
        with _opened(path) as file:
            interval = file.bin[_FILE_INTERVAL] or file.header[0][_TRACE_INTERVAL]
            delays = file.attributes(_DELAY)[:]
            sample_count = len(file.samples)
            records = file.attributes(_RECORD)[:]
            trace_keys = np.column_stack([records, _positions(file, slice(None), _SOURCE, dims)])
        if interval <= 0 or np.ptp(delays):
            raise InputError(f"{path} states no sample interval, or its traces start at different times")
        times = delays[0] / 1e3 + np.arange(sample_count) * interval / 1e6

        gather_keys, gather_of_trace = np.unique(trace_keys, axis=0, return_inverse=True)
        order = np.argsort(gather_of_trace.ravel(), kind="stable")
        gather_ends = np.cumsum(np.bincount(gather_of_trace.ravel()))
        traces = np.split(order, gather_ends[:-1])
        return cls(path.absolute(), dims, times, sources=gather_keys[:, 1:], traces=traces)

    def receivers(self, gather: int) -> Floats:
        with _opened(self.path) as file:
            return _positions(file, self.traces[gather], _RECEIVER, self.dims)

    def read(self, gather: int) -> Floats:
        """Return a gather as (trace, time), with NaN in its dead traces."""
        numbers = self.traces[gather]
        with _opened(self.path) as file:
            traces = np.array([file.trace.raw[int(number)] for number in numbers], float)
            is_dead = file.attributes(_TRACE_KIND)[numbers] == _DEAD
        return np.where(is_dead[:, None], np.nan, traces)

    def only(self, gathers: Ints) -> "SegyGathers":
        return replace(self, sources=self.sources[gathers], traces=[self.traces[number] for number in gathers])


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        file = open_segy(path, None)
    except (OSError, RuntimeError, IndexError) as error:
        raise InputError(f"cannot read the gathers in {path}: {error}") from error
    with file:
        yield file


def _positions(file: Any, traces: Ints | slice, coordinates: Sequence[_Coordinate], dims: tuple[str, ...]) -> Floats:
    """Return the positions of the traces in metres, as (trace, axis)."""
    columns = {}
    for axis, coordinate in zip(survey_axes(dims), coordinates, strict=True):
        values = coordinate.sign * file.attributes(coordinate.byte)[traces].astype(float)
        if coordinate.byte == _SOURCE_DEPTH:  # it is measured from the surface, which has its own elevation
            values -= file.attributes(_SURFACE_ELEVATION)[traces]
        # A positive scalar multiplies, and a negative one divides.
        scalars = file.attributes(coordinate.scalar_byte)[traces]
        columns[axis] = values * scalars.clip(min=1) / (-scalars).clip(min=1)
    unit = _METRES_PER_FOOT if file.bin[_MEASUREMENT_SYSTEM] == _FEET else 1.0
    return np.column_stack([unit * columns[axis] for axis in dims])
