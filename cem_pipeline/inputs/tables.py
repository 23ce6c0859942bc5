"""Tables in text files: their rows and cells, whatever parts them."""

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
_MISSING = ("na", "n/a", "#n/a", "null", "none", "?", "#value!", "#div/0!")
_UNIT = re.compile(r"\s*[(\[]\s*(.*?)\s*[)\]]$|[_ /]((?:k?m|ft)/s|m|km|cm|mm|ft|s|sec|ms|msec|us|µs)$")
_AFTER_AXIS = re.compile(r"(x|y|z|depth|t|time)(?:[_/ ]|, ?| in )([^\W\d_]{2,})")
_LIKE_A_NUMBER = re.compile(r"\W?\d+[^\w/-]\w*\W?\d*")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|somme|suma|mean|average|avg|median|std|итого)\W*")


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]
    is_comment: bool = False


@dataclass(frozen=True)
class Table:
    path: Path
    rows: list[Row]  # none of them blank; comments are kept because one may be the header
    delimiter: str | None  # None for any white space
    decimal: str | None

    def with_rows(self, rows: list[Row]) -> "Table":
        return replace(self, rows=rows)

    def numbers(self, rows: Sequence[Row], columns: Sequence[int] | None = None) -> Floats:
        """The rows' values, in one flat array."""
        cells = [
            (row.line, row.cells[column] if column < len(row.cells) else "")
            for row in rows
            for column in (range(len(row.cells)) if columns is None else columns)
        ]
        decimal = self.decimal or decimal_mark(self.path, cells, self.delimiter == ";")
        values = [parse_number(cell, decimal) for _, cell in cells]
        if None in values:
            line, cell = cells[values.index(None)]
            problem = f"{cell!r} is not a number" if cell else "a value is missing"
            raise InputError(f"{self.path}, line {line}: {problem}")
        return np.array(values, float)

    def split_titles(self) -> tuple[list[Row], list[Row]]:
        """The rows above the numbers, and the rest without its comments."""
        body = [row for row in self.rows if not row.is_comment]
        width = len(body[-1].cells) if body else 0
        for row in body:
            count = sum(is_number(cell) or cell.lower() in _MISSING for cell in row.cells)
            # A row of data with a typo must be reported, and not taken for a title.
            is_mistyped = 2 * count >= width or (width == 1 and _LIKE_A_NUMBER.fullmatch(row.cells[0]))
            if count == len(row.cells) or (len(row.cells) == width and is_mistyped):
                return [r for r in self.rows if r.line < row.line], [r for r in body if r.line >= row.line]
        raise InputError(f"{self.path} holds no row of numbers")

    def require_even(self, rows: Sequence[Row], advice: str = "") -> int:
        """The number of cells that all the rows have."""
        for row in rows:
            if len(row.cells) != len(rows[0].cells):
                raise InputError(
                    f"{self.path}, line {row.line}: there are {len(row.cells)} values, "
                    f"but line {rows[0].line} has {len(rows[0].cells)}{advice}"
                )
        return len(rows[0].cells)

    def refuse_totals(self, rows: Sequence[Row], values: Floats) -> None:
        """A spreadsheet's row of sums or means is no data. `values` has a row for each of `rows`."""
        found = [row for row in rows if any(_SUMMARY.fullmatch(cell.lower()) for cell in row.cells)]
        if found or _ends_with_sums(values):
            raise InputError(
                f"{self.path}, line {(found or rows[-1:])[0].line}: this row is a total or a summary of the others, "
                "and not data; remove it"
            )


def _ends_with_sums(values: Floats) -> bool:
    """In three rows, in a line such as 0, 1, 2, 3 or in a single column, that happens by chance."""
    if len(values) < 4 or np.unique(values[-1][values[-1] != 0]).size < 2:
        return False
    is_line = np.allclose(values[-1] + values[-3], 2 * values[-2], rtol=1e-5, atol=0)
    return bool(not is_line and np.allclose(values[:-1].sum(axis=0), values[-1], rtol=1e-5, atol=0))


def read_table(path: Path, decimal: str | None = None, skip_rows: int = 0) -> Table:
    lines = list(enumerate(read_text(path).split("\n"), start=1))[skip_rows:]
    lines = [(number, line) for number, line in lines if line.strip(' \t;,"|')]
    delimiter = _delimiter([line for _, line in lines if not _COMMENT.match(line)][-20:], decimal)
    rows = []
    for number, line in lines:
        comment = _COMMENT.match(line)
        # A spreadsheet's #N/A is a missing value, not a comment.
        comment = None if re.match(r"\s*#(N/A|[A-Z/0]+[!?])", line) else comment
        cells = _split(line[comment.end() :] if comment else re.sub(r"\s+#\s.*", "", line), delimiter)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(number, cells, comment is not None))
    while rows and not any(row.cells[0] for row in rows if not row.is_comment and len(row.cells) > 1):
        if not any(len(row.cells) > 1 and not row.cells[0] for row in rows):
            break
        rows = [Row(row.line, row.cells if row.cells[0] else row.cells[1:], row.is_comment) for row in rows]
    return Table(path, rows, delimiter, decimal)


def column_name(cell: str) -> tuple[str, str]:
    """A header cell's name and unit in lower case: "X (m)" gives ("x", "m")."""
    text = cell.lower().strip()
    if (parts := _AFTER_AXIS.fullmatch(text)) and not _UNIT.search(text):  # any spelling of a unit, as in x_feet
        return (parts[1], parts[2]) if size_in(parts[2], "s" if parts[1][0] == "t" else "m") else (text, "")
    unit = _UNIT.search(text)
    return (text[: unit.start()].strip(), unit[1] or unit[2] or "") if unit else (text, "")


def is_unit_row(cells: Sequence[str]) -> bool:
    """Whether the cells under a header's coordinates give their units of length."""
    return all(cell and not is_number(cell) and metres(cell.strip("[]() ")) for cell in cells)


def _delimiter(lines: list[str], decimal: str | None) -> str | None:
    """None stands for any white space."""
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines]
    for delimiter in ";|\t":
        if 2 * sum(delimiter in line for line in unquoted) > len(lines):
            return delimiter
    with_commas = [line for line in unquoted if "," in line and not re.search(r"[A-Za-z]{2}", line)]
    spaced = [line.split() for line in with_commas]
    if spaced and all(len(cells) > 1 and all(is_number(c) and c[-1] != "," for c in cells) for cells in spaced):
        return None  # decimal commas between spaces
    if decimal == "," and not any('"' in line for line in lines):
        return None
    return "," if 2 * sum("," in line for line in unquoted) > len(lines) else None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in re.sub(r"\s+(?=[(\[])", "", line).split()]
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else line.split(delimiter)
    )
    return [cell.strip() for cell in cells]
