"""Positions of sources and receivers from text files."""

import re
import statistics
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.tables import Row, Table, bare_unit, column_name, is_unit_row, read_table
from cem_pipeline.inputs.text import is_number
from cem_pipeline.model.grid import Grid, survey_axes
from cem_pipeline.model.units import metres
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import AccuracyWarning, InputError

_ANGLE = re.compile(r"°|^long$|(?<![a-z])(lon|lng|longitude|lat|latitude|deg|degrees?|arcsec|arcseconds?)(?![a-z])")
_PROJECT = "project them to the grid's unit, or set scale if they are lengths after all"
_LARGEST_DEGREES = 360


def read_positions(
    path: Path, dims: tuple[str, ...], scale: float | None, decimal: str | None, columns: Sequence[str] | None = None
) -> dict[str, Floats]:
    """Read the columns that `columns`, or else a header row, names after the axes. Other columns are ignored."""
    table, count = _read_without_count(path, decimal)
    axes = [axis.lower() for axis in dims]
    header, rows = _named_rows(table, axes) if columns is None else _rows_named_by(table, axes, columns)
    names, units = zip(*map(column_name, header.cells), strict=True)
    names = tuple(columns or names)
    chosen = [names.index(axis) for axis in axes]
    if scale is None:
        _refuse_angles(table, 0 if columns else header.line, chosen, len(names))
    if rows and len(rows[0].cells) > max(chosen) and is_unit_row([rows[0].cells[i] for i in chosen]):
        units = tuple(map(bare_unit, rows[0].cells))
        rows = rows[1:]
    where = f"{path}, line {header.line}"
    for axis, column in zip(axes, chosen, strict=True):
        if names.count(axis) > 1:
            raise InputError(f"{where}: two columns are named {axis}")
        if scale is None:
            _require_metres(where, axis, units[column])
    _check_rows(table, header, rows, len(names))
    if count is not None:
        _check_count(path, count, len(rows), is_title=count.line < header.line < rows[0].line and not header.is_comment)
    values = table.numbers(rows, chosen).reshape(len(rows), -1)
    is_finite = np.isfinite(values).all(axis=1)
    if not is_finite.all():
        raise InputError(f"{path}, line {rows[is_finite.argmin()].line}: a coordinate is not finite")
    table.refuse_totals(rows, values)
    return dict(zip(dims, values.T * (1.0 if scale is None else scale), strict=True))


def question_degrees(path: Path, at: dict[str, Floats], grid: Grid) -> None:
    """Warn of positions without a header that look like longitudes and latitudes: all lie within one cell."""
    horizontal = [axis for axis in survey_axes(grid.dims)[:2] if axis]
    if not horizontal:
        return
    points = np.column_stack([at[axis] for axis in horizontal])
    cell = min(grid.spacing[grid.dims.index(axis)] for axis in horizontal)
    span = np.ptp(points, axis=0).max()
    if 0 < span < min(1.0, cell / 2) and cell >= 1 and 1 < np.abs(points).max() <= _LARGEST_DEGREES:
        message = f"the positions in {path} span only {span:.3g}, as longitudes and latitudes would; {_PROJECT}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)


def _read_without_count(path: Path, decimal: str | None) -> tuple[Table, Row | None]:
    """Take out a line that gives the number of rows below it, as many solvers' files of stations have."""
    table = read_table(path, decimal)
    count = next((row for row in table.rows if not row.is_comment and any(map(is_number, row.cells))), None)
    if count is None or len(count.cells) > 1 or not re.fullmatch(r"[0-9]{1,18}", count.cells[0]):
        return table, None
    below = read_table(path, decimal, skip_rows=count.line)  # the count would mislead the search for a delimiter
    body = [row for row in below.rows if not row.is_comment]
    if any(len(row.cells) > 1 for row in body):
        return below.with_rows([row for row in table.rows if row.line < count.line] + below.rows), count
    if body and int(count.cells[0]) == len(body) and not any(row.cells[0].isdigit() for row in body):
        message = f"{path}, line {count.line}: {count.cells[0]} is read as a position; remove it if it is a count"
        warnings.warn(message, AccuracyWarning, stacklevel=3)
    return table, None


