"""Tables with a row for each point of a grid: its coordinates, and its value."""

import itertools
import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from cem_pipeline.inputs.readers.common import FileField, ReadOptions, choose_variable
from cem_pipeline.inputs.readers.coordinates import AXIS_NAMES, UNEVEN, Axis, axis_of, implied_unit, placed
from cem_pipeline.inputs.tables import Row, Table, bare_unit, column_name, is_unit_row
from cem_pipeline.inputs.text import is_number
from cem_pipeline.model.grid import even_line
from cem_pipeline.model.units import is_stated, size_in
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

# Coordinates are looked for by their values only in a table within these limits.
_MOST_COLUMNS = 8
_FEWEST_ROWS = 6
_FEWEST_ROWS_WITH_GAPS = 25  # a few rows of labels fill most of a small lattice by chance
_MOST_CELLS_PER_POINT = 2  # scattered points would make a grid that is nearly all gaps


def read_points(table: Table, options: ReadOptions) -> FileField | None:
    """Read a table of points, or return None if the table is a grid of values."""
    try:
        titles, rows = table.split_titles()
    except InputError:  # a grid's rows may have labels
        return None
    width = max(len(row.cells) for row in rows)
    rows = [row.padded(width) for row in rows]
    names, units = _header(titles, width)
    own_names = names
    if options.columns is not None:
        if len(options.columns) != width:
            raise InputError(f"{table.path} has {width} columns, but columns names {len(options.columns)}")
        names = list(options.columns)
    axes = _coordinate_columns(table, rows, names, options.variable)
    if not axes and width <= 4 and titles and _names_several_axes(titles[-1]):  # three coordinates and a value
        raise InputError(f"{table.path} lists points, but its header does not fit its {width} columns")
    if not axes or (len(axes) == 1 and width > 2 and options.variable is None):
        return None
    value_column = _value_column(table, rows, names, axes, options.variable)
    numbers = _read_columns(table, rows, [*axes, value_column])

    lengths = [_unit_of_axis(units[i], own_names[i], names[i]) for i in axes]
    values, grid_axes = _on_grid(table, rows, numbers, lengths)
    dims = tuple(names[i] for i in axes)
    unit = units[value_column] or _unit_after_name(own_names[value_column])
    return placed(FileField(values, dims, unit=unit), grid_axes)


def _unit_of_axis(stated: str, own_name: str, given_name: str) -> str:
    return stated if is_stated(stated) else implied_unit(own_name) or implied_unit(given_name)


def _unit_after_name(name: str) -> str:
    """Return the unit of density or stress with which a name such as rho_g_cm3 or c11_GPa ends, or else ""."""
    for separator in re.finditer(r"[_ /]", name):
        unit = name[separator.end() :].replace("_per_", "/").replace("_", "/")
        if unit != "bar" and (size_in(unit, "kg/m³") or size_in(unit, "Pa")):  # v_bar is a mean
            return unit
    return ""


def _header(titles: Sequence[Row], width: int) -> tuple[list[str], list[str]]:
    """Return the name and the unit of each column, as far as they are given."""
    headers = [row.cells for row in titles if len(row.cells) == width][-2:]
    if not headers:
        return [""] * width, [""] * width
    if len(headers) == 2 and _starts_with_unit(headers[1]):
        return [column_name(cell)[0] for cell in headers[0]], list(map(bare_unit, headers[1]))
    # A row that names an axis is preferred, because the other may be a remark.
    naming_axes = [cells for cells in headers if any(column_name(cell)[0] in AXIS_NAMES for cell in cells)]
    header = naming_axes[-1] if naming_axes else headers[-1]
    columns = list(map(column_name, header))
    return [name for name, _ in columns], [unit for _, unit in columns]


def _starts_with_unit(cells: list[str]) -> bool:
    """Return whether a row of the header holds units. That of the first column may be no length, as in deg or px."""
    first = cells[0].lower()
    return is_unit_row([first]) or bare_unit(first).startswith(("deg", "°", "px", "pixel"))


def _names_several_axes(row: Row) -> bool:
    names = {column_name(cell)[0] for cell in row.cells}
    return len(names & {"x", "y", "z"}) > 1


