"""The text grids of mapping programs, whose headers give their geometry: ESRI's, GRASS's and Surfer's."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.readers.common import FileField, ReadOptions
from cem_pipeline.inputs.readers.coordinates import DEGREES, Axis, corner_of, placed
from cem_pipeline.inputs.tables import Row, Table
from cem_pipeline.inputs.text import is_number, parse_number, read_text
from cem_pipeline.support.errors import InputError

_ESRI_KEYS = "ncols nrows xllcorner yllcorner xllcenter yllcenter cellsize dx dy nodata_value"
_GRASS_KEYS = "north south east west rows cols null type multiplier"
_SPELLINGS = {"xllcentre": "xllcenter", "yllcentre": "yllcenter", "nodata": "nodata_value"}
_ENTRY = re.compile(r"([a-z_]+)[\s:=]+(\S+)")
_SURFER_HEADER_ROWS = 5
_ESRI_NO_DATA = "-9999"  # unless the header says otherwise
_PROJECTED_UNIT = re.compile(r'UNIT\["([^"]*)"|^Units\s+(\S+)', re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class MapGrid(FileField):
    """A grid whose rows lie along y. A vertical section may be saved as one too, and then they lie along z."""


@dataclass(frozen=True)
class _Header:
    length: int  # in rows
    shape: tuple[int, int]
    steps: tuple[float, float]  # along y and x, and negative if the top row comes first
    corner: tuple[float, float]
    no_data: str | None = None
    multiplier: float = 1.0


class _Entries(dict[str, str]):
    """The keys of a header, with their values as text."""

    def number(self, key: str) -> float:
        if key not in self:
            raise ValueError(f"its header has no {key}")
        value = _number(self[key])
        if value is None or not np.isfinite(value):
            raise ValueError(f"its header's {key} is {self[key]!r}, which is not a plain number")
        return value

    def positive(self, key: str) -> float:
        if self.number(key) <= 0:
            raise ValueError(f"its header's {key} must be positive, not {self[key]}")
        return self.number(key)


def read_map_grid(table: Table, options: ReadOptions) -> MapGrid | None:
    """Read the grid under a mapping program's header, or return None if the table has no such header."""
    rows = [row for row in table.rows if not row.is_comment]
    rows = rows[next((i for i, row in enumerate(rows) if not _is_title(row)), 0) :]
    header = _header(rows)
    if header is None or options.skip_columns:
        return None
    body = rows[header.length :]
    if body and (options.skip_rows or 0) >= body[0].line:  # the user has cut into the values
        return None

    if header.no_data is not None and not is_number(header.no_data):
        body = [Row(row.line, ["nan" if cell == header.no_data else cell for cell in row.cells]) for row in body]
    values = table.numbers(body, gaps=True)
    row_count, column_count = header.shape
    if values.size != row_count * column_count:
        raise InputError(
            f"{table.path} holds {values.size} values, but its header states {row_count} rows of {column_count}"
        )
    mark = _number(header.no_data or "")
    gaps = np.zeros(values.shape, bool) if mark is None else np.isclose(values, mark, rtol=1e-7, atol=0)
    # A multiplier is reported as a unit, and not applied, so that it cannot be applied a second time by `scale`.
    unit = "" if header.multiplier == 1 else f"multiples of {header.multiplier:g}"
    field = MapGrid(np.ma.masked_array(values, gaps).reshape(header.shape), ("y", "x"), unit=unit)
    return placed(field, _axes(table.path, header))


def _number(text: str) -> float | None:
    return parse_number(text, "," if "," in text else ".")


def _entry(row: Row) -> tuple[str, str] | None:
    match = _ENTRY.fullmatch(" ".join(row.cells).lower())
    if match is None:
        return None
    key = _SPELLINGS.get(match[1], match[1])
    value = " ".join(row.cells)[match.start(2) :]
    return (key, value) if key in f"{_ESRI_KEYS} {_GRASS_KEYS}".split() else None


def _is_title(row: Row) -> bool:
    return not (is_number(row.cells[0]) or row.cells == ["DSAA"] or _entry(row))


