"""Positions and wavelets from text files."""

import re
from pathlib import Path

from cem_pipeline.inputs.readers.common import METRES
from cem_pipeline.inputs.tables import column_name, read_table
from cem_pipeline.model.wavelets import Samples
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

_TIME_NAMES = ("time", "t")
_TIME_UNITS = {
    "": 1.0,
    "s": 1.0,
    "sec": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "msec": 1e-3,
    "milliseconds": 1e-3,
    "us": 1e-6,
    "µs": 1e-6,
}


def read_positions(path: Path, dims: tuple[str, ...], scale: float | None, decimal: str | None) -> dict[str, Floats]:
    """The columns that a header row names after the axes. Other columns are ignored."""
    table = read_table(path, decimal)
    axes = [axis.lower() for axis in dims]
    for header in table.rows:
        names, units = zip(*map(column_name, header.cells), strict=True)
        if set(axes) <= set(names):
            break
    else:
        raise InputError(f"{path} needs a header row that names the columns {', '.join(dims)}")
    columns = [names.index(axis) for axis in axes]
    rows = [row for row in table.rows if row.line > header.line and not row.is_comment]
    below = [cell.strip("[]() ").lower() for cell in rows[0].cells] if rows else []
    if len(below) > max(columns) and all(below[column] in METRES and below[column].isalpha() for column in columns):
        units, rows = tuple(below), rows[1:]  # a row of units
    for axis, column in zip(axes, columns, strict=True):
        if names.count(axis) > 1:
            raise InputError(f"{path}, line {header.line}: two columns are named {axis}")
        if units[column] not in ("", "m", "-") and scale is None:
            raise InputError(
                f"{path}, line {header.line}: {axis} is in {units[column]}; "
                "set scale to turn that into the grid's unit, or scale = 1 if it is the same"
            )
    if not rows:
        raise InputError(f"{path} holds no positions")
    if table.delimiter is None:  # spaces leave no trace of an empty cell, or of a header's extra word
        table.require_even([header, *rows], "; the header must have one name for each column")
    if longer := [row for row in rows if len(row.cells) > len(names)]:
        raise InputError(f"{path}, line {longer[0].line}: there are more values than the {len(names)} in the header")
    values = table.numbers(rows, columns).reshape(len(rows), -1) * (1.0 if scale is None else scale)
    return dict(zip(dims, values.T, strict=True))


def read_wavelet(path: Path, decimal: str | None) -> Samples:
    """Two columns, time and then value, unless a header says otherwise."""
    table = read_table(path, decimal)
    titles, rows = table.split_titles()
    width = table.require_even(rows)
    header = [column_name(cell) for cell in titles[-1].cells] if titles and len(titles[-1].cells) == width else []
    names = [name for name, _ in header]
    time = next((names.index(name) for name in _TIME_NAMES if name in names), 0)
    if width == 2:
        value = 1 - time
    elif "value" in names and names[time] in _TIME_NAMES:
        value = names.index("value")
    else:
        raise InputError(f"{path} has {width} columns; a wavelet needs two, or a header that names time and value")
    unit = header[time][1] if header else ""
    if not unit:  # it may stand in a row of units, or apart from its name
        words = [word for row in titles[-2:] for cell in row.cells for word in re.findall(r"[^\W\d_]+", cell.lower())]
        unit = next((word for word in words if _TIME_UNITS.get(word, 1.0) != 1.0), "")
        if unit and not (header and header[time][0].strip("[]()") == unit):
            raise InputError(f"{path}: its header mentions {unit}; name the column 'time ({unit})' or 'time (s)'")
    if unit not in _TIME_UNITS:
        raise InputError(f"{path}: the time is in {unit!r}; give it in s or ms")
    times, values = table.numbers(rows, [time, value]).reshape(-1, 2).T
    try:
        return Samples(times * _TIME_UNITS[unit], values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
