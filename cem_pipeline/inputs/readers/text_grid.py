"""Grids in text and CSV files."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.readers.common import FileField, ReadOptions
from cem_pipeline.inputs.readers.map_grids import read_map_grid
from cem_pipeline.inputs.readers.points import read_points
from cem_pipeline.inputs.tables import Row, Table, is_value, read_table
from cem_pipeline.inputs.text import is_number, parse_number
from cem_pipeline.model.grid import even_line
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import AccuracyWarning, InputError

_CORNER_SEARCH_ROWS = 5  # a few titles may lie above a row of column labels
_ALIKE = 0.1  # a first row within this fraction of the second may be values as well as labels


def read_text_grid(path: Path, options: ReadOptions) -> FileField:
    """Read one row of the array from each line; or, with `shape`, values in C order however they are wrapped."""
    table = read_table(path, options.decimal)
    if options.columns is None and options.variable is None:
        map_grid = read_map_grid(table, options)
        if map_grid is not None:
            return map_grid
    if options.skip_rows:
        table = read_table(path, options.decimal, options.skip_rows)
    if options.shape is None and not options.skip_columns:
        points = read_points(table, options)
        if points is not None:
            return points
    if options.columns is not None or options.variable is not None:
        raise InputError(f"columns and variable are for a table of points, but {path} is read as a grid of values")
    return _read_grid(table, options)


def _read_grid(table: Table, options: ReadOptions) -> FileField:
    body = [row for row in table.rows if not row.is_comment]
    skip_columns = options.skip_columns
    corner = _row_with_empty_corner(body)
    if corner and options.skip_rows is None and skip_columns is None:
        # Pandas and pivot tables label both the columns and the rows.
        body = [row for row in body if row.line > corner.line]
        _check_labels(table, corner, body)
        skip_columns = 1
    rows = _rows_of_values(table, body, skip_columns or 0, corner)
    if options.shape is None or sum(len(row.cells) for row in rows) != np.prod(options.shape):
        longest = max(len(row.cells) for row in rows)
        labelled = len(corner.cells) - (skip_columns or 0) if corner else 0
        rows = [row.padded(max(longest, labelled)) for row in rows]
    if options.shape is not None and len({len(row.cells) for row in rows}) > 1:
        return FileField(table.numbers(rows, gaps=True))
    width = table.require_even(rows, "; skip a header with skip_rows, or give the shape of wrapped values")
    values = table.numbers(rows, gaps=True).reshape(len(rows), width)
    if options.shape is not None and values.size == np.prod(options.shape):
        # A transposed grid keeps its shape, so that the caller reports the mismatch and does not scramble it.
        is_transposed = values.shape[::-1] == tuple(options.shape)
        return FileField(values if is_transposed else values.ravel())

    untrimmed = {row.line: row for row in body}
    table.refuse_totals([untrimmed[row.line] for row in rows], values)
    if options.skip_rows is None and corner is None:
        _refuse_labels(table.path, values, "row", "skip_rows", rows[0].line)
    if skip_columns is None:
        _refuse_labels(table.path, values.T, "column", "skip_columns", 1)
    if not skip_columns:
        _check_empty_cells(table, rows)
    return FileField(values, is_plain_text=True)


def _rows_of_values(table: Table, body: list[Row], start: int, corner: Row | None) -> list[Row]:
    """Return the rows below the titles, without the labels before column `start`."""
    trimmed = [replace(row, cells=row.cells[start:]) for row in body if len(row.cells) > start]
    _, rows = table.with_rows(trimmed).split_titles()
    first_line = (corner or rows[0]).line
    for row in body:  # a row with a label and only empty cells is a row of gaps
        blanks = len(row.cells) + row.blanks - start
        is_title = row.line < first_line and not is_number(row.cells[0])
        if len(row.cells) <= start and blanks > 0 and not is_title:
            rows.append(Row(row.line, [], blanks=blanks))
    return sorted(rows, key=lambda row: row.line)


def _check_empty_cells(table: Table, rows: list[Row]) -> None:
    """Without labels, a row or a column of empty cells may be a spreadsheet's layout, or may be gaps."""
    columns = list(zip(*(row.cells for row in rows), strict=True))
    for number, cells in enumerate(columns, start=table.margin + 1):
        if not any(cells):
            raise InputError(f"{table.path}: column {number} is empty; remove it, or write nan in its cells")
    has_gaps = not all(map(all, columns))
    skipped = [f"line {line}" for line in table.empty_lines if has_gaps or rows[0].line < line < rows[-1].line]
    if has_gaps and table.margin:
        skipped.append("the first column")
    if has_gaps and all(row.blanks for row in rows):
        skipped.append("the last column")
    if skipped:
        warnings.warn(
            f"{skipped[0]} of {table.path} has only empty cells, and is skipped. If they are gaps, write nan in "
            f"them; shape = {[len(rows), len(columns)]} says that they are not",
            AccuracyWarning,
            stacklevel=2,
        )