def _check_count(path: Path, count: Row, rows: int, is_title: bool) -> None:
    """A number above the header may be something else, such as that of a line, so it only draws a warning."""
    if int(count.cells[0]) == rows:
        return
    message = (
        f"{path}, line {count.line}: if {count.cells[0]} is the number of positions, it is wrong, since {rows} follow"
    )
    if not is_title:
        raise InputError(f"{message}; correct or remove that line")
    warnings.warn(message, AccuracyWarning, stacklevel=3)


def _refuse_angles(table: Table, first_line: int, chosen: list[int], width: int) -> None:
    """Look for the names or the units of angles above the chosen columns."""
    for row in table.rows:
        if row.line < first_line or len(row.cells) != width:
            continue
        cells = [row.cells[column] for column in chosen]
        if any(map(is_number, cells)):
            return
        angle = next((cell for cell in cells if _ANGLE.search(cell.lower())), None)
        if angle:
            raise InputError(
                f"{table.path}, line {row.line}: {angle!r} says that the positions are in degrees; {_PROJECT}"
            )


def _require_metres(where: str, axis: str, unit: str) -> None:
    size = metres(unit)
    if size != 1:
        hint = f" ({size:.10g} for metres)" if size else ""
        raise InputError(
            f"{where}: {axis} is in {unit}; set scale to turn that into the grid's unit{hint}, "
            "or scale = 1 if it is the same"
        )


def _check_rows(table: Table, header: Row, rows: list[Row], width: int) -> None:
    if not rows:
        raise InputError(f"{table.path} holds no positions")
    if table.delimiter is None:  # spaces leave no trace of an empty cell, or of a header's extra word
        table.require_even([header, *rows], "; the header must have one name for each column")
    for row in rows:
        if len(row.cells) > width:
            raise InputError(f"{table.path}, line {row.line}: there are more values than the {width} in the header")


def _named_rows(table: Table, axes: list[str]) -> tuple[Row, list[Row]]:
    """Return the header that names the axes, and the rows below it."""
    for header in table.rows:
        if set(axes) <= {column_name(cell)[0] for cell in header.cells}:
            return header, [row for row in table.rows if row.line > header.line and not row.is_comment]
    if any(_ANGLE.search(cell.lower()) for row in table.rows[:2] for cell in row.cells[:3]):
        raise InputError(
            f"{table.path} seems to give its positions in degrees; project them to the grid's unit, "
            f"in columns named {', '.join(axes)}. If it has such columns already, name all its columns with columns"
        )
    raise InputError(
        f"{table.path} needs a header row that names the columns {', '.join(axes)}; "
        f"or name all its columns in order, as in columns = {sorted(axes)}"
    )


def _rows_named_by(table: Table, axes: list[str], columns: Sequence[str]) -> tuple[Row, list[Row]]:
    """Return a header and the rows of a table whose columns the user names. The file's own header gives the units."""
    missing = [axis for axis in axes if axis not in columns]
    if missing:
        raise InputError(f"columns = {list(columns)} lacks the axis {missing[0]!r}")
    body = [row for row in table.rows if not row.is_comment]
    widths = [len(row.cells) for row in reversed(body)]  # in a tie, the last rows decide
    width = statistics.mode(widths) if widths else 0
    if width != len(columns):
        raise InputError(f"{table.path} has {width} columns, but columns names {len(columns)}")
    places = [columns.index(axis) for axis in axes]
    first = next((row for row in body if _holds_position(row, places, width)), None)
    if first is None:
        raise InputError(f"{table.path} holds no positions")
    above = [row for row in table.rows if row.line < first.line and len(row.cells) == width]
    header = above[-1] if above else Row(first.line, list(columns))
    rows = [row for row in body if row.line >= first.line]
    if above and is_unit_row([header.cells[i] for i in places]):
        rows.insert(0, header)  # read_positions looks for a row of units there
    return header, rows


def _holds_position(row: Row, places: list[int], width: int) -> bool:
    """A row with a typo or a missing cell must be reported, and not taken for a title."""
    numeric = [is_number(row.cells[i]) for i in places if i < len(row.cells)]
    return any(numeric) and (all(numeric) or len(row.cells) == width)
