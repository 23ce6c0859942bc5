"""Tables with a row for each point of a grid: its coordinates, and its value."""

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from cem_pipeline.inputs.readers.common import FileField, ReadOptions, choose_variable
from cem_pipeline.inputs.readers.coordinates import axis_of, placed
from cem_pipeline.inputs.tables import Row, Table, column_name, is_unit_row
from cem_pipeline.inputs.text import is_number
from cem_pipeline.model.grid import even_line
from cem_pipeline.support.errors import InputError

_AXES = ("x", "y", "z", "depth", "distance", "easting", "northing", "lon", "lat", "longitude", "latitude")
_WIDEST = 8  # of a table whose coordinates are looked for by their values
_FEWEST_ROWS = 6
_SPARSEST = 2  # cells for each point; scattered points would make a grid that is nearly all gaps


def read_points(table: Table, options: ReadOptions) -> FileField | None:
    """None if the table is a grid of values."""
    try:
        titles, rows = table.split_titles()
    except InputError:  # a grid's rows may have labels
        return None
    width = max(len(row.cells) for row in rows)
    names, units = _header(titles, width)
    if options.columns is not None:
        if len(options.columns) != width:
            raise InputError(f"{table.path} has {width} columns, but columns names {len(options.columns)}")
        names = list(options.columns)
    axes = [i for i, name in enumerate(names) if name in _AXES and name != (options.variable or "").lower()]
    axes = axes[: width - 1]  # in "x, y, z" the last is the value
    if len(axes) < 2 and (lattice := _lattice(table, rows)):
        if not all(names[i] for i in lattice):
            raise InputError(
                f'{table.path} lists points with their coordinates; name its columns, as in columns = ["x", "z", "vp"]'
                f", or set shape = [{len(rows)}, {width}] if it is a grid of values"
            )
        axes = lattice
    if not axes and width <= 4 and titles and len({column_name(cell)[0] for cell in titles[-1].cells} & {*"xyz"}) > 1:
        raise InputError(f"{table.path} lists points, but its header does not fit its {width} columns")
    if not axes or (len(axes) == 1 and width > 2 and options.variable is None):
        return None
    others = [i for i in range(width) if i not in axes and any(is_number(c) for r in rows for c in r.cells[i : i + 1])]
    if len(others) > 1 and others[0] == 0 and not names[0]:  # the index that pandas adds
        del others[0]
    named = {names[i] or f"column {i + 1}": i for i in others}
    value = named[choose_variable(table.path, list(named), options.variable)]
    if table.delimiter is None:  # spaces leave no trace of an empty cell
        table.require_even(rows)
    numbers = table.numbers(rows, [*axes, value]).reshape(len(rows), -1)
    for i in np.flatnonzero(~np.isfinite(numbers[:, :-1]).all(axis=1)):
        raise InputError(f"{table.path}, line {rows[i].line}: the point's coordinates must be finite")
    table.refuse_totals(rows, numbers)

    lines, places = zip(*(np.unique(column, return_inverse=True) for column in numbers.T[:-1]), strict=True)
    shape = tuple(map(len, lines))
    stated = {i: axis for i, line in enumerate(lines) if (axis := axis_of(line, units[axes[i]]))}
    if len(stated) < sum(count > 1 for count in shape) or math.prod(shape) > _SPARSEST * len(rows):
        raise InputError(f"{table.path} lists points that do not lie on a regular grid; interpolate them onto one")
    cells, firsts = np.unique(np.ravel_multi_index(places, shape), return_index=True)
    if cells.size < len(rows):
        line = rows[np.setdiff1d(np.arange(len(rows)), firsts)[0]].line
        raise InputError(f"{table.path} lists points, and line {line} repeats the position of an earlier one")
    values = np.full(shape, np.nan)
    values[places] = numbers[:, -1]
    return placed(FileField(values, tuple(names[i] for i in axes), unit=units[value]), stated)


def _header(titles: Sequence[Row], width: int) -> tuple[list[str], list[str]]:
    """The name and the unit of each column, as far as they are given."""
    fitting = [row.cells for row in titles if len(row.cells) == width][-2:] or [[""] * width]
    if len(fitting) == 2 and is_unit_row(fitting[1][:1]):
        return [column_name(cell)[0] for cell in fitting[0]], [cell.strip("[]() ") for cell in fitting[1]]
    naming = [cells for cells in fitting if any(column_name(cell)[0] in _AXES for cell in cells)]  # not a remark
    names, units = zip(*map(column_name, (naming or fitting)[-1]), strict=True)
    return list(names), list(units)


def _lattice(table: Table, rows: Sequence[Row]) -> list[int]:
    """The columns that run through nearly every combination of some evenly spaced values, each at most once."""
    width = len(rows[0].cells)
    if not 3 <= width <= _WIDEST or len(rows) < max(_FEWEST_ROWS, width + 1):
        return []
    columns, counts = np.zeros((width, len(rows))), {}
    for i in range(width):
        with suppress(InputError):  # words are no coordinates
            columns[i] = table.numbers(rows, [i])
            line = np.unique(columns[i])
            if 2 * line.size <= len(rows) and np.isfinite(line).all() and even_line(line):
                counts[i] = line.size
    for size in range(2, min(width, 4)):
        for chosen in map(list, itertools.combinations(counts, size)):
            cells = math.prod(counts[i] for i in chosen)
            # A few rows of labels fill most of a small lattice by chance.
            fills = len(rows) == cells or 25 <= len(rows) <= cells <= _SPARSEST * len(rows)
            if fills and np.unique(columns[chosen], axis=1).shape[1] == len(rows):
                return chosen
    return []
