"""Grids in text and CSV files."""

from pathlib import Path

import numpy as np

from cem_pipeline.inputs.readers.common import FileField, ReadOptions
from cem_pipeline.inputs.readers.points import read_points
from cem_pipeline.inputs.tables import Row, Table, read_table
from cem_pipeline.inputs.text import is_number
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

_CORNER_SEARCH_ROWS = 5  # a few titles may lie above a row of column labels


def read_text_grid(path: Path, options: ReadOptions) -> FileField:
    """Read one row of the array from each line; or, with `shape`, values in C order however they are wrapped."""
    table = read_table(path, options.decimal, options.skip_rows or 0)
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
    if corner and options.skip_rows is None and skip_columns is None and _are_labels(corner.cells[1:]):
        # Pandas and pivot tables label both the columns and the rows.
        body = [row for row in body if row.line > corner.line]
        skip_columns = 1
    start = skip_columns or 0
    trimmed = [Row(row.line, row.cells[start:]) for row in body if len(row.cells) > start]
    _, rows = table.with_rows(trimmed).split_titles()
    if options.shape is not None and len({len(row.cells) for row in rows}) > 1:
        return FileField(table.numbers(rows))
    width = table.require_even(rows, "; skip a header with skip_rows, or give the shape of wrapped values")
    values = table.numbers(rows).reshape(len(rows), width)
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
    return FileField(values, is_plain_text=True)


def _row_with_empty_corner(body: list[Row]) -> Row | None:
    for row in body[:_CORNER_SEARCH_ROWS]:
        if not row.cells[0] and len(row.cells) == len(body[-1].cells):
            return row
    return None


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


def _are_labels(cells: list[str]) -> bool:
    if not any(map(is_number, cells)):
        return True
    try:
        return _rises_evenly(np.array(cells, float), from_anywhere=True)
    except ValueError:
        return False
