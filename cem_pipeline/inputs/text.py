"""Text and numbers as people, spreadsheets and Fortran programs save them."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path

from cem_pipeline.support.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\ufeff": None, "\u200b": None}
)
# Fortran writes D for E, and leaves the letter out of a three-digit exponent.
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdD]([+-]?\d+)|(?<=\d{3})([+-]\d{3}))?", re.ASCII)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


def read_text(path: Path) -> str:
    return decode_text(path, require_file(path).read_bytes())


def decode_text(path: Path, content: bytes) -> str:
    """The text, whatever its encoding, with plain line ends and spaces."""
    if (text := _as_unicode(content)) is None:
        text = content.decode("cp1252", errors="replace")  # digits are the same in every code page
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return re.sub(r"\r+\n?", "\n", text).translate(_LOOKALIKES)


def is_unicode(content: bytes) -> bool:
    return _as_unicode(content) is not None


def _as_unicode(content: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if encoding == "utf-8" and max(even, odd) > len(content[:400]) / 4 > 10 * min(even, odd):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return None


def require_file(path: Path) -> Path:
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a file" if path.is_dir() else f"the file {path} does not exist")
    return path


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """The number in a cell, or None. The mark that is not `decimal` may group thousands."""
    grouping = "," if decimal == "." else "."
    if grouping in cell:
        if not _GROUPED[grouping].fullmatch(cell.partition(decimal)[0]) or grouping in cell.partition(decimal)[2]:
            return None
        cell = cell.replace(grouping, "")
    if match := _NUMBER.fullmatch(cell.replace(decimal, ".")):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return float(cell) if _NOT_FINITE.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def decimal_mark(path: Path, cells: Iterable[tuple[int, str]], semicolons: bool) -> str:
    """Which of . and , is the decimal mark in (line, cell) pairs. What could be either is refused."""
    doubtful = None
    for line, cell in cells:
        if "." in cell or "," in cell:
            readings = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(readings) == 1:
                return readings[0]
            # 1.500 is what it seems in most files, and 1,500 is where semicolons part the columns.
            if readings and ("." in cell) == semicolons:
                doubtful = doubtful or (line, cell)
    if doubtful:
        raise InputError(
            f"{path}, line {doubtful[0]}: the mark in {doubtful[1]!r} may be a decimal mark or may group "
            'thousands; set decimal = "." or decimal = ","'
        )
    return "," if semicolons else "."
