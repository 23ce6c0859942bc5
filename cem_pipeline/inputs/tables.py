"""Tables in text files, split into rows and cells whatever their delimiter."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.text import decimal_mark, is_number, parse_number, read_text
from cem_pipeline.model.units import metres, size_in
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

_COMMENT = re.compile(r"\s*(#+|%|//|!|--\s)")
_SPREADSHEET_ERROR = re.compile(r"\s*#(N/A|[A-Z/0]+[!?])")
_GAPS = ("", "na", "n/a", "#n/a", "<na>", "null", "none", "?")
_MISSING = (*_GAPS[1:], "#value!", "#div/0!")
_UNIT = re.compile(r"\s*[(\[]\s*(.*?)\s*[)\]]$|[_ /]((?:k?m|ft)/s|m|km|cm|mm|ft|s|sec|ms|msec|us|µs)$")
_AFTER_AXIS = re.compile(r"(x|y|z|depth|t|time)(?:[_/ ]|, ?| in )([^\W\d_]{2,})")
_LIKE_A_NUMBER = re.compile(r"\W?\d+[^\w/-]\w*\W?\d*")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|somme|suma|mean|average|avg|median|std|итого)\W*")
_SEPARATORS = ' \t;,"|'
_DELIMITER_LINES = 20  # only the last lines decide the delimiter, because titles may use another


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]
    is_comment: bool = False
    blanks: int = 0  # the empty cells that follow `cells`

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def padded(self, width: int) -> "Row":
        """Return the row with as many of its empty cells as `width` has room for."""
        added = min(self.blanks, max(width - len(self.cells), 0))
        return replace(self, cells=self.cells + [""] * added, blanks=self.blanks - added)


@dataclass(frozen=True)
class Table:
    path: Path
    rows: list[Row]  # without blank rows, but with comments, because one may be the header
    delimiter: str | None  # None for any white space
    decimal: str | None
    empty_lines: tuple[int, ...] = ()  # the lines that hold only empty cells
    margin: int = 0  # the empty columns that were dropped from the left

    def with_rows(self, rows: list[Row]) -> "Table":
        return replace(self, rows=rows)

    def numbers(self, rows: Sequence[Row], columns: Sequence[int] | None = None, gaps: bool = False) -> Floats:
        """Return the values of the rows in one flat array. With `gaps`, an empty cell or a word such as NA is NaN."""
        cells = []
        for row in rows:
            for column in range(len(row.cells)) if columns is None else columns:
                cell = row.cell(column)
                is_gap = gaps and cell.lower() in _GAPS and column < len(row.cells) + row.blanks
                cells.append((row.line, "nan" if is_gap else cell))
        decimal = self.decimal or decimal_mark(self.path, cells, self.delimiter == ";")
        values = [parse_number(cell, decimal) for _, cell in cells]
        if None in values:
            line, cell = cells[values.index(None)]
            problem = f"{cell!r} is not a number" if cell else "a value is missing"
            raise InputError(f"{self.path}, line {line}: {problem}")
        return np.array(values, float)

    def split_titles(self) -> tuple[list[Row], list[Row]]:
        """Return the rows above the numbers, and the remaining rows without their comments."""
        body = [row for row in self.rows if not row.is_comment]
        width = len(body[-1].cells) if body else 0
        for first in body:
            if _is_data(first, width):
                titles = [row for row in self.rows if row.line < first.line]
                data = [row for row in body if row.line >= first.line]
                return titles, data
        raise InputError(f"{self.path} holds no row of numbers")

    def require_even(self, rows: Sequence[Row], advice: str = "") -> int:
        """Check that all the rows have the same number of cells, and return that number."""
        for row in rows:
            if len(row.cells) != len(rows[0].cells):
                raise InputError(
                    f"{self.path}, line {row.line}: there are {len(row.cells)} values, "
                    f"but line {rows[0].line} has {len(rows[0].cells)}{advice}"
                )
        return len(rows[0].cells)

    def refuse_totals(self, rows: Sequence[Row], values: Floats) -> None:
        """Refuse a spreadsheet's row of sums or means. `values` has a row for each of `rows`."""
        summaries = [row for row in rows if _is_labelled_as_summary(row)]
        if summaries or _ends_with_sums(values):
            row = summaries[0] if summaries else rows[-1]
            raise InputError(
                f"{self.path}, line {row.line}: this row is a total or a summary of the others, and not data; remove it"
            )


def is_value(cell: str) -> bool:
    """Return whether a cell holds a number or marks a gap."""
    return is_number(cell) or cell.lower() in _GAPS


