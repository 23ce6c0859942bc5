"""What ImageJ, OME, GDAL and GeoTIFF add to a TIFF: the meaning of its axes and numbers, and the size of its pixels."""

import math
import re
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

from cem_pipeline.inputs.readers.common import Calibration, FileField
from cem_pipeline.inputs.readers.coordinates import Axis, placed
from cem_pipeline.inputs.readers.pixels import masked
from cem_pipeline.model.units import is_stated, metres, size_in

_SPATIAL_AXES = "ZIQYXS"  # tifffile's letters for depth, a run of pages, an unnamed axis, rows, columns and samples
_OTHER_AXES = {"C": "channels", "T": "frames in time"}
_SI_UNITS = ("m/s", "s/m", "kg/m3", "Pa")  # of the quantities whose units are checked
_PIXEL_UNITS = ("pixel", "pixels", "px")
_IMAGEJ_POLYNOMIALS = range(4)  # the numbers of ImageJ's calibration functions, from a line to a quartic
_IMAGEJ_UNCALIBRATED = 20
_GDAL_METADATA_TAG = 42112
_GDAL_NO_DATA_TAG = 42113
_GEOGRAPHIC = 2  # a GTModelTypeGeoKey
_PIXEL_IS_POINT = 2  # a GTRasterTypeGeoKey
_GEO_UNITS = {9001: "m", 9002: "ft", 9003: "ftUS", 9036: "km"}  # by EPSG code
_UTM_CODES = range(32601, 32761)
_WEB_MERCATOR = 3857


def with_metadata(field: FileField, file: Any, series: list[Any]) -> FileField:
    """Apply what the programs that wrote a TIFF say of it. `series` are the images that `field` holds."""
    page = series[0].keyframe
    field = _with_named_axes(field, series, file.is_ome)
    if file.is_imagej:
        field = _with_imagej(field, file.imagej_metadata, page, series[0].axes)
    elif file.is_ome:
        field = _with_ome(field, file.ome_metadata, series[0].axes)
    field = _with_gdal(field, page)
    return _with_geotiff(field, page)


def _with_named_axes(field: FileField, series: list[Any], is_ome: bool) -> FileField:
    """Channels and frames are not refused, since programs often give those names to the slices of a volume."""
    axes = zip(series[0].axes, series[0].shape, strict=True)
    found = [
        f"{count} {_OTHER_AXES.get(axis, f'images along an axis {axis}')}"
        for axis, count in axes
        if count > 1 and axis not in _SPATIAL_AXES
    ]
    if is_ome and len(series) > 1:
        found.append(f"{len(series)} separate images")
    if not found:
        return field
    message = f"holds {' and '.join(found)}, which are read as if they lay along an axis of space"
    return field.cautioned(
        f"{message}; name its axes with dims to confirm that, or to choose one with window", unless=("dims",)
    )


def _with_imagej(field: FileField, metadata: dict[str, Any], page: Any, axes: str) -> FileField:
    function = metadata.get("cf", _IMAGEJ_UNCALIBRATED)
    if function in _IMAGEJ_POLYNOMIALS:
        coefficients = tuple(float(metadata.get(f"c{power}", 0)) for power in range(int(function) + 2))
        field = _calibrated(field, "ImageJ's calibration", coefficients)
    elif function != _IMAGEJ_UNCALIBRATED:
        message = (
            f"has an ImageJ calibration that is no polynomial (cf={function}) and is not applied; "
            "convert the image to 32 bits in ImageJ, which applies it"
        )
        field = field.cautioned(message)
    field = _with_unit(field, str(metadata.get("vunit", "")))

    unit = metadata.get("unit", "")
    sizes = {"Z": (metadata.get("spacing"), metadata.get("zunit", unit))}
    for axis in "XY":
        pixels, length = page.tags.valueof(f"{axis}Resolution", (0, 0))
        sizes[axis] = (length / pixels if pixels else None, metadata.get(f"{axis.lower()}unit", unit))
    return _with_pixel_sizes(field, axes, sizes)


def _with_ome(field: FileField, xml: str, axes: str) -> FileField:
    try:
        pixels = ElementTree.fromstring(xml).find(".//{*}Pixels")
    except ElementTree.ParseError:  # tifffile has then read the pages as a plain stack
        return field
    if pixels is None:
        return field
    sizes = {axis: (pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "µm")) for axis in "XYZ"}
    return _with_pixel_sizes(field, axes, sizes)


