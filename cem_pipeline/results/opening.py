"""Opening a result, or whatever xarray has made of one."""

import os
import uuid
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from zarr.abc.store import Store
from zarr.storage import WrapperStore

from cem_pipeline.results.files import PROGRESS, check_version, draft_location, is_in_our_form, is_netcdf, read_json
from cem_pipeline.results.layout import is_result, is_solved, result_axes
from cem_pipeline.support.errors import CemError, InputError, StoreError
from cem_pipeline.support.location import Location
from cem_pipeline.support.zarr_arrays import METADATA, open_array, read_attributes

ResultLike: TypeAlias = xr.Dataset | str | os.PathLike[str]

# Metadata can name any installed codec, and one of those unpickles its input.
_SAFE_CODECS = {"blosc", "bytes", "bz2", "crc32c", "delta", "fletcher32", "gzip", "lz4", "lzma", "sharding_indexed"}
_SAFE_CODECS |= {"shuffle", "transpose", "vlen-utf8", "zlib", "zstd"}


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a finished result, or a copy that xarray has saved, with its arrays backed by Dask."""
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
    """The dataset in the form that solving gives, as far as selecting and joining have left its variables."""
    dataset = result if isinstance(result, xr.Dataset) else open_result(result)
    if not isinstance(dataset, xr.Dataset) or not is_result(dataset):
        raise InputError("this is not a result of cem-pipeline")
    axes = result_axes(dataset)
    positions = [f"{kind}_{axis}" for kind in ("source", "receiver") for axis in axes]
    dataset = dataset.set_coords([name for name in positions if name in dataset])
    for dim in ("time", "shot"):
        if dim in dataset.coords and dim not in dataset.dims:
            having = [
                name
                for name in dataset.data_vars
                if is_solved(name) and (dim == "shot" or not str(name).startswith("traces"))
            ]
            value, dataset = dataset[dim].item(), dataset.drop_vars(dim)
            dataset = dataset.assign({name: dataset[name].expand_dims({dim: [value]}) for name in having})
    if "shot" in dataset.dims and len(set(dataset.shot.values)) < dataset.sizes["shot"]:  # as after joining surveys
        dataset = dataset.assign_coords(shot=np.arange(dataset.sizes["shot"]))
    order = ("shot", "time", "receiver", "trace_time", *(name for axis in axes for name in (axis, f"{axis}_face")))
    return dataset.transpose(*order, ..., missing_dims="ignore")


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
    """Read every chunk of a finished result."""
    try:
        with reading_chunks(), open_result(location.url) as dataset:
            for variable in dataset.variables.values():
                variable.isnull().any().compute(scheduler="synchronous")
    except CemError:
        return False
    return True


class _AsOpened(WrapperStore[Store]):
    """Refuses to read a lost chunk as NaN, or a later result at the same path as this one."""

    def __init__(self, store: Store, location: Location | None = None, complete: frozenset[str] = frozenset()) -> None:
        super().__init__(store)
        self._location, self._complete = location, complete
        self._fingerprint = self._current_fingerprint()
        self._opening = uuid.uuid4().hex  # Dask names arrays by their store's state

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        content = await super().get(key, *arguments, **options)
        name, *rest = key.split("/")
        if rest[:1] == ["c"] and name in self._complete:
            if self._current_fingerprint() != self._fingerprint:
                raise StoreError(f"the result at {self._location} was replaced after it was opened; open it again")
            if content is None:
                raise StoreError(f"the result at {self._location} has lost a chunk; solve it again with --overwrite")
        return content

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        """Without the clutter of file managers, of which Zarr would warn."""
        for name in (self._location / prefix).entries() if self._location else ():
            yield name

    def _current_fingerprint(self) -> object:
        return self._location and (read_attributes(self._location) or {}).get("fingerprint")


def _open_zarr(location: Location) -> xr.Dataset | None:
    root = read_json(location / METADATA)
    if root.get("node_type") != "group" and not (location / ".zgroup").is_file():
        return None
    entries = location.entries()
    arrays = {name: read_json(location / name / (METADATA if root else ".zarray")) for name in entries}
    listed = (root.get("consolidated_metadata") or {}).get("metadata", {})
    ours = frozenset(name for name, array in listed.items() if is_in_our_form(array) and array["fill_value"] == "NaN")
    garbled = [name for name in listed if not arrays.get(name)]
    garbled = garbled or [name for name in sorted(ours) if open_array(location / name) is None]
    if garbled:
        raise InputError(f"the result at {location} is damaged in {', '.join(garbled)}; solve again with --overwrite")
    for name, array in arrays.items():
        if unknown := set(_codecs(array)) - _SAFE_CODECS:
            raise InputError(f"{location / name} has the codec {unknown.pop()}, which is not safe to run")
    # Not the consolidated copy of the metadata: it is the arrays' own that has just been vetted.
    others = [name for name in entries if "shape" not in arrays[name]]
    store = _AsOpened(location.zarr(), location, ours)
    dataset: xr.Dataset = xr.open_zarr(store, consolidated=False, drop_variables=others, zarr_format=3 if root else 2)
    return dataset


def _codecs(node: Any) -> Iterator[str]:
    """The names in an array's metadata, of either version of Zarr."""
    for key in ("codecs", "index_codecs", "filters", "compressor"):
        for codec in filter(None, node.get(key) if isinstance(node.get(key), list) else [node.get(key)]):
            codec = codec if isinstance(codec, dict) else {"name": codec}
            yield str(codec.get("id") or codec.get("name")).removeprefix("numcodecs.")
            yield from _codecs(codec.get("configuration") or {})


def _open_netcdf(location: Location) -> xr.Dataset | None:
    try:
        with location.path.open("rb") as file:
            engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
        return xr.open_dataset(location.path, engine=engine, chunks={})
    except (OSError, ValueError):
        return None
