"""Sampled wavelets from text tables, and from SEG-Y, Seismic Unix and WAV files."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.channel_files import holds_channels, read_channel
from cem_pipeline.inputs.tables import Row, Table, column_name, read_table
from cem_pipeline.inputs.text import is_number
from cem_pipeline.model.units import is_stated, size_in
from cem_pipeline.model.wavelets import Samples
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import AccuracyWarning, InputError, unknown_name

_TIME_NAMES = ("time", "t")
_VALUE_NAMES = ("value", "amplitude", "amp", "wavelet", "signal")
_COUNT_NAME = re.compile(r"(sample|index|idx|step|number|no|nr)s?([ _]?(index|number|no|nr))?\W*|[inkj#]?")
_FEWEST_COUNTED = 8  # fewer consecutive integers may be a piecewise linear wavelet, and not sample numbers
# Among a title's words, only these are taken for a unit: "a" and "d" would be a year and a day.
_SHORT_TIME = re.compile(r"[mµun]s(ecs?)?|(milli|micro|nano)sec(ond)?s?")


_Header = list[tuple[str, str]]  # the name and the unit of each column


def read_wavelet(
    path: Path, decimal: str | None, interval: float | None = None, delay: float = 0.0, column: str | int | None = None
) -> Samples:
    """`column` is the name of a table's column of values, or the number from 1 of a column, trace or channel."""
    if not holds_channels(path):
        times, values = _read_text(path, decimal, interval, column)
    elif decimal or isinstance(column, str):
        raise InputError(f"{path} is no text table, so it takes no decimal, and its column must be a number")
    else:
        times, (values,) = read_channel(path, column, interval)
    try:
        return Samples(times + delay if delay else times, values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_text(
    path: Path, decimal: str | None, interval: float | None, column: str | int | None
) -> tuple[Floats, Floats]:
    """Read values that are `interval` apart, or columns: time and then value, unless a header says otherwise."""
    table = read_table(path, decimal)
    titles, rows = table.split_titles()
    if rows[0].cells == ["", "0"] and len(rows) > 1:  # the header that pandas gives a series
        titles = rows[:1]
        rows = rows[1:]
    width = table.require_even(rows)
    if width > 1 and len(rows) > 1:
        return _timed_values(table, without_empty_columns(table, titles, width), rows, interval, column)
    if column not in (None, 1):
        raise InputError(f"{path} is one list of values, so column has no meaning for it")
    return _listed_values(table, rows, interval)


def _listed_values(table: Table, rows: list[Row], interval: float | None) -> tuple[Floats, Floats]:
    """Return the times and values of a file that holds only values."""
    path = table.path
    if interval is None:
        raise InputError(f"{path} lists values without their times; set interval to the time between them")
    lines = [row.line for row in table.rows if row.line >= rows[0].line]
    steps = np.diff(lines)
    if steps.size and steps.max() > steps.min():
        message = f"line {lines[steps.argmax()] + 1} is blank. If it stands for a value, all later ones come early"
        warnings.warn(f"{path}: {message}", AccuracyWarning, stacklevel=3)
    values = table.numbers(rows)
    if values.size >= _FEWEST_COUNTED and (np.diff(values) == 1).all():
        raise InputError(f"{path} holds only the numbers of the samples, and not their values")
    if values[0] == values.size - 1 >= _FEWEST_COUNTED and values[0] > np.abs(values[1:]).max():
        message = f"{path}, line {rows[0].line}: {values[0]:g} is read as a sample; remove it if it is their count"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return interval * np.arange(values.size), values


def _timed_values(
    table: Table, titles: list[Row], rows: list[Row], interval: float | None, column: str | int | None
) -> tuple[Floats, Floats]:
    """Return the times and values of a file of several columns, of which one may hold times or sample numbers."""
    path = table.path
    width = len(rows[0].cells)
    titles = titles[-2:]  # at most a row of names and a row of units
    headers = [list(map(column_name, row.cells)) for row in titles if len(row.cells) == width]
    header = _main_header(headers)
    names = [name for name, _ in header]
    counters = [i for i, name in enumerate(names) if _COUNT_NAME.fullmatch(name) and _counts_by_one(table, rows, i)]
    time_column = _time_column(names, counters)
    value_column = _value_column(path, names, width, time_column, column)
    times, values = table.numbers(rows, [time_column, value_column]).reshape(-1, 2).T
    if column is not None and interval is not None and not _names_time(header) and (np.diff(times) <= 0).any():
        return interval * np.arange(len(values)), values  # every column is a wavelet
    if value_column == time_column:
        raise InputError(f"column = {column!r} is that of the times in {path}; columns are counted from 1")
    is_counting = _counts_by_one(table, rows, time_column)
    if interval is not None:
        if not is_counting:
            raise InputError(f"{path} gives its own times, so interval has no meaning for it")
        first_number = 1 if times[0] == 1 else 0
        return interval * (times - first_number), values

    unit = time_unit(path, titles, width, time_column)
    if is_counting and not unit:
        advice = f"the first column of {path} counts {times[0]:g}, {times[1]:g}, ... like sample numbers; set interval"
        if time_column in counters:
            raise InputError(f"{advice} to the time between them")
        if not _names_time(header) and len(rows) >= _FEWEST_COUNTED:
            warnings.warn(f"{advice}, or name it 'time' if it holds times", AccuracyWarning, stacklevel=2)
    seconds = size_in(unit, "s") if is_stated(unit) else 1.0
    if seconds is None:
        raise InputError(f"{path}: the time is in {unit!r}, which is no known unit of time; give it in s or ms")
    return times * seconds, values


def without_empty_columns(table: Table, titles: list[Row], width: int) -> list[Row]:
    """Cut a header to the columns that hold values, so that it is not taken for a title."""

    def cut(row: Row) -> Row:
        is_header = table.delimiter is not None and _names_time(list(map(column_name, row.cells[:width])))
        return replace(row, cells=row.cells[:width]) if is_header else row

    return list(map(cut, titles))


def time_unit(path: Path, titles: list[Row], width: int, time_column: int) -> str:
    """Return the unit that the titles of a table give to its times, or nothing."""
    titles = titles[-2:]
    headers = [list(map(column_name, row.cells)) for row in titles if len(row.cells) == width]
    header = _main_header(headers)
    names = [name for name, _ in header]
    return _unit_in_headers(headers, header, time_column) or _unit_in_titles(path, titles, names, time_column)


def _names_time(header: _Header) -> bool:
    return any(name in _TIME_NAMES for name, _ in header)


def _main_header(headers: list[_Header]) -> _Header:
    """Return the last header that names a time, or else the last header."""
    for header in reversed(headers):
        if _names_time(header):
            return header
    return headers[-1] if headers else []


def _time_column(names: list[str], counters: list[int]) -> int:
    for name in _TIME_NAMES:
        if name in names:
            return names.index(name)
    return counters[0] if counters else 0


def _value_column(path: Path, names: list[str], width: int, time_column: int, column: str | int | None) -> int:
    if isinstance(column, str) and names:
        name = column_name(column)[0]
        if name not in names:
            raise InputError(f"{path}: {unknown_name('column', column, names)}")
        if names.count(name) == 1:
            return names.index(name)
    elif isinstance(column, int) and column <= width:
        return column - 1
    elif column is None:
        if width == 2:
            return 1 - time_column
        likely = ["value"] if "value" in names else [name for name in names if name in _VALUE_NAMES]
        has_times = bool(names) and (names[time_column] in _TIME_NAMES or _COUNT_NAME.fullmatch(names[time_column]))
        if has_times and len(likely) == 1 and names.count(likely[0]) == 1:
            return names.index(likely[0])
    by_name = f", or its name among {', '.join(names)}" if names else ""
    raise InputError(f"{path} has {width} columns; set column to the wavelet's number, counted from 1{by_name}")


def _unit_in_headers(headers: list[_Header], header: _Header, time_column: int) -> str:
    """Return the unit beside the name of the time column or below it, if there is one."""
    unit = header[time_column][1] if header else ""
    if not unit and len(headers) == 2 and header is headers[0]:
        below = "".join(headers[1][time_column])  # a unit, or a remark
        if size_in(below, "s"):
            return below
    return unit


def _unit_in_titles(path: Path, titles: list[Row], names: list[str], time_column: int) -> str:
    """Return a unit that is itself the name of the time column. One elsewhere in the titles is ambiguous."""
    text = " ".join(cell for row in titles for cell in row.cells)
    words = re.findall(r"[^\W\d_]+", text.lower())
    unit = next(filter(_SHORT_TIME.fullmatch, words), "")
    if unit and not (names and names[time_column] == unit):
        raise InputError(f"{path}: its header mentions {unit}; name the column 'time ({unit})' or 'time (s)'")
    return unit


def _counts_by_one(table: Table, rows: list[Row], column: int) -> bool:
    return is_number(rows[0].cells[column]) and bool((np.diff(table.numbers(rows, [column])) == 1).all())
