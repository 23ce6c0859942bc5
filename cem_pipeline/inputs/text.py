"""Text and numbers as people, spreadsheets and Fortran programs save them."""

import codecs
import re
from collections.abc import Iterable
from pathlib import Path

from cem_pipeline.support.errors import InputError

_SNIFFED_BYTES = 400  # enough to recognise UTF-16 that has no byte order mark
_BYTE_ORDER_MARKS = (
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
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}( \d{3})+([.,]\d*)?")  # as French and Nordic spreadsheets group thousands
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


def read_text(path: Path) -> str:
    return decode_text(path, require_file(path).read_bytes())


def decode_text(path: Path, content: bytes) -> str:
    """Return the text of a file in any encoding, with plain line ends and spaces."""
    text = _as_unicode(content)
    if text is None:
        text = content.decode("cp1252", errors="replace")  # digits are the same in every code page
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return re.sub(r"\r+\n?", "\n", text).translate(_LOOKALIKES)


def is_unicode(content: bytes) -> bool:
    return _as_unicode(content) is not None


def _as_unicode(content: bytes) -> str | None:
    try:
        return content.decode(_unicode_encoding(content))
    except UnicodeDecodeError:
        return None


def _unicode_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # In UTF-16, every other byte of ASCII text is zero.
    start = content[:_SNIFFED_BYTES]
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    if max(even_zeros, odd_zeros) > len(start) / 4 > 10 * min(even_zeros, odd_zeros):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return "utf-8"


def require_file(path: Path) -> Path:
    if not path.is_file():
        raise InputError(f"{path} is a folder, not a file" if path.is_dir() else f"the file {path} does not exist")
    return path


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """Return the number in a cell, or None. The mark that is not `decimal` may group thousands."""
    if " " in cell and _SPACED.fullmatch(cell):
        cell = cell.replace(" ", "")
    grouping = "," if decimal == "." else "."
    if grouping in cell:
        whole, _, fraction = cell.partition(decimal)
        if not _GROUPED[grouping].fullmatch(whole) or grouping in fraction:
            return None
        cell = cell.replace(grouping, "")
    match = _NUMBER.fullmatch(cell.replace(decimal, "."))
    if match:
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return float(cell) if _NOT_FINITE.fullmatch(cell) else None


def is_number(cell: str) -> bool:
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def decimal_mark(path: Path, cells: Iterable[tuple[int, str]], semicolons: bool) -> str:
    """Return the decimal mark, "." or ",", of (line, cell) pairs. Numbers that could be read either way are refused."""
    first_ambiguous = None
    for line, cell in cells:
        if "." in cell or "," in cell:
            possible_marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(possible_marks) == 1:
                return possible_marks[0]
            # The usual mark is trusted: 1.500 in most files, and 1,500 where semicolons separate the columns.
            has_unusual_mark = ("." in cell) == semicolons
            if possible_marks and has_unusual_mark and first_ambiguous is None:
                first_ambiguous = (line, cell)
    if first_ambiguous is not None:
        line, cell = first_ambiguous
        raise InputError(
            f"{path}, line {line}: the mark in {cell!r} may be a decimal mark or may group "
            'thousands; set decimal = "." or decimal = ","'
        )
    return "," if semicolons else "."
