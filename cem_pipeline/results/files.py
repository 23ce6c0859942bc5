"""Finding out what is at a result's path, and opening it."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias

import xarray as xr

from cem_pipeline.results.layout import FORMAT_VERSION, result_grid
from cem_pipeline.support.errors import CemError, InputError, StoreError
from cem_pipeline.support.location import Location, leftover_name
from cem_pipeline.support.zarr_arrays import METADATA, open_array, read_attributes
from cem_pipeline.version import __version__

ResultLike: TypeAlias = xr.Dataset | str | os.PathLike[str]

PROGRESS = "progress"
_SOLVED = ("pressure", "velocity_", "energy", "traces")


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


def add_attributes(location: Location, attributes: Mapping[str, object]) -> None:
    """Add to a finished result's attributes. It stays whole if this is cut short."""
    with location.writing():
        if not is_netcdf(location):
            document = json.loads((location / METADATA).read() or b"")
            document["attributes"] |= attributes
            (location / METADATA).write(json.dumps(document).encode())
            return
        import h5netcdf

        draft = location.path.with_name(leftover_name())
        try:
            with h5netcdf.File(shutil.copyfile(location.path, draft), "a") as file:
                file.attrs.update(attributes)
            draft.replace(location.path)
        finally:
            draft.unlink(missing_ok=True)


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


def as_dataset(result: ResultLike) -> xr.Dataset:
    """The dataset with its dimensions in their order, and with shot and time back if one value was selected."""
    dataset = result if isinstance(result, xr.Dataset) else open_result(result)
    axes = [name for axis in result_grid(dataset).dims for name in (axis, f"{axis}_face")]
    solved = [str(name) for name in dataset.data_vars if str(name).startswith(_SOLVED)]
    for dim in ("time", "shot"):
        if dim in dataset.coords and dim not in dataset.dims:
            having = [name for name in solved if dim == "shot" or name != "traces"]
            value, dataset = dataset[dim].item(), dataset.drop_vars(dim)
            dataset = dataset.assign({name: dataset[name].expand_dims({dim: [value]}) for name in having})
    return dataset.transpose("shot", "time", "receiver", "trace_time", *axes, ..., missing_dims="ignore")


@contextmanager
def reading_chunks() -> Iterator[None]:
    """Explain a chunk that fails its checksum. Zarr and HDF5 name neither the file nor the cure."""
    try:
        yield
    except (ValueError, OSError) as error:
        if isinstance(error, CemError) or not any(sign in str(error) for sign in ("checksum", "filter returned")):
            raise
        raise StoreError("a result has a damaged chunk; solve it again with --overwrite") from error


def is_intact(location: Location) -> bool:
    """Read every chunk of a finished result."""
    try:
        with reading_chunks(), open_result(location.url) as dataset:
            gaps = {
                str(name): bool(v.isnull().any().compute(scheduler="synchronous"))
                for name, v in dataset.variables.items()
            }
        return not any(gaps[name] for name in gaps if not name.startswith("source_"))  # a field has no position
    except CemError:
        return False


def _netcdf_attributes(location: Location) -> dict[str, Any] | None:
    import h5netcdf

    try:
        with h5netcdf.File(location.path) as file:
            return dict(file.attrs)
    except (OSError, ValueError):
        return None
