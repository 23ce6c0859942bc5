"""Positions and wavelets from text files."""

import re
import statistics
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.tables import Row, Table, column_name, is_unit_row, read_table
from cem_pipeline.inputs.text import is_number
from cem_pipeline.model.units import is_stated, metres, size_in
from cem_pipeline.model.wavelets import Samples
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import AccuracyWarning, InputError

_TIME_NAMES = ("time", "t")
_COUNT_NAME = re.compile(r"(sample|index|idx|step|number|no|nr)s?([ _]?(index|number|no|nr))?\W*|[inkj#]?")
_FEWEST_COUNTED = 8  # a table of fewer whole times is a drawn line
# Among a title's words, only these are taken for a unit: "a" and "d" would be a year and a day.
_SHORT_TIME = re.compile(r"[mµun]s(ecs?)?|(milli|micro|nano)sec(ond)?s?")


def read_positions(
    path: Path, dims: tuple[str, ...], scale: float | None, decimal: str | None, columns: Sequence[str] | None = None
) -> dict[str, Floats]:
    """The columns that `columns`, or else a header row, names after the axes. Other columns are ignored."""
    table, axes = read_table(path, decimal), [axis.lower() for axis in dims]
    header, rows = _named_rows(table, axes) if columns is None else _rows_named_by(table, axes, columns)
    names, units = zip(*map(column_name, header.cells), strict=True)
    names = tuple(columns or names)
    chosen = [names.index(axis) for axis in axes]
    if rows and len(rows[0].cells) > max(chosen) and is_unit_row([rows[0].cells[i] for i in chosen]):
        units, rows = tuple(cell.strip("[]() ") for cell in rows[0].cells), rows[1:]
    for axis, column in zip(axes, chosen, strict=True):
        if names.count(axis) > 1:
            raise InputError(f"{path}, line {header.line}: two columns are named {axis}")
        if scale is None and (size := metres(units[column])) != 1:
            raise InputError(
                f"{path}, line {header.line}: {axis} is in {units[column]}; set scale to turn that into the grid's "
                f"unit{f' ({size:.10g} for metres)' if size else ''}, or scale = 1 if it is the same"
            )
    if not rows:
        raise InputError(f"{path} holds no positions")
    if table.delimiter is None:  # spaces leave no trace of an empty cell, or of a header's extra word
        table.require_even([header, *rows], "; the header must have one name for each column")
    if longer := [row for row in rows if len(row.cells) > len(names)]:
        raise InputError(f"{path}, line {longer[0].line}: there are more values than the {len(names)} in the header")
    values = table.numbers(rows, chosen).reshape(len(rows), -1)
    table.refuse_totals(rows, values)
    return dict(zip(dims, values.T * (1.0 if scale is None else scale), strict=True))


def _named_rows(table: Table, axes: list[str]) -> tuple[Row, list[Row]]:
    for header in table.rows:
        if set(axes) <= {column_name(cell)[0] for cell in header.cells}:
            return header, [row for row in table.rows if row.line > header.line and not row.is_comment]
    raise InputError(
        f"{table.path} needs a header row that names the columns {', '.join(axes)}; "
        f"or name all its columns in order, as in columns = {sorted(axes)}"
    )


def _rows_named_by(table: Table, axes: list[str], columns: Sequence[str]) -> tuple[Row, list[Row]]:
    """The file's own header, if it has one, still gives the units."""
    if missing := [axis for axis in axes if axis not in columns]:
        raise InputError(f"columns = {list(columns)} lacks the axis {missing[0]!r}")
    body = [row for row in table.rows if not row.is_comment]
    if (width := statistics.mode([len(row.cells) for row in reversed(body)] or [0])) != len(columns):
        raise InputError(f"{table.path} has {width} columns, but columns names {len(columns)}")
    places = [columns.index(axis) for axis in axes]
    first = next((row for row in body if _holds_position(row, places, width)), None)
    if first is None:
        raise InputError(f"{table.path} holds no positions")
    above = [row for row in table.rows if row.line < first.line and len(row.cells) == width]
    header = above[-1] if above else Row(first.line, list(columns))
    is_units = bool(above) and is_unit_row([header.cells[i] for i in places])
    return header, [header] * is_units + [row for row in body if row.line >= first.line]


