"""Where a result lies, and its attributes."""

import json
from collections.abc import Mapping
from typing import Any

from cem_pipeline.results.layout import FORMAT_VERSION
from cem_pipeline.results.netcdf_files import add_netcdf_attributes_atomically, netcdf_attributes
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.location import Location
from cem_pipeline.support.zarr_arrays import METADATA, read_attributes, read_json
from cem_pipeline.version import __version__

PROGRESS = "progress"


def is_netcdf(location: Location) -> bool:
    return location.url.lower().endswith(".nc")


def draft_location(location: Location) -> Location:
    """Return where an unfinished result lies. An object store cannot rename a folder, so there it grows in place."""
    return Location(f"{location.url}.partial") if location.is_local else location


def result_attributes(location: Location) -> dict[str, Any] | None:
    """Return the attributes of the finished result at a path, or None if no result in our formats is there."""
    attributes = netcdf_attributes(location.path) if is_netcdf(location) else read_attributes(location)
    if attributes is None or attributes.get("cem_format") != "result":
        return None
    check_version(location, attributes)
    return attributes


def check_version(location: Location, attributes: Mapping[Any, Any]) -> None:
    version = attributes.get("cem_format_version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise InputError(
            f"{location} has result format {version}, written by cem-pipeline {attributes.get('version')}; "
            f"cem-pipeline {__version__} reads format {FORMAT_VERSION}. Upgrade to open this newer result"
        )


def add_attributes(location: Location, attributes: Mapping[str, object]) -> None:
    """Add to a finished result's attributes. The result stays whole if this is interrupted."""
    with location.writing():
        if is_netcdf(location):
            add_netcdf_attributes_atomically(location.path, attributes)
        else:
            document = read_json(location / METADATA)
            document["attributes"] |= attributes
            (location / METADATA).write(json.dumps(document).encode())


def is_in_our_form(array: Mapping[str, Any]) -> bool:
    """Tell from a Zarr array's metadata whether this package wrote it.

    Our arrays have checksums, and xarray adds a fill value to every float array that it writes.
    """
    attributes = array.get("attributes")
    return isinstance(attributes, dict) and "_FillValue" not in attributes and "crc32c" in str(array.get("codecs"))
