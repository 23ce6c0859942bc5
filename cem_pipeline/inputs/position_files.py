"""Positions of sources and receivers from text files."""

import statistics
from collections.abc import Sequence
from pathlib import Path

from cem_pipeline.inputs.tables import Row, Table, column_name, is_unit_row, read_table
from cem_pipeline.inputs.text import is_number
from cem_pipeline.model.units import metres
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError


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
