"""Positions of sources and receivers from text files."""

import statistics
from collections.abc import Sequence
from pathlib import Path

from cem_pipeline.inputs.tables import Row, Table, bare_unit, column_name, is_unit_row, read_table
from cem_pipeline.inputs.text import is_number
from cem_pipeline.model.units import metres
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError


def read_positions(
    path: Path, dims: tuple[str, ...], scale: float | None, decimal: str | None, columns: Sequence[str] | None = None
) -> dict[str, Floats]:
    """Read the columns that `columns`, or else a header row, names after the axes. Other columns are ignored."""
    table = read_table(path, decimal)
    axes = [axis.lower() for axis in dims]
    header, rows = _named_rows(table, axes) if columns is None else _rows_named_by(table, axes, columns)
    names, units = zip(*map(column_name, header.cells), strict=True)
    names = tuple(columns or names)
    chosen = [names.index(axis) for axis in axes]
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
    values = table.numbers(rows, chosen).reshape(len(rows), -1)
    table.refuse_totals(rows, values)
    return dict(zip(dims, values.T * (1.0 if scale is None else scale), strict=True))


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
