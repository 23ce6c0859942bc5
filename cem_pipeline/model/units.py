"""Units as files spell them."""

import re
from functools import cache
from typing import Any

_UNSTATED = ("", "1", "-", "none", "unitless", "dimensionless")
_LONGEST_UNIT = 60  # characters
_PLAIN_CHARACTERS = str.maketrans("⁻¹²³μ", "-123µ")
# These substitutions, in this order, turn a file's spelling into one that Pint reads.
_SPELLINGS = (
    (r"\^|\*\*", ""),
    (r"^(k?m|ft)(s-1)$", r"\1 \2"),  # "ms-1" is a speed, and not the inverse of a millisecond
    (r"(?<=[^\W\d]|\))(-?\d)", r"**\1"),  # as in NetCDF's "m s-1"
    (r"[.·]", " "),
    (r"^(us[ _]survey[ _]f(oo|ee)t|ftus|us[ _-]ft)\b", "survey_foot"),
)


def is_stated(unit: str) -> bool:
    return unit.strip().lower() not in _UNSTATED


def size_in(unit: str, base: str) -> float | None:
    """Return how many of `base` make one `unit`, or None if the unit is unknown or measures something else."""
    # Letter case is ignored: files write KM and Meters, and never mean megametres.
    text = unit.strip().lower().translate(_PLAIN_CHARACTERS)
    if text == base:
        return 1.0
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    if not _is_safe_to_parse(text):
        return None
    try:
        size = _registry().Quantity(1.0, text).m_as(base)
        return float(f"{size:.14g}")  # so that a foot is 0.3048 to the last bit
    except Exception:  # Pint's parser raises errors of many kinds
        return None


def metres(unit: str) -> float | None:
    """Return the size of a unit of length in metres. Without a unit, a length is taken as it is."""
    return size_in(unit, "m") if is_stated(unit) else 1.0


def _is_safe_to_parse(text: str) -> bool:
    """Accept only names with one-digit powers, because Pint would also try to work out 9**9**9."""
    if len(text) > _LONGEST_UNIT:
        return False
    without_powers = re.sub(r"\*\*-?\d(?!\*)", "", text)
    return not re.search(r"[^\w /*()]|\d", without_powers)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
