"""Units as files spell them."""

import math
import re
from functools import cache
from typing import Any

_UNSTATED = ("", "1", "-", "none", "unitless", "dimensionless")
_LONGEST_UNIT = 60  # characters
_PLAIN_CHARACTERS = str.maketrans({"⁻": "-", "¹": "1", "²": "2", "³": "3", "μ": "µ", "°": "degree"})
# These substitutions, in this order, turn a file's spelling into one that Pint reads.
_SPELLINGS = (
    (r"\^|\*\*", ""),
    (r"^(k?m|ft)(s-1)$", r"\1 \2"),  # "ms-1" is a speed, and not the inverse of a millisecond
    (r"(?<=[^\W\d]|\))(-?\d)", r"**\1"),  # as in NetCDF's "m s-1"
    (r"[.·]", " "),
    (r"^(us[ _]survey[ _]f(oo|ee)t|ftus|us[ _-]ft|foot_us)\b", "survey_foot"),
    (r"^(gm?/?cc|gm/cm\*\*3|g/c\*\*3|mg ?(/m\*\*|m\*\*-)3)$", "g/cc"),  # mg/m³ was Mg/m³ before it lost its case
    (r"\b(np|nepers?)\b", "loss_neper"),
    (r"\b(db|decibels?)\b", "loss_decibel"),
    (r"^1 ?/", "dimensionless/"),
)
_CAPITALISED = {name.lower(): name for name in ("Pa", "hPa", "kPa", "MPa", "GPa", "Hz", "kHz", "MHz", "N")}
# Pint also knows the printer's points and pixels, parsecs, and much else that no file of a medium means.
_KNOWN_UNITS = (
    "meter micron angstrom thou inch foot yard mile survey_foot survey_mile nautical_mile fathom chain furlong",
    "second minute hour day hertz",
    "meter_per_second kilometer_per_second kilometer_per_hour foot_per_second mile_per_hour knot",
    "gram metric_ton pound liter cubic_centimeter cubic_foot",
    "pascal bar newton dyne pound_force_per_square_inch",
    "degree radian loss_neper loss_decibel",
)


def is_stated(unit: str) -> bool:
    return unit.strip().lower() not in _UNSTATED


def size_in(unit: str, base: str, power: float = 1.0) -> float | None:
    """Return how many of `base` make one `unit`, or None if the unit is unknown or measures something else.

    With a `power`, return the scale for which (scale · value)^power is in `base`.
    """
    text = _for_pint(unit)
    base = _for_pint(base)
    if text == base and power == 1:
        return 1.0
    if not _is_safe_to_parse(text):
        return None
    try:
        quantity = _registry().Quantity(1.0, text)
        if not all(_is_known(name) for name, _ in quantity.unit_items()):
            return None
        size = (quantity**power).m_as(base) ** (1 / power)
        return float(f"{size:.14g}")  # so that a foot is 0.3048 to the last bit
    except Exception:  # Pint's parser raises errors of many kinds
        return None


def metres(unit: str) -> float | None:
    """Return the size of a unit of length in metres. Without a unit, a length is taken as it is."""
    return size_in(unit, "m") if is_stated(unit) else 1.0


def _for_pint(unit: str) -> str:
    # Letter case is ignored: files write KM and Meters, and never mean megametres.
    text = unit.strip().lower().translate(_PLAIN_CHARACTERS)
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    return re.sub(r"\w+", lambda word: _CAPITALISED.get(word[0], word[0]), text)


def _is_known(name: str) -> bool:
    known = " ".join(_KNOWN_UNITS).split()
    return name in known or any(root in known for _, root, _ in _registry().parse_unit_name(name))


def _is_safe_to_parse(text: str) -> bool:
    """Accept only names with one-digit powers, because Pint would also try to work out 9**9**9."""
    if len(text) > _LONGEST_UNIT:
        return False
    without_powers = re.sub(r"\*\*-?\d(?!\*)", "", text)
    return not re.search(r"[^\w /*()]|\d", without_powers)


@cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    # Pint's own neper and decibel are logarithmic, so they cannot be divided by a length.
    registry.define("loss_neper = [loss]")
    registry.define(f"loss_decibel = {math.log(10) / 20} * loss_neper")
    return registry
