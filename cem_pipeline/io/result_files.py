"""Finding out what is at a result's path, and opening it."""

import json
import os
from typing import Any

import xarray as xr

from cem_pipeline.errors import InputError
from cem_pipeline.io.result_layout import FORMAT_VERSION
from cem_pipeline.location import Location
from cem_pipeline.version import __version__
from cem_pipeline.zarr_arrays import METADATA, open_array, read_attributes

PROGRESS = "progress"


def is_netcdf(location: Location) -> bool:
    return location.url.lower().endswith(".nc")


def draft_location(location: Location) -> Location:
    """Where an unfinished result lies. An object store cannot rename a folder, so there it grows in place."""
    return Location(f"{location.url}.partial") if location.is_local else location


def result_attributes(location: Location) -> dict[str, Any] | None:
    """The attributes of the finished result at a path, or None if there is none."""
    attributes = _netcdf_attributes(location) if is_netcdf(location) else read_attributes(location)
    if attributes is None or attributes.get("cem_format") != "result":
        return None
    if (version := attributes.get("cem_format_version")) != FORMAT_VERSION:
        raise InputError(
            f"{location} has result format {version}, written by cem-pipeline {attributes.get('version')}; "
            f"cem-pipeline {__version__} reads format {FORMAT_VERSION}. Upgrade to open this newer result"
        )
    return attributes


def array_names(location: Location) -> list[str]:
    """The arrays that a finished Zarr result was written with."""
    document = json.loads((location / METADATA).read() or b"{}")
    return list((document.get("consolidated_metadata") or {}).get("metadata", {}))


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a finished result, with its arrays backed by Dask."""
    location = Location.of(path)
    if result_attributes(location) is None:
        if (draft_location(location) / PROGRESS).entries():
            raise InputError(f"the result at {location} is unfinished; `cem solve` resumes it")
        raise InputError(f"there is no result at {location}")
    if is_netcdf(location):
        return xr.open_dataset(location.path, engine="h5netcdf", chunks={})
    names = array_names(location)
    if garbled := [name for name in names if open_array(location / name) is None]:
        raise InputError(f"the result at {location} is damaged in {', '.join(garbled)}; solve again with --overwrite")
    # Not the consolidated copy of the metadata: it is the arrays' own that has just been vetted.
    others = [name for name in location.entries() if name not in names]
    dataset: xr.Dataset = xr.open_zarr(location.zarr(), consolidated=False, drop_variables=others)
    return dataset


def _netcdf_attributes(location: Location) -> dict[str, Any] | None:
    import h5netcdf

    try:
        with h5netcdf.File(location.path) as file:
            return dict(file.attrs)
    except (OSError, ValueError):
        return None
