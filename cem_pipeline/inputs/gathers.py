"""Shot gathers in SEG-Y, with the geometry of their trace headers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cem_pipeline.inputs.readers.segy import open_segy
from cem_pipeline.model.grid import survey_axes
from cem_pipeline.support.arrays import Floats, Ints
from cem_pipeline.support.errors import InputError

# The bytes at which the fields of a trace header start.
_RECORD, _KIND, _ELEVATION_SCALAR, _COORDINATE_SCALAR, _DELAY = 9, 29, 69, 71, 109
_SOURCE, _RECEIVER = ((73, 1), (77, 1), (49, 1)), ((81, 1), (85, 1), (41, -1))  # x, y and depth, each with its sign
_SURFACE, _DEAD, _FEET = 45, 2, 2
_FOOT = 0.3048


@dataclass(frozen=True)
class SegyGathers:
    path: Path
    dims: tuple[str, ...]
    times: Floats
    sources: Floats
    traces: Sequence[Ints]  # of each gather

    @classmethod
    def of(cls, path: Path, dims: tuple[str, ...]) -> "SegyGathers":
        """A gather is all the traces with one record number and one source, in whatever order they lie."""
        with _opened(path) as file:
            interval = file.bin[3217] or file.header[0][117]
            delays, count = file.attributes(_DELAY)[:], len(file.samples)
            keys = np.column_stack([file.attributes(_RECORD)[:], _positions(file, slice(None), _SOURCE, dims)])
        if interval <= 0 or np.ptp(delays):
            raise InputError(f"{path} states no sample interval, or its traces start at different times")
        keys, gathers = np.unique(keys, axis=0, return_inverse=True)
        traces = np.split(np.argsort(gathers.ravel(), kind="stable"), np.cumsum(np.bincount(gathers.ravel()))[:-1])
        return cls(path.absolute(), dims, delays[0] / 1e3 + np.arange(count) * interval / 1e6, keys[:, 1:], traces)

    def receivers(self, gather: int) -> Floats:
        with _opened(self.path) as file:
            return _positions(file, self.traces[gather], _RECEIVER, self.dims)

    def read(self, gather: int) -> Floats:
        with _opened(self.path) as file:
            traces = np.array([file.trace.raw[int(number)] for number in self.traces[gather]], float)
            return np.where(file.attributes(_KIND)[self.traces[gather]][:, None] == _DEAD, np.nan, traces)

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


def _positions(file: Any, traces: Ints | slice, fields: tuple[tuple[int, int], ...], dims: tuple[str, ...]) -> Floats:
    """In metres, as (trace, axis)."""
    columns, scalars = {}, (_COORDINATE_SCALAR, _COORDINATE_SCALAR, _ELEVATION_SCALAR)
    for axis, (byte, sign), scalar in zip(survey_axes(dims), fields, scalars, strict=True):
        values, factors = sign * file.attributes(byte)[traces].astype(float), file.attributes(scalar)[traces]
        if byte == _SOURCE[2][0]:  # a depth below the surface, which has its own elevation
            values -= file.attributes(_SURFACE)[traces]
        columns[axis] = values * factors.clip(min=1) / (-factors).clip(min=1)
    unit = _FOOT if file.bin[3255] == _FEET else 1.0
    return np.column_stack([unit * columns[axis] for axis in dims])