def _is_data(row: Row, width: int) -> bool:
    count = sum(is_number(cell) or cell.lower() in _MISSING for cell in row.cells)
    if count + row.cells.count("") == len(row.cells):
        return True
    if len(row.cells) != width:
        return False
    # A row of data with a typo must be reported, and not taken for a title.
    return 2 * count >= width or (width == 1 and _LIKE_A_NUMBER.fullmatch(row.cells[0]) is not None)


def _is_labelled_as_summary(row: Row) -> bool:
    return any(_SUMMARY.fullmatch(cell.lower()) for cell in row.cells)


def _ends_with_sums(values: Floats) -> bool:
    """Return whether the last row is the sum of the others.

    Three rows, a single column or a line such as 0, 1, 2, 3 do not count, because there it happens by chance.
    """
    if len(values) < 4:
        return False
    last = values[-1]
    if np.unique(last[last != 0]).size < 2:
        return False
    is_line = np.allclose(last + values[-3], 2 * values[-2], rtol=1e-5, atol=0)
    return bool(not is_line and np.allclose(values[:-1].sum(axis=0), last, rtol=1e-5, atol=0))


def read_table(path: Path, decimal: str | None = None, skip_rows: int = 0) -> Table:
    lines = list(enumerate(read_text(path).split("\n"), start=1))[skip_rows:]
    blank_lines = [(number, line) for number, line in lines if not line.strip(_SEPARATORS)]
    lines = [(number, line) for number, line in lines if line.strip(_SEPARATORS)]
    uncommented = [line for _, line in lines if not _COMMENT.match(line)]
    delimiter = _delimiter(uncommented[-_DELIMITER_LINES:], decimal)
    rows = []
    for number, line in lines:
        # A spreadsheet's #N/A is a missing value, not a comment.
        comment = None if _SPREADSHEET_ERROR.match(line) else _COMMENT.match(line)
        content = line[comment.end() :] if comment else re.sub(r"\s+#\s.*", "", line)
        cells = _split(content, delimiter)
        count = len(cells)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(number, cells, comment is not None, count - len(cells)))
    margin = 0
    while _first_column_is_empty(rows):
        rows = [row if row.cells[0] else replace(row, cells=row.cells[1:]) for row in rows]
        margin += 1
    empty_lines = tuple(number for number, line in blank_lines if (delimiter or '"') in line)
    return Table(path, rows, delimiter, decimal, empty_lines, margin)


def _first_column_is_empty(rows: list[Row]) -> bool:
    """Comments and titles do not count as filling the column."""
    for row in rows:
        is_title = len(row.cells) == 1 and not (row.blanks and is_number(row.cells[0]))
        if row.cells[0] and not row.is_comment and not is_title:
            return False
    return any(len(row.cells) > 1 and not row.cells[0] for row in rows)


def column_name(cell: str) -> tuple[str, str]:
    """Return a header cell's name and unit in lower case: "X (m)" gives ("x", "m")."""
    text = cell.lower().strip()
    match = _UNIT.search(text)
    if match:
        return text[: match.start()].strip(), match[1] or match[2] or ""
    # After the name of an axis, any spelling of a unit is accepted, as in x_feet.
    match = _AFTER_AXIS.fullmatch(text)
    if match:
        axis, unit = match.groups()
        base_unit = "s" if axis in ("t", "time") else "m"
        if size_in(unit, base_unit):
            return axis, unit
    return text, ""


def bare_unit(cell: str) -> str:
    """Return the unit in a cell without its brackets: "[m]" gives "m"."""
    return cell.strip("[]() ")


def is_unit_row(cells: Sequence[str]) -> bool:
    """Return whether the cells under a header's coordinates give their units of length."""
    return all(cell and not is_number(cell) and metres(bare_unit(cell)) for cell in cells)


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """Return the delimiter of the lines, or None if it is any white space."""
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines]
    for delimiter in ";|\t":
        if _is_in_most(delimiter, unquoted):
            return delimiter
    with_commas = [line for line in unquoted if "," in line and not re.search(r"[A-Za-z]{2}", line)]
    if with_commas and all(map(_is_spaced_numbers, with_commas)):
        return None  # the commas are decimal marks
    if decimal == "," and not any('"' in line for line in lines):
        return None
    return "," if _is_in_most(",", unquoted) else None


def _is_in_most(character: str, lines: list[str]) -> bool:
    return 2 * sum(character in line for line in lines) > len(lines)


def _is_spaced_numbers(line: str) -> bool:
    cells = line.split()
    return len(cells) > 1 and all(is_number(cell) and not cell.endswith(",") for cell in cells)


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        joined = re.sub(r"\s+(?=[(\[])", "", line)  # so that "x (m)" stays one cell
        return [cell.strip('"') for cell in joined.split()]
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip() for cell in cells]
