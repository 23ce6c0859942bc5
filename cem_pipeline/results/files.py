"""Where a result lies, and its attributes."""

import json
import shutil
from collections.abc import Mapping
from typing import Any

from cem_pipeline.results.layout import FORMAT_VERSION
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.location import Location, leftover_name
from cem_pipeline.support.zarr_arrays import METADATA, read_attributes
from cem_pipeline.version import __version__

PROGRESS = "progress"


def is_netcdf(location: Location) -> bool:
    return location.url.lower().endswith(".nc")


def draft_location(location: Location) -> Location:
    """Return where an unfinished result lies. An object store cannot rename a folder, so there it grows in place."""
    return Location(f"{location.url}.partial") if location.is_local else location


def result_attributes(location: Location) -> dict[str, Any] | None:
    """Return the attributes of the finished result at a path, or None if no result in our formats is there."""
    attributes = _netcdf_attributes(location) if is_netcdf(location) else read_attributes(location)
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
            _add_netcdf_attributes(location, attributes)
        else:
            document = read_json(location / METADATA)
            document["attributes"] |= attributes
            (location / METADATA).write(json.dumps(document).encode())


def _add_netcdf_attributes(location: Location, attributes: Mapping[str, object]) -> None:
    import h5netcdf

    draft = location.path.with_name(leftover_name())
    try:
        shutil.copyfile(location.path, draft)
        with h5netcdf.File(draft, "a") as file:
            file.attrs.update(attributes)
        draft.replace(location.path)
    finally:
        draft.unlink(missing_ok=True)


def read_json(file: Location) -> dict[str, Any]:
    """Read a JSON object. A missing or garbled file gives an empty one."""
    try:
        document = json.loads(file.read() or b"")
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}


def is_in_our_form(array: Mapping[str, Any]) -> bool:
    """Tell from a Zarr array's metadata whether this package wrote it.

    Our arrays have checksums, and xarray adds a fill value to every float array that it writes.
    """
    attributes = array.get("attributes")
    return isinstance(attributes, dict) and "_FillValue" not in attributes and "crc32c" in str(array.get("codecs"))


def _netcdf_attributes(location: Location) -> dict[str, Any] | None:
    import h5netcdf

    try:
        with h5netcdf.File(location.path) as file:
            return dict(file.attrs)
    except (OSError, ValueError):
        return None