def _holds_position(row: Row, places: list[int], width: int) -> bool:
    """A row with a typo or a missing cell must be reported, and not taken for a title."""
    numeric = [is_number(row.cells[i]) for i in places if i < len(row.cells)]
    return any(numeric) and (all(numeric) or len(row.cells) == width)


def read_wavelet(path: Path, decimal: str | None, interval: float | None = None, delay: float = 0.0) -> Samples:
    """Two columns, time and then value, unless a header says otherwise; or values that are `interval` apart."""
    table = read_table(path, decimal)
    titles, rows = table.split_titles()
    if rows[0].cells == ["", "0"] and rows[1:]:  # the header that pandas gives a series
        titles, rows = rows[:1], rows[1:]
    width = table.require_even(rows)
    if width == 1 or len(rows) == 1:
        if interval is None:
            raise InputError(f"{path} lists values without their times; set interval to the time between them")
        values = table.numbers(rows)
        times = interval * np.arange(values.size)
    else:
        times, values = _timed_values(table, titles, rows, interval)
    try:
        return Samples(times + delay if delay else times, values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _timed_values(table: Table, titles: list[Row], rows: list[Row], interval: float | None) -> tuple[Floats, Floats]:
    path, width = table.path, len(rows[0].cells)
    headers = [[column_name(cell) for cell in row.cells] for row in titles[-2:] if len(row.cells) == width]
    timed = [header for header in headers if any(name in _TIME_NAMES for name, _ in header)]
    header = (timed or headers or [[]])[-1]
    names = [name for name, _ in header]
    counters = [i for i, name in enumerate(names) if _COUNT_NAME.fullmatch(name)]
    time = next((names.index(name) for name in _TIME_NAMES if name in names), 0)
    if width == 2:
        value = 1 - time
    elif "value" in names and names[time] in _TIME_NAMES:
        value = names.index("value")
    else:
        raise InputError(f"{path} has {width} columns; a wavelet needs one or two, or a header with time and value")
    times, values = table.numbers(rows, [time, value]).reshape(-1, 2).T
    counts = bool((np.diff(times) == 1).all())
    if interval is not None:
        if not counts:
            raise InputError(f"{path} gives its own times, so interval has no meaning for it")
        return interval * (times - (times[0] == 1)), values

    unit = header[time][1] if header else ""
    if not unit and len(headers) == 2 and header is headers[0]:  # a row of units, or a remark
        unit = below if size_in(below := "".join(headers[1][time]), "s") else ""
    if not unit:
        words = [word for row in titles[-2:] for cell in row.cells for word in re.findall(r"[^\W\d_]+", cell.lower())]
        unit = next(filter(_SHORT_TIME.fullmatch, words), "")
        if unit and not (header and header[time][0] == unit):
            raise InputError(f"{path}: its header mentions {unit}; name the column 'time ({unit})' or 'time (s)'")
    if counts and not unit:
        advice = f"the first column of {path} counts {times[0]:g}, {times[1]:g}, ... like sample numbers; set interval"
        if time in counters:
            raise InputError(f"{advice} to the time between them")
        if not timed and len(rows) >= _FEWEST_COUNTED:
            warnings.warn(f"{advice}, or name it 'time' if it holds times", AccuracyWarning, stacklevel=2)
    if (seconds := size_in(unit, "s") if is_stated(unit) else 1.0) is None:
        raise InputError(f"{path}: the time is in {unit!r}, which is no known unit of time; give it in s or ms")
    return times * seconds, values
