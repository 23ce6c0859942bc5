"""A signal for each element of a transducer, from a text table or from a SEG-Y, Seismic Unix or WAV file."""

from pathlib import Path

import numpy as np
import xarray as xr

from cem_pipeline.inputs.channel_files import holds_channels, read_channels
from cem_pipeline.inputs.tables import Row, column_name, read_table
from cem_pipeline.inputs.wavelet_files import time_unit, without_empty_columns
from cem_pipeline.model.units import is_stated, size_in
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError


def read_signals(path: Path, elements: int, decimal: str | None, interval: float | None) -> xr.DataArray:
    """Read the signals as (element, time)."""
    if not holds_channels(path):
        return _read_text(path, elements, decimal, interval)
    times, values = read_channels(path, interval)
    if len(values) != elements:
        raise InputError(
            f"{path} has {len(values)} traces or channels; it needs one for each of the {elements} elements"
        )
    return xr.DataArray(values, {"time": times}, ("element", "time"))


def _read_text(path: Path, elements: int, decimal: str | None, interval: float | None) -> xr.DataArray:
    """Read a column of times and then one for each element. With `interval` there are no times."""
    table = read_table(path, decimal)
    titles, rows = table.split_titles()
    width = table.require_even(rows)
    if interval is not None and width != elements:
        raise InputError(
            f"{path} has {width} columns; with interval it needs one for each of the {elements} elements, and no times"
        )
    if interval is None and width != elements + 1:
        raise InputError(
            f"{path} has {width} columns; it needs the times and then one for each of the {elements} elements, "
            "or interval in place of the times"
        )
    columns = table.numbers(rows).reshape(len(rows), width).T
    if interval is None:
        times = _in_seconds(path, without_empty_columns(table, titles, width), columns[0], width)
        return xr.DataArray(columns[1:], {"time": times}, ("element", "time"))
    if len(rows) > 2 and (np.diff(columns[0]) > 0).all():
        raise InputError(f"the first column of {path} only rises, as times do, so an element's column is missing")
    if len(rows) > 1 and (columns[:, 0] == np.arange(width)).all() and width > 2:
        raise InputError(f"{path}, line {rows[0].line}: these are the numbers of the columns; remove them")
    return xr.DataArray(columns, {"time": interval * np.arange(len(rows))}, ("element", "time"))


def _in_seconds(path: Path, titles: list[Row], times: Floats, width: int) -> Floats:
    names = [[column_name(cell)[0] for cell in row.cells] for row in titles if len(row.cells) == width]
    if any("time" in row[1:] for row in names):
        raise InputError(f"the times must be the first column of {path}")
    unit = time_unit(path, titles, width, 0)
    if not unit and len(times) > 2 and (np.diff(times) == 1).all():
        raise InputError(
            f"the first column of {path} counts {times[0]:g}, {times[1]:g}, ... like sample numbers; "
            "remove it and set interval, or name it 'time (s)'"
        )
    seconds = size_in(unit, "s") if is_stated(unit) else 1.0
    if seconds is None:
        raise InputError(f"{path}: the time is in {unit!r}, which is no known unit of time; give it in s, ms or us")
    return times * seconds
