"""Units as files spell them."""

import re
from functools import cache
from typing import Any

_UNSTATED = ("", "1", "-", "none", "unitless", "dimensionless")
_SPELLINGS = (
    (r"\^|\*\*", ""),
    (r"^(k?m|ft)(s-1)$", r"\1 \2"),  # not the inverse of a millisecond
    (r"(?<=[^\W\d]|\))(-?\d)", r"**\1"),  # as in NetCDF's "m s-1"
    (r"[.·]", " "),
    (r"^(us[ _]survey[ _]f(oo|ee)t|ftus|us[ _-]ft)\b", "survey_foot"),
)


def is_stated(unit: str) -> bool:
    return unit.strip().lower() not in _UNSTATED


def size_in(unit: str, base: str) -> float | None:
    """How many of `base` make one `unit`; None if that is unknown, or measures something else."""
    # Letter case is ignored: files write KM and Meters, and never mean megametres.
    text = unit.strip().lower().translate(str.maketrans("⁻¹²³μ", "-123µ"))
    if text == base:
        return 1.0
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    # Only names with small powers reach Pint, which would also work out 9**9**9.
    if len(text) > 60 or re.search(r"[^\w /*()]|\d", re.sub(r"\*\*-?\d(?!\*)", "", text)):
        return None
    try:
        return float(f"{_registry().Quantity(1.0, text).m_as(base):.14g}")  # so that a foot is 0.3048 to the last bit
    except Exception:  # Pint's parser raises errors of many kinds
        return None


def metres(unit: str) -> float | None:
    """The size of a unit of length. Without a unit, a length is taken as it is."""
    return size_in(unit, "m") if is_stated(unit) else 1.0


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
