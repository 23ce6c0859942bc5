"""Sampled wavelets from text files."""

import re
import warnings
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.tables import Row, Table, column_name, read_table
from cem_pipeline.inputs.text import is_number
from cem_pipeline.model.units import is_stated, size_in
from cem_pipeline.model.wavelets import Samples
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import AccuracyWarning, InputError

_TIME_NAMES = ("time", "t")
_COUNT_NAME = re.compile(r"(sample|index|idx|step|number|no|nr)s?([ _]?(index|number|no|nr))?\W*|[inkj#]?")
_FEWEST_COUNTED = 8  # a table of fewer whole times is a drawn line
# Among a title's words, only these are taken for a unit: "a" and "d" would be a year and a day.
_SHORT_TIME = re.compile(r"[mµun]s(ecs?)?|(milli|micro|nano)sec(ond)?s?")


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
        steps = np.diff(lines := [row.line for row in table.rows if row.line >= rows[0].line])
        if steps.size and steps.max() > steps.min():
            message = f"line {lines[steps.argmax()] + 1} is blank. If it stands for a value, all later ones come early"
            warnings.warn(f"{path}: {message}", AccuracyWarning, stacklevel=2)
        values = table.numbers(rows)
        if values.size >= _FEWEST_COUNTED and (np.diff(values) == 1).all():
            raise InputError(f"{path} holds only the numbers of the samples, and not their values")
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
    counters = [i for i, name in enumerate(names) if _COUNT_NAME.fullmatch(name) and _counts(table, rows, i)]
    time = next((names.index(name) for name in _TIME_NAMES if name in names), (counters or [0])[0])
    if width == 2:
        value = 1 - time
    elif "value" in names and names[time] in _TIME_NAMES:
        value = names.index("value")
    else:
        raise InputError(f"{path} has {width} columns; a wavelet needs one or two, or a header with time and value")
    times, values = table.numbers(rows, [time, value]).reshape(-1, 2).T
    counts = _counts(table, rows, time)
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


def _counts(table: Table, rows: list[Row], column: int) -> bool:
    return is_number(rows[0].cells[column]) and bool((np.diff(table.numbers(rows, [column])) == 1).all())