def _header(rows: list[Row]) -> _Header | None:
    if rows and rows[0].cells == ["DSAA"]:
        return _surfer_header(rows)
    entries = _Entries()
    for row in rows:
        entry = _entry(row)
        if entry is None or entry[0] in entries:
            break
        entries.update([entry])
    # A count of rows and columns alone says nothing of where the rows lie.
    if entries.keys() & {"yllcorner", "yllcenter", "cellsize"}:
        return _esri_header(entries)
    if entries.keys() >= {"north", "south"}:
        return _grass_header(entries)
    return None


def _esri_header(entries: _Entries) -> _Header:
    steps = {}
    corner = {}
    for axis in "yx":
        steps[axis] = entries.positive(f"d{axis}" if f"d{axis}" in entries else "cellsize")
        if f"{axis}llcenter" in entries:
            corner[axis] = entries.number(f"{axis}llcenter") - steps[axis] / 2
        else:
            corner[axis] = entries.number(f"{axis}llcorner")
    shape = (int(entries.positive("nrows")), int(entries.positive("ncols")))
    no_data = entries.get("nodata_value", _ESRI_NO_DATA)
    return _Header(len(entries), shape, (-steps["y"], steps["x"]), (corner["y"], corner["x"]), no_data)


def _grass_header(entries: _Entries) -> _Header:
    rows = int(entries.positive("rows"))
    columns = int(entries.positive("cols"))
    north, south, east, west = map(entries.number, ("north", "south", "east", "west"))
    if north <= south or east <= west:
        raise ValueError("its header's north must lie above its south, and its east above its west")
    steps = ((south - north) / rows, (east - west) / columns)
    multiplier = entries.number("multiplier") if "multiplier" in entries else 1.0
    return _Header(len(entries), (rows, columns), steps, (south, west), entries.get("null", "*"), multiplier)


def _surfer_header(rows: list[Row]) -> _Header:
    """Surfer states its first and last nodes, and starts at the bottom. Its mark of gaps, 1.7e38, is found later."""
    cells = [cell for row in rows[1 : _SURFER_HEADER_ROWS - 1] for cell in " ".join(row.cells).split()]
    entries = _Entries(zip(("nx", "ny", "xlo", "xhi", "ylo", "yhi"), cells, strict=False))
    counts = {}
    steps = {}
    corner = {}
    for axis in "yx":
        counts[axis] = int(entries.positive(f"n{axis}"))
        low = entries.number(f"{axis}lo")
        high = entries.number(f"{axis}hi")
        if counts[axis] < 2 or high <= low:
            raise ValueError(f"its header needs two or more nodes along {axis}, and {axis}hi above {axis}lo")
        steps[axis] = (high - low) / (counts[axis] - 1)
        corner[axis] = corner_of(low, steps[axis])
    shape = (counts["y"], counts["x"])
    return _Header(_SURFER_HEADER_ROWS, shape, (steps["y"], steps["x"]), (corner["y"], corner["x"]))


def _axes(path: Path, header: _Header) -> dict[int, Axis]:
    unit = _projection_unit(path)
    if unit is None:
        unit = DEGREES if _looks_geographic(header) else ""
    top = header.corner[0] + abs(header.steps[0]) * header.shape[0]
    return {
        0: Axis(header.steps[0], header.corner[0], unit, top=-top if header.steps[0] < 0 else None),
        1: Axis(header.steps[1], header.corner[1], unit),
    }


def _projection_unit(path: Path) -> str | None:
    """Return the unit of length that a .prj file beside the grid states, in well-known text or ArcInfo's keywords."""
    files = [file for file in (path.with_suffix(".prj"), path.with_suffix(".PRJ")) if file.is_file()]
    if not files:
        return None
    horizontal = re.split(r"VERT_?C", read_text(files[0]))[0]
    units = ["".join(groups) for groups in _PROJECTED_UNIT.findall(horizontal)]
    if not units:
        return None
    unit = units[-1]  # a projection states the degrees of its datum first
    return DEGREES if unit.lower() in ("degree", "dd") else unit


def _looks_geographic(header: _Header) -> bool:
    """Return whether the grid has cells under 1 unit wide, and lies away from the origin but within ±90 and ±360."""
    low = np.array(header.corner)
    steps = np.abs(header.steps)
    high = low + steps * header.shape
    is_on_globe = (np.abs([low, high]) <= np.array([90, 360]) + steps).all()
    return bool(is_on_globe and steps.max() < 1 and low.all())