def _coordinate_columns(table: Table, rows: list[Row], names: list[str], variable: str | None) -> list[int]:
    """Find the columns of coordinates by their names, or else by their values."""
    width = len(names)
    named = [i for i, name in enumerate(names) if name in AXIS_NAMES and name != (variable or "").lower()]
    named = named[: width - 1]  # in "x, y, z" the last is the value
    if len(named) >= 2:
        return named
    lattice = _lattice(table, rows)
    if not all(names[i] for i in lattice):
        raise InputError(
            f'{table.path} lists points with their coordinates; name its columns, as in columns = ["x", "z", "vp"]'
            f", or set shape = [{len(rows)}, {width}] if it is a grid of values"
        )
    return lattice or named


def _value_column(table: Table, rows: list[Row], names: list[str], axes: list[int], variable: str | None) -> int:
    candidates = [i for i in range(len(names)) if i not in axes and _holds_a_number(rows, i)]
    if len(candidates) > 1 and candidates[0] == 0 and not names[0]:  # the index that pandas adds
        del candidates[0]
    by_name = {names[i] or f"column {i + 1}": i for i in candidates}
    return by_name[choose_variable(table.path, list(by_name), variable)]


def _holds_a_number(rows: list[Row], column: int) -> bool:
    return any(is_number(row.cells[column]) for row in rows if column < len(row.cells))


def _read_columns(table: Table, rows: list[Row], columns: list[int]) -> Floats:
    """Return a row for each point: its coordinates, and then its value."""
    if table.delimiter is None:  # spaces leave no trace of an empty cell
        table.require_even(rows)
    numbers = table.numbers(rows, columns, gaps=True).reshape(len(rows), -1)
    not_finite = np.flatnonzero(~np.isfinite(numbers[:, :-1]).all(axis=1))
    if not_finite.size:
        raise InputError(f"{table.path}, line {rows[not_finite[0]].line}: the point's coordinates must be finite")
    table.refuse_totals(rows, numbers)
    return numbers


def _on_grid(table: Table, rows: list[Row], numbers: Floats, units: list[str]) -> tuple[Floats, dict[int, Axis]]:
    """Return the points' values on their grid, with NaN in its gaps, and the axes of that grid."""
    shape = []
    indices = []
    axes = {}
    for i, unit in enumerate(units):
        centres, index = np.unique(numbers[:, i], return_inverse=True)
        shape.append(len(centres))
        indices.append(index)
        axis = axis_of(centres, unit)
        if axis is not None:
            axes[i] = axis
        elif len(centres) > 1:
            axes[i] = UNEVEN
    uneven = sum(axis is UNEVEN for axis in axes.values())
    has_even_planes = len(shape) == 3 and uneven == 1  # a window may keep one of them
    if (uneven and not has_even_planes) or math.prod(shape) > _MOST_CELLS_PER_POINT * len(rows):
        raise InputError(f"{table.path} lists points that do not lie on a regular grid; interpolate them onto one")
    cells, first_rows = np.unique(np.ravel_multi_index(indices, shape), return_index=True)
    if cells.size < len(rows):
        repeated_rows = np.setdiff1d(np.arange(len(rows)), first_rows)
        line = rows[repeated_rows[0]].line
        raise InputError(f"{table.path} lists points, and line {line} repeats the position of an earlier one")
    values = np.full(shape, np.nan)
    values[tuple(indices)] = numbers[:, -1]
    return values, axes


def _lattice(table: Table, rows: Sequence[Row]) -> list[int]:
    """Find the columns that run through nearly every combination of some evenly spaced values, each at most once."""
    width = len(rows[0].cells)
    if not 3 <= width <= _MOST_COLUMNS or len(rows) < max(_FEWEST_ROWS, width + 1):
        return []
    columns = np.zeros((width, len(rows)))
    counts = {}
    for i in range(width):
        with suppress(InputError):  # a column of words holds no coordinates
            columns[i] = table.numbers(rows, [i])
            centres = np.unique(columns[i])
            if 2 * centres.size <= len(rows) and np.isfinite(centres).all() and even_line(centres):
                counts[i] = centres.size
    for ndim in range(2, min(width, 4)):  # 2D or 3D, leaving a column for the value
        for chosen in map(list, itertools.combinations(counts, ndim)):
            cells = math.prod(counts[i] for i in chosen)
            is_full = len(rows) == cells
            is_nearly_full = _FEWEST_ROWS_WITH_GAPS <= len(rows) <= cells <= _MOST_CELLS_PER_POINT * len(rows)
            if (is_full or is_nearly_full) and np.unique(columns[chosen], axis=1).shape[1] == len(rows):
                return chosen
    return []