def _with_pixel_sizes(field: FileField, axes: str, sizes: dict[str, tuple[Any, Any]]) -> FileField:
    """`sizes` has a length and its unit for X, Y and Z. A length is None if the file does not state it."""
    spacing = {}
    for from_end, axis in enumerate(reversed(axes.replace("S", "")), start=1):
        length, stated_unit = sizes.get(axis, (None, ""))
        unit = re.sub(r"\\u00b5", "µ", str(stated_unit), flags=re.IGNORECASE)  # as ImageJ escapes it
        size = metres(unit) if is_stated(unit) and unit not in _PIXEL_UNITS else None
        if size and length and 0 < float(length) < math.inf:
            spacing[field.values.ndim - from_end] = size * float(length)
    return replace(field, spacing=spacing, length_units=dict.fromkeys(spacing, "m"))


def _calibrated(field: FileField, name: str, coefficients: tuple[float, ...]) -> FileField:
    if coefficients == (0, 1) or field.is_colour:
        return field
    return replace(field, calibration=Calibration(name, coefficients))


def _with_unit(field: FileField, unit: str) -> FileField:
    """These units are free text, such as "Gray Value", so only those of a medium's quantities are kept."""
    is_known = is_stated(unit) and any(size_in(unit, base) for base in _SI_UNITS)
    return replace(field, unit=unit) if is_known else field


def _with_gdal(field: FileField, page: Any) -> FileField:
    no_data = page.tags.valueof(_GDAL_NO_DATA_TAG)
    if no_data:
        number = float(no_data.replace(",", "."))
        field = masked(field, number * 0x010101 if field.is_colour else number)
    xml = page.tags.valueof(_GDAL_METADATA_TAG)
    if not xml:
        return field
    items = ElementTree.fromstring(xml).iter("Item")
    of_band = {
        (item.get("role") or item.get("name", "")).lower(): item.text or ""
        for item in items
        if item.get("sample") == "0" or item.get("role")
    }
    coefficients = (float(of_band.get("offset", 0)), float(of_band.get("scale", 1)))
    return _with_unit(_calibrated(field, "GDAL's scale and offset", coefficients), of_band.get("unittype", ""))


def _with_geotiff(field: FileField, page: Any) -> FileField:
    matrix = page.tags.valueof("ModelTransformationTag")
    scale = page.tags.valueof("ModelPixelScaleTag")
    if matrix is not None:
        if matrix[1] or matrix[4]:
            message = "is rotated on the map (ModelTransformationTag), and is read along its own rows and columns"
            return field.cautioned(f"{message}; name its axes with dims to confirm that", unless=("dims",))
        steps = (matrix[5], matrix[0])
        starts = (matrix[7], matrix[3])
    elif scale is not None:
        column, row, _, x, y, _ = page.tags.valueof("ModelTiepointTag", (0,) * 6)[:6]
        steps = (-scale[1], scale[0])
        starts = (y + row * scale[1], x - column * scale[0])
    else:
        return field

    keys = page.geotiff_tags or {}
    shift = 0.5 if keys.get("GTRasterTypeGeoKey") == _PIXEL_IS_POINT else 0.0
    axes = {}
    for i, step, start in zip((field.values.ndim - 2, field.values.ndim - 1), steps, starts, strict=True):
        edge = start - shift * step
        if step:
            axes[i] = Axis(step, min(edge, edge + field.values.shape[i] * step), _map_unit(keys))
    field = placed(field, axes)
    if field.spacing and field.length_unit:
        # [grid] may then give any size, as it may for any other image.
        field = replace(field, length_units=dict.fromkeys(axes, "m"))
    if field.descending:
        message = (
            "is a GeoTIFF whose rows run from north to south, or columns from east to west, so the medium is a mirror "
            'image of the map; set flip, such as flip = "y", to make the coordinates ascend, or flip = [] to keep it so'
        )
        return field.cautioned(message, unless=("flip",))
    return field


def _map_unit(keys: dict[str, Any]) -> str:
    """Return the unit of the map's coordinates. One that is no length leaves the spacing to [grid]."""
    system = keys.get("ProjectedCSTypeGeoKey")
    if keys.get("GTModelTypeGeoKey") == _GEOGRAPHIC:
        return "degrees"
    if system == _WEB_MERCATOR:
        return "Web Mercator's stretched metre"
    unit = keys.get("ProjLinearUnitsGeoKey")
    if unit is not None:
        return _GEO_UNITS.get(unit, f"EPSG:{int(unit)}")
    if system is None:
        return ""
    return "m" if system in _UTM_CODES else f"the unit of EPSG:{int(system)}"
