"""The attributes with which NetCDF's CF conventions pack values, mark gaps and describe axes."""

import base64
import struct
from collections.abc import Hashable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.common import FileField
from cem_pipeline.inputs.readers.coordinates import axis_of, placed
from cem_pipeline.model.volume import Volume
from cem_pipeline.support.arrays import Mask
from cem_pipeline.support.errors import InputError

_PACKING = ("scale_factor", "add_offset", "_Unsigned")


def decode(path: Path, stored: xr.DataArray, packed: Volume) -> FileField:
    """Return the field that an array stands for, given its axes and attributes, and its values as they are stored."""
    axes = {}
    for i, dim in enumerate(stored.dims):
        if dim in stored.coords and stored.shape[i] > 1 and stored[dim].dtype.kind in "iuf":
            coordinate = stored[dim]
            points_up = _text(coordinate, "positive").lower() == "up"
            axis = axis_of(
                _unpacked(coordinate.values, coordinate.attrs), _text(coordinate, "units", "unit"), points_up
            )
            if axis is None:
                raise InputError(f"{path}: the coordinates along {dim} are not evenly spaced; interpolate the field")
            axes[i] = axis
    names = tuple(str(dim).lower() for dim in stored.dims)
    has_made_up_names = any(name.startswith(("dim_", "phony_dim_")) for name in names)
    dims = None if has_made_up_names else names
    values = packed.map(partial(_decoded, attributes=dict(stored.attrs)))
    return placed(FileField(values, dims, unit=_text(stored, "units", "unit")), axes)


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

    def numbers(name: str) -> list[Any]:
        return list(map(_number, np.ravel(attributes.get(name, [])).tolist()))

    def beyond(limit: float, compare: np.ufunc) -> Any:
        # Limits are meant to be packed like the values, but those of another type are not.
        is_packed = stored.dtype.kind == "f" or (isinstance(limit, int) and "_Unsigned" not in attributes)
        return compare(stored if is_packed else unpacked, limit)

    gaps = np.zeros(stored.shape, bool)
    with np.errstate(over="ignore"):  # a mark may be too large for single precision
        for mark in numbers("_FillValue") + numbers("missing_value"):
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
