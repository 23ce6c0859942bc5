"""Grids in text and CSV files."""

from pathlib import Path

import numpy as np

from cem_pipeline.inputs.readers.common import FileField, ReadOptions
from cem_pipeline.inputs.readers.points import read_points
from cem_pipeline.inputs.tables import Row, read_table
from cem_pipeline.inputs.text import is_number
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError


def read_text_grid(path: Path, options: ReadOptions) -> FileField:
    """One row of the file for each row of the array; or, with `shape`, values in C order however they are wrapped."""
    table = read_table(path, options.decimal, options.skip_rows or 0)
    if options.shape is None and not options.skip_columns and (points := read_points(table, options)):
        return points
    if options.columns is not None or options.variable is not None:
        raise InputError(f"columns and variable are for a table of points, but {path} is read as a grid of values")
    body = [row for row in table.rows if not row.is_comment]
    skip_columns = options.skip_columns
    corner = next((row for row in body[:5] if not row.cells[0] and len(row.cells) == len(body[-1].cells)), None)
    if corner and options.skip_rows is None and skip_columns is None and _are_labels(corner.cells[1:]):
        body, skip_columns = [row for row in body if row.line > corner.line], 1  # as pandas and pivot tables save it
    whole = {row.line: row for row in body}
    body = [Row(row.line, row.cells[skip_columns or 0 :]) for row in body if row.cells[skip_columns or 0 :]]
    _, rows = table.with_rows(body).split_titles()
    if options.shape is not None and len({len(row.cells) for row in rows}) > 1:
        return FileField(table.numbers(rows))
    width = table.require_even(rows, "; skip a header with skip_rows, or give the shape of wrapped values")
    values = table.numbers(rows).reshape(len(rows), width)
    if options.shape is not None and values.size == np.prod(options.shape):
        return FileField(
            values if len(options.shape) == 2 and values.shape[::-1] == tuple(options.shape) else values.ravel()
        )

    table.refuse_totals([whole[row.line] for row in rows], values)
    for what, key, given, first, second in (
        ("row", "skip_rows", options.skip_rows is not None or corner, values[0], values[1:2]),
        ("column", "skip_columns", skip_columns is not None, values[:, 0], values[:, 1:2]),
    ):
        if not given and second.size and _counts(first) and not _counts(second.ravel(), from_anywhere=True):
            skipped = rows[0].line if what == "row" else 1
            raise InputError(
                f"the first {what} of {path} counts {first[0]:g}, {first[1]:g}, {first[2]:g}, ... like labels; "
                f"set {key} = {skipped} to drop it, or {key} = 0 if it is data"
            )
    return FileField(values, is_plain_text=True)


def _counts(values: Floats, from_anywhere: bool = False) -> bool:
    """Whether the values rise evenly, as indices and coordinates do."""
    steps = np.diff(values)
    even = steps.size >= 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0)
    return bool(even and (from_anywhere or 0 <= values[0] <= steps[0]))


def _are_labels(cells: list[str]) -> bool:
    if not any(map(is_number, cells)):
        return True
    try:
        return _counts(np.array(cells, float), from_anywhere=True)
    except ValueError:
        return False
