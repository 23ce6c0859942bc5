"""From what a file says of its axes to a spacing and an origin in metres."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from numpy.typing import NDArray

from cem_pipeline.inputs.readers.common import FileField
from cem_pipeline.model.grid import even_line
from cem_pipeline.model.units import is_stated, metres

DEGREES = "degrees"
AXIS_NAMES = ("x", "y", "z", "depth", "distance", "easting", "northing", "lon", "lat", "longitude", "latitude")
# The names of coordinates that are no lengths, by the unit that they imply.
_NOT_LENGTHS = {
    DEGREES: r"(r|g|x|nav|geo|grid)?(lons?|long|lng|lats?)|(long|lat)itudes?|deg|degrees?|°",
    "pixels": r"px|pixels?|voxels?|index|idx",
    "trace numbers": r"inline|iline|xline|crossline|cdp|cmp|trace",
    "two-way time": r"twt|twtt",
}

_Field = TypeVar("_Field", bound=FileField)


@dataclass(frozen=True)
class Axis:
    step: float  # negative if the coordinates fall
    corner: float  # the lowest coordinate
    unit: str = ""
    top: float | None = None  # the highest corner of an axis that points up, as a depth


UNEVEN = Axis(math.nan, math.nan)  # a field may have such an axis, if the window keeps only one of its samples


def implied_unit(name: str) -> str:
    """Return the unit of a coordinate whose name shows that it is no length, such as Lon or x_px, or else ""."""
    words = re.findall(r"[a-z]+|°", name.lower())
    if re.search(r"_k?m$|^(cdp|cmp|trace)[_ ][xy]$", name.lower()):  # lon_m and cdp_x are lengths after all
        return ""
    for unit, pattern in _NOT_LENGTHS.items():
        if any(re.fullmatch(pattern, word) for word in words):
            return unit
    return ""


def axis_of(centres: NDArray[Any], unit: str, points_up: bool = False) -> Axis | None:
    """Return the axis with these cell centres, or None if they are not evenly spaced."""
    line = even_line(centres)
    if line is None:
        return None
    first, last, step = line
    top = corner_of(-max(first, last), step) if points_up else None
    return Axis(step, corner_of(min(first, last), step), unit, top)


def placed(field: _Field, axes: Mapping[int, Axis]) -> _Field:
    """Give a field the geometry of its axes. An axis in an unknown unit gets no spacing, so [grid] has to give it."""
    sizes = {}
    for i, axis in axes.items():
        size = metres(axis.unit)
        if size:
            sizes[i] = size
    return replace(
        field,
        spacing={i: size * abs(axes[i].step) for i, size in sizes.items()},
        origin={i: size * axes[i].corner for i, size in sizes.items()},
        descending=tuple(i for i, axis in axes.items() if axis.step < 0),
        heights={i: sizes.get(i, 0.0) * axis.top for i, axis in axes.items() if axis.top is not None},
        length_units={i: axis.unit for i, axis in axes.items() if is_stated(axis.unit)},
    )


def corner_of(lowest: float, step: float) -> float:
    """A first sample at zero marks the grid's corner, and any other the centre of its cell."""
    return lowest - abs(step) / 2 if lowest else 0.0
