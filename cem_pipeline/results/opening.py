"""Opening a result, or whatever xarray has made of one."""

import os
import uuid
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from zarr.abc.store import Store
from zarr.storage import WrapperStore

from cem_pipeline.results.files import PROGRESS, check_version, draft_location, is_in_our_form, is_netcdf
from cem_pipeline.results.layout import is_result, is_solved, result_axes
from cem_pipeline.results.netcdf_files import open_netcdf
from cem_pipeline.results.summaries import is_steady, is_summary
from cem_pipeline.support.errors import CemError, InputError, StoreError
from cem_pipeline.support.location import Location
from cem_pipeline.support.zarr_arrays import (
    DAMAGE,
    METADATA,
    consolidated_metadata,
    open_array,
    read_attributes,
    read_json,
)

ResultLike: TypeAlias = xr.Dataset | str | os.PathLike[str]

# Metadata can name any installed codec, and one of those unpickles its input.
_SAFE_CODECS = {"blosc", "bytes", "bz2", "crc32c", "delta", "fletcher32", "gzip", "lz4", "lzma", "sharding_indexed"}
_SAFE_CODECS |= {"shuffle", "transpose", "vlen-utf8", "zlib", "zstd"}
_LAYOUT_KEYS = ("data_type", "chunk_grid", "chunk_key_encoding", "dimension_names", "fill_value")


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a finished result, or a copy of one that xarray has saved.

    Parameters
    ----------
    path : str or os.PathLike
        A local NetCDF file whose name ends in .nc, or a Zarr store, which may also be a URL such as
        "s3://bucket/result.zarr".

    Returns
    -------
    xarray.Dataset
        The result. Its arrays are backed by Dask, so they are read only when they are used.

    Raises
    ------
    InputError
        If there is no result at the path, or it is unfinished, has damaged metadata, is in a newer format, or names a
        codec that is not safe to run.
    StoreError
        If a chunk that is needed to open the result is damaged or lost.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> medium = cem.Medium(1.0, grid=cem.Grid({"x": 100}, extent=1.0))
    >>> shot = cem.Shot(cem.Point({"x": 0.5}), cem.Ricker(3.0))
    >>> receivers = cem.Receivers({"x": [0.2, 0.7]})
    >>> _ = cem.assemble(medium).solve(shot, receivers, end=1.0, trace_interval=0.01, path="result.zarr")
    >>> traces = cem.open_result("result.zarr").traces
    >>> traces.dims, traces.shape
    (('shot', 'receiver', 'trace_time'), (1, 2, 101))
    """
    location = Location.of(path)
    with reading_chunks():
        dataset = _open_netcdf(location) if is_netcdf(location) else _open_zarr(location)
    if dataset is None or not is_result(dataset):
        if (draft_location(location) / PROGRESS).entries():
            raise InputError(f"the result at {location} is unfinished; `cem solve` resumes it")
        raise InputError(f"there is no result at {location}")
    check_version(location, dataset.attrs)
    return dataset


def as_dataset(result: ResultLike) -> xr.Dataset:
    """Open a result if need be, and restore the dimensions and order that selecting or joining has changed."""
    dataset = result if isinstance(result, xr.Dataset) else open_result(result)
    if not isinstance(dataset, xr.Dataset) or not is_result(dataset):
        raise InputError("this is not a result of cem-pipeline")
    axes = result_axes(dataset)
    positions = [f"{kind}_{axis}" for kind in ("source", "receiver", "focus") for axis in axes]
    dataset = dataset.set_coords([name for name in (*positions, "element", "steer", "beam_speed") if name in dataset])
    for dim in ("time", "frequency", "shot"):
        if dim in dataset.coords and dim not in dataset.dims:
            dataset = _with_dimension(dataset, dim)
    if "shot" in dataset.dims and len(set(dataset.shot.values)) < dataset.sizes["shot"]:
        # Joining surveys repeats the shots' numbers.
        dataset = dataset.assign_coords(shot=np.arange(dataset.sizes["shot"]))
    order = ["shot", "time", "receiver", "frequency", "trace_time"]
    for axis in axes:
        order += [axis, f"{axis}_face"]
    return dataset.transpose(*order, ..., missing_dims="ignore")


def _with_dimension(dataset: xr.Dataset, dim: str) -> xr.Dataset:
    """Turn the scalar coordinate that selecting one shot, time or frequency has left back into a dimension."""
    names = [name for name in dataset.data_vars if is_solved(name)]
    if dim == "time":  # traces run along trace_time instead
        names = [name for name in names if not (str(name).startswith("traces") or is_summary(name))]
    if dim == "frequency":
        names = list(filter(is_steady, names))
    if not names:
        return dataset
    value = dataset[dim].item()
    dataset = dataset.drop_vars(dim)
    return dataset.assign({name: dataset[name].expand_dims({dim: [value]}) for name in names})


@contextmanager
def reading_chunks() -> Iterator[None]:
    """Explain a chunk that fails its checksum. Zarr and HDF5 name neither the file nor the cure."""
    try:
        yield
    except (ValueError, OSError) as error:
        if isinstance(error, CemError) or not any(sign in str(error) for sign in ("checksum", "filter returned")):
            raise
        raise StoreError("a result has a damaged chunk; solve it again with --overwrite") from error


def is_readable(location: Location) -> bool:
    """Tell whether every chunk of a finished result can be read, by reading them all."""
    try:
        with reading_chunks(), open_result(location.url) as dataset:
            for variable in dataset.variables.values():
                variable.isnull().any().compute(scheduler="synchronous")
    except CemError:
        return False
    return True


class _AsOpened(WrapperStore[Store]):
    """A store that refuses to read a lost chunk as NaN, or to mistake a later result at the same path for this one.

    `complete` names the arrays of which every chunk was written.
    """

    def __init__(self, store: Store, location: Location | None = None, complete: frozenset[str] = frozenset()) -> None:
        super().__init__(store)
        self._location = location
        self._complete = complete
        self._fingerprint = self._current_fingerprint()
        self._opening = uuid.uuid4().hex  # Dask names arrays by their store's state

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        content = await super().get(key, *arguments, **options)
        name, *rest = key.split("/")
        is_chunk = rest[:1] == ["c"]
        if is_chunk and name in self._complete:
            if self._current_fingerprint() != self._fingerprint:
                raise StoreError(f"the result at {self._location} was replaced after it was opened; open it again")
            if content is None:
                raise StoreError(f"the result at {self._location} has lost a chunk; solve it again with --overwrite")
        return content

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """List a folder without the clutter of file managers, which Zarr would warn about."""
        if self._location is None:
            return
        for name in (self._location / prefix).entries():
            yield name

    def _current_fingerprint(self) -> object:
        if self._location is None:
            return None
        attributes = read_attributes(self._location) or {}
        return attributes.get("fingerprint")


def _open_zarr(location: Location) -> xr.Dataset | None:
    root = read_json(location / METADATA)  # empty in Zarr's format 2
    if root.get("node_type") != "group" and not (location / ".zgroup").is_file():
        return None
    metadata_file = METADATA if root else ".zarray"
    arrays = {name: read_json(location / name / metadata_file) for name in location.entries()}
    listed = consolidated_metadata(location)
    ours = frozenset(name for name, array in listed.items() if is_in_our_form(array))
    garbled = [name for name in listed if not arrays.get(name)]
    if not garbled:
        garbled = [name for name in sorted(ours) if not _is_as_listed(location / name, arrays[name], listed[name])]
    if garbled:
        raise InputError(f"the result at {location} is damaged in {', '.join(garbled)}; solve again with --overwrite")
    _require_safe_codecs(location, arrays)
    not_arrays = [name for name, array in arrays.items() if "shape" not in array]
    complete = frozenset(name for name in ours if arrays[name]["fill_value"] == "NaN")
    store = _AsOpened(location.zarr(), location, complete)
    try:
        with reading_chunks():
            # The consolidated copy of the metadata is not used, because only the arrays' own has been vetted.
            dataset: xr.Dataset = xr.open_zarr(
                store, consolidated=False, drop_variables=not_arrays, zarr_format=3 if root else 2
            )
    except DAMAGE as error:
        raise InputError(
            f"the result at {location} is damaged in its metadata ({error}); solve again with --overwrite"
        ) from error
    return dataset


def _is_as_listed(array: Location, metadata: Mapping[str, Any], listed: Mapping[str, Any]) -> bool:
    """Compare an array's metadata with the group's copy. A user may have appended to it, or changed its attributes."""
    has_same_layout = all(metadata.get(key) == listed.get(key) for key in _LAYOUT_KEYS)
    return has_same_layout and open_array(array) is not None


def _require_safe_codecs(location: Location, arrays: Mapping[str, Any]) -> None:
    for name, array in arrays.items():
        unknown = set(_codecs(array)) - _SAFE_CODECS
        if unknown:
            raise InputError(f"{location / name} has the codec {unknown.pop()}, which is not safe to run")


def _codecs(node: Any) -> Iterator[str]:
    """Yield the names of the codecs in an array's metadata, nested ones included, in either format of Zarr."""
    for key in ("codecs", "index_codecs", "filters", "compressor"):
        stated = node.get(key)
        entries = stated if isinstance(stated, list) else [stated]
        for entry in filter(None, entries):
            codec = entry if isinstance(entry, dict) else {"name": entry}
            yield str(codec.get("id") or codec.get("name")).removeprefix("numcodecs.")
            yield from _codecs(codec.get("configuration") or {})


def _open_netcdf(location: Location) -> xr.Dataset | None:
    try:
        return open_netcdf(location.path)
    except (OSError, ValueError):
        return None