def _row_with_empty_corner(body: list[Row]) -> Row | None:
    """Return the row above all numbers whose first cell is empty, if the rows below it have no such cell."""
    for i, row in enumerate(body[:_CORNER_SEARCH_ROWS]):
        last = body[-1]
        if not row.cells[0] and len(last.cells) <= len(row.cells) <= len(last.cells) + last.blanks:
            is_alone = all(below.cells[0] for below in body[i + 1 :])
            return row if is_alone or _are_words(row.cells) else None
        if len(row.cells) + row.blanks > 1 and all(map(is_value, row.cells)):
            break
    return None


def _check_labels(table: Table, corner: Row, below: list[Row]) -> None:
    """Check that an empty corner is not a gap, and that the labels beside it agree with the order of the values."""
    both = f"skip_rows = {corner.line} and skip_columns = 1"
    if not _are_words(corner.cells) and not _count_columns(corner, below):
        raise InputError(
            f"{table.path}, line {corner.line}: the first cell is empty; set {both} if that row and the first "
            "column are labels, or skip_rows = 0 if the cell is a gap"
        )
    down = _as_numbers([row.cells[0] for row in below])
    if down is not None and len(down) > 1:
        line = even_line(down)
        if line is None or line[2] < 0:
            fault = "are not evenly spaced" if line is None else "descend"
            warnings.warn(
                f"the labels of the rows of {table.path} {fault}, but the rows are laid on the grid in their order, "
                f"unless flip reverses it; {both} say that this is meant",
                AccuracyWarning,
                stacklevel=2,
            )


def _are_words(cells: list[str]) -> bool:
    return not any(map(is_number, cells)) and not all(map(is_value, cells))


def _count_columns(corner: Row, below: list[Row]) -> bool:
    """Return whether the numbers beside an empty corner rise evenly, and are unlike the values under them."""
    across = _as_numbers(corner.cells[1:])
    if across is None or not _rises_evenly(across, from_anywhere=True):
        return False
    second = _as_numbers(below[0].cells[1:]) if below else None
    return second is None or second.shape != across.shape or not np.allclose(second, across, rtol=_ALIKE)


def _as_numbers(cells: list[str]) -> Floats | None:
    """Return the numbers in the cells, or None if any of them is a word."""
    numbers = [parse_number(cell, "," if "," in cell else ".") for cell in cells]
    return None if None in numbers else np.array(numbers, float)


def _refuse_labels(path: Path, lines: Floats, what: str, key: str, skipped: int) -> None:
    """Refuse a first row or column that rises evenly from about zero, unless the second rises evenly too."""
    if len(lines) < 2:
        return
    first = lines[0]
    if _rises_evenly(first) and not _rises_evenly(lines[1], from_anywhere=True):
        raise InputError(
            f"the first {what} of {path} counts {first[0]:g}, {first[1]:g}, {first[2]:g}, ... like labels; "
            f"set {key} = {skipped} to drop it, or {key} = 0 if it is data"
        )


def _rises_evenly(values: Floats, from_anywhere: bool = False) -> bool:
    """Return whether the values rise evenly, as indices and coordinates do."""
    steps = np.diff(values)
    even = steps.size >= 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    return bool(even and (from_anywhere or 0 <= values[0] <= steps[0]))
