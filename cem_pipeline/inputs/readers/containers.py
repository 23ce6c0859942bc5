"""Files that hold named arrays: MATLAB, HDF5, NetCDF and Zarr."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from scipy.io import loadmat, matlab

from cem_pipeline.inputs.readers.common import FileField, ReadOptions, choose_variable, require_room
from cem_pipeline.inputs.readers.conventions import decode
from cem_pipeline.support.errors import InputError


def read_matlab(path: Path, options: ReadOptions) -> FileField:
    import h5py

    if h5py.is_hdf5(path):
        return FileField(read_hdf5(path, options).values.T)  # version 7.3 stores the axes in reverse
    try:
        content = loadmat(path, appendmat=False)
    except matlab.MatReadError as error:
        raise ValueError(error) from error
    arrays = dict(member for name, value in content.items() for member in _members(name, value))
    plain = {name: array for name, array in arrays.items() if name in content}
    return FileField(arrays[_choose(path, plain if _fields(plain) and not options.variable else arrays, options)])


def _members(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays within a variable, under the names that MATLAB gives them: model.vp, models(2).vp and layers{2}."""
    if not isinstance(value, np.ndarray):
        return
    if not value.dtype.hasobject:
        yield name, value
        return
    for number, entry in enumerate(value.ravel("F"), start=1):
        if value.dtype.names is None:
            yield from _members(f"{name}{{{number}}}", entry)
        for field in value.dtype.names or ():
            yield from _members(f"{name}({number}).{field}" if value.size > 1 else f"{name}.{field}", entry[field])


def read_hdf5(path: Path, options: ReadOptions) -> FileField:
    import h5py

    with h5py.File(path, "r") as file:
        arrays: dict[str, Any] = {}

        def collect(name: str, node: Any) -> None:
            if isinstance(node, h5py.Dataset) and node.shape and not name.startswith("#"):
                arrays[name] = node

        file.visititems(collect)
        plain = {name: array for name, array in arrays.items() if not array.is_scale}  # which is a coordinate
        name = _choose(path, arrays if options.variable else plain or arrays, options)
        array = arrays[name]
        if not all(len(dim) for dim in array.dims):
            labels = [dim.label for dim in array.dims]
            return decode(path, xr.DataArray(array[...], dims=labels if all(labels) else None, attrs=array.attrs))
    group, _, variable = name.rpartition("/")
    with xr.open_dataset(path, engine="h5netcdf", group=group, phony_dims="sort", decode_cf=False) as dataset:
        return decode(path, dataset[variable])


def read_netcdf(path: Path, options: ReadOptions) -> FileField:
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return read_hdf5(path, options)
    with xr.open_dataset(path, engine="scipy", mask_and_scale=False, decode_times=False) as dataset:
        return decode(path, dataset[_choose(path, {str(name): array for name, array in dataset.items()}, options)])


def read_zarr(path: Path, options: ReadOptions) -> FileField:
    for metadata in (file for name in ("zarr.json", ".zarray") for file in path.rglob(name)):
        document = json.loads(metadata.read_bytes())
        if "pickle" in json.dumps([document.get(key) for key in ("codecs", "filters", "compressor")]).lower():
            raise InputError(f"{path} holds pickled objects, which are never loaded; save plain numbers")
    if (path / ".zarray").exists() or '"array"' in _node_type(path):
        arrays = {"": zarr.open_array(path, mode="r")}
    else:
        group = zarr.open_group(path, mode="r", use_consolidated=False)
        arrays = {name: node for name, node in group.members(max_depth=None) if isinstance(node, zarr.Array)}
    name = _choose(path, arrays, ReadOptions() if "" in arrays else options)
    array, parent = _from_zarr(arrays[name]), name[: name.rfind("/") + 1]
    beside = {dim: arrays.get(f"{parent}{dim}") for dim in array.dims}
    coordinates = {dim: _from_zarr(node) for dim, node in beside.items() if node is not None and node.ndim == 1}
    return decode(path, array.assign_coords({dim: (dim, c.values, c.attrs) for dim, c in coordinates.items()}))


def _node_type(path: Path) -> str:
    file = path / "zarr.json"
    return json.dumps(json.loads(file.read_bytes()).get("node_type")) if file.exists() else ""


def _from_zarr(array: Any) -> xr.DataArray:
    """Not through xarray's own reader, which takes only one of the two forms of Zarr 3's _FillValue."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    dims = names if names and all(names) else None
    implied = {"_FillValue": array.fill_value} if array.metadata.zarr_format == 2 and dims else {}
    return xr.DataArray(array[...], dims=dims, attrs=implied | dict(array.attrs))


def _choose(path: Path, arrays: Mapping[str, Any], options: ReadOptions) -> str:
    numeric = [name for name, array in arrays.items() if array.dtype.kind in "biufc"]
    name = choose_variable(path, numeric if options.variable else _fields(arrays) or numeric, options.variable)
    require_room(path, arrays[name].shape, arrays[name].dtype.itemsize)
    return name


def _fields(arrays: Mapping[str, Any]) -> list[str]:
    """Scalars and vectors beside a field, such as its spacing and coordinates, are no rivals to it."""
    return [name for name, a in arrays.items() if a.dtype.kind in "biufc" and sum(n > 1 for n in a.shape) > 1]
