"""Writing figures into the cells of a Markdown table."""

import math
import string
from collections.abc import Callable, Sequence
from typing import Any

from benchmarks.case import Row


def rounded(value: float, digits: int = 2) -> str:
    """So many significant digits, without an exponent."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    value = float(f"{value:.{digits}g}")
    decimals = digits - 1 - math.floor(math.log10(abs(value)))
    return f"{value:,.{max(decimals, 0)}f}"


def _time(seconds: float) -> str:
    if seconds < 0.1:
        return f"{rounded(1000 * seconds)} ms"
    return f"{rounded(seconds)} s" if seconds < 100 else f"{seconds:,.0f} s"


def _bytes(size: float) -> str:
    for unit, scale in (("GB", 1e9), ("MB", 1e6)):
        if size >= scale:
            return f"{rounded(size / scale)} {unit}"
    return f"{rounded(size / 1e3)} kB"


_FORMATS: dict[str, Callable[[float], str]] = {
    "time": _time,
    "bytes": _bytes,
    "percent": lambda share: f"{rounded(100 * share, 2 if share < 1 else 3)}%",
    "times": lambda ratio: f"{rounded(ratio)}×",
}


class _Formatter(string.Formatter):
    def format_field(self, value: Any, format_spec: str) -> str:
        if isinstance(value, str):  # such as "never", or a range
            return value
        if format_spec in _FORMATS:
            return _FORMATS[format_spec](value)
        return format(value, format_spec)


def cell(template: str, row: Row) -> str:
    """It is empty if the row lacks one of the template's figures."""
    try:
        return _Formatter().format(template, **row)
    except KeyError:
        return ""


def markdown(lines: Sequence[Sequence[str]]) -> str:
    """A table whose first line holds the headings."""
    texts = ["| " + " | ".join(line) + " |" for line in lines]
    texts.insert(1, "|---" * len(lines[0]) + "|")
    return "\n".join(texts)
