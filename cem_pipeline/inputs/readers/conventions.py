"""The attributes with which NetCDF's CF conventions pack values, mark gaps and describe axes."""

import base64
import re
import struct
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.common import FileField
from cem_pipeline.inputs.readers.coordinates import DEGREES, UNEVEN, Axis, axis_of, implied_unit, placed
from cem_pipeline.model.units import is_stated
from cem_pipeline.model.volume import Volume
from cem_pipeline.support.arrays import Mask

_PACKING = ("scale_factor", "add_offset", "_Unsigned")
# Writers that do not follow CF have their own names for these. They are listed in lower case, without separators.
_GAP_MARKS = ("fillvalue", "missingvalue", "nodata", "nodatavalue", "nodatavals")
_OTHER_FACTORS = ("scalefactor", "scalingfactor", "slope", "rescaleslope", "gain")
_ALSO_DESCRIPTIVE = ("slope", "gain", "intercept")  # so they count as packing only on integers
_OTHER_OFFSETS = ("addoffset", "intercept", "rescaleintercept")

Sibling = Callable[[str], xr.DataArray | None]  # gives another array of the same group by its name


def decode(stored: xr.DataArray, packed: Volume, sibling: Sibling) -> FileField:
    """Return the field that an array stands for, given its axes and attributes, and its values as they are stored."""
    mapping = sibling(_text(stored, "grid_mapping"))
    is_geographic = mapping is not None and _text(mapping, "grid_mapping_name").endswith("latitude_longitude")
    axes = {}
    for i, dim in enumerate(stored.dims):
        if dim in stored.coords and stored.shape[i] > 1 and stored[dim].dtype.kind in "iuf":
            coordinate = stored[dim]
            unit = _unit_of_axis(coordinate, is_geographic)
            axes[i] = _axis(coordinate, unit, sibling(_text(coordinate, "bounds")))
    names = tuple(str(dim).lower() for dim in stored.dims)
    has_made_up_names = any(name.startswith(("dim_", "phony_dim_")) for name in names)
    dims = None if has_made_up_names else names
    values = packed.map(partial(_decoded, attributes=dict(stored.attrs)))
    has_labels = "flag_values" in stored.attrs  # as a segmented image has
    return placed(FileField(values, dims, unit=_unit_of_values(stored, packed.dtype), is_image=has_labels), axes)


def _unit_of_axis(coordinate: xr.DataArray, is_geographic: bool) -> str:
    unit = _text(coordinate, "units", "unit")
    if is_stated(unit):
        return unit
    if is_geographic and str(coordinate.name).lower() in ("x", "y"):
        return DEGREES
    if _text(coordinate, "long_name").lower() in ("longitude", "latitude"):  # as GMT describes x and y
        return DEGREES
    return implied_unit(str(coordinate.name)) or implied_unit(_text(coordinate, "standard_name"))


def _axis(coordinate: xr.DataArray, unit: str, bounds: xr.DataArray | None) -> Axis:
    points_up = _text(coordinate, "positive").lower() == "up"
    axis = axis_of(_unpacked(coordinate.values, coordinate.attrs), unit, points_up)
    if axis is None:
        return UNEVEN
    if bounds is None or bounds.shape != (coordinate.size, 2):
        return axis
    faces = _unpacked(bounds.values, bounds.attrs)
    return replace(axis, corner=float(faces.min()), top=-float(faces.max()) if points_up else None)


def _unit_of_values(stored: xr.DataArray, dtype: np.dtype[Any]) -> str:
    """Packing that does not follow CF has no agreed formula, so it is reported as a unit, which `scale` settles."""
    unit = _text(stored, "units", "unit")
    for name, value in stored.attrs.items():
        is_number = np.size(value) == 1 and np.asarray(value).dtype.kind in "iuf"
        is_description = dtype.kind == "f" and _plain(name) in _ALSO_DESCRIPTIVE
        if name in _PACKING or not is_number or is_description:
            continue
        number = np.asarray(value).item()
        if (_plain(name) in _OTHER_FACTORS and number != 1) or (_plain(name) in _OTHER_OFFSETS and number != 0):
            return f"{unit or 'numbers'} packed with {name} = {number:g}"
    return unit


def _plain(name: Hashable) -> str:
    return re.sub(r"[\W_]", "", str(name)).lower()


def _decoded(stored: NDArray[Any], attributes: Mapping[Hashable, Any]) -> NDArray[Any]:
    values = _unpacked(stored, attributes)
    if values.dtype.kind not in "iuf":
        return values
    return np.ma.masked_array(values, _gaps(stored, values, attributes))


def _unpacked(stored: NDArray[Any], attributes: Mapping[Hashable, Any]) -> NDArray[Any]:
    packing = {name: attributes[name] for name in _PACKING if name in attributes}
    if not packing:
        return stored
    return xr.decode_cf(xr.Dataset({"values": xr.DataArray(stored, attrs=packing)}))["values"].values


def _gaps(stored: NDArray[Any], unpacked: NDArray[Any], attributes: Mapping[Hashable, Any]) -> Mask:
    """Return where the attributes mark the values as missing or out of range."""

    def numbers(name: Hashable) -> list[Any]:
        return list(map(_number, np.ravel(attributes.get(name, [])).tolist()))

    def beyond(limit: float, compare: np.ufunc) -> Any:
        # Limits are meant to be packed like the values, but those of another type are not.
        is_packed = stored.dtype.kind == "f" or (isinstance(limit, int) and "_Unsigned" not in attributes)
        return compare(stored if is_packed else unpacked, limit)

    gaps = np.zeros(stored.shape, bool)
    with np.errstate(over="ignore"):  # a mark may be too large for single precision
        for name in attributes:
            if _plain(name) in _GAP_MARKS:
                for mark in numbers(name):
                    gaps |= stored == mark
        for low in numbers("valid_min") + numbers("valid_range")[:1]:
            gaps |= beyond(low, np.less)
        for high in numbers("valid_max") + numbers("valid_range")[1:]:
            gaps |= beyond(high, np.greater)
    return gaps


def _number(value: Any) -> Any:
    if not isinstance(value, str | bytes):
        return np.nan if value is None else value
    try:
        return float(value)
    except ValueError:  # in Zarr 3, xarray writes a float as its eight bytes
        packed = base64.b64decode(value, validate=True) if len(value) == 12 else b""
        if len(packed) != 8:
            raise ValueError(f"its attributes mark missing data with {value!r}, which is not a number") from None
        return struct.unpack("<d", packed)[0]


def _text(array: xr.DataArray, *names: str) -> str:
    """Return the text of the first of these attributes that the array has, in any letter case."""
    attributes = {str(name).lower(): value for name, value in array.attrs.items()}
    for name in names:
        values = np.ravel(attributes.get(name, [])).tolist()
        if values:
            text = values[0].decode(errors="replace") if isinstance(values[0], bytes) else str(values[0])
            return text.strip()
    return ""
