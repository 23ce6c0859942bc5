"""Files that hold named arrays: MATLAB, HDF5, NetCDF and Zarr."""

import json
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray
from scipy.io import loadmat, matlab, netcdf_file

from cem_pipeline.inputs.readers.common import FileField, ReadOptions, choose_variable, require_room, volume_in_file
from cem_pipeline.inputs.readers.conventions import decode
from cem_pipeline.model.volume import Volume, is_large
from cem_pipeline.support.arrays import Index, Window
from cem_pipeline.support.errors import InputError


def read_matlab(path: Path, options: ReadOptions) -> FileField:
    import h5py

    if h5py.is_hdf5(path):
        field = read_hdf5(path, options)
        order = range(field.values.ndim)[::-1]  # version 7.3 stores the axes in reverse
        return FileField(field.volume.transposed(order), unit=field.unit)
    try:
        content = loadmat(path, appendmat=False)
    except matlab.MatReadError as error:
        raise ValueError(error) from error
    arrays: dict[str, Any] = {}
    for name, value in content.items():
        arrays.update(_members(name, value))
    top_level = {name: array for name, array in arrays.items() if name in content}
    candidates = top_level if _field_names(top_level) and not options.variable else arrays
    return FileField(arrays[_choose(path, candidates, options)])


def _members(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the arrays within a variable under their MATLAB names, such as model.vp, models(2).vp and layers{2}."""
    if not isinstance(value, np.ndarray):
        return
    if not value.dtype.hasobject:
        yield name, value
        return
    for number, entry in enumerate(value.ravel("F"), start=1):
        if value.dtype.names is None:
            yield from _members(f"{name}{{{number}}}", entry)
        else:
            struct_name = f"{name}({number})" if value.size > 1 else name
            for field in value.dtype.names:
                yield from _members(f"{struct_name}.{field}", entry[field])


def read_hdf5(path: Path, options: ReadOptions) -> FileField:
    import h5py

    with h5py.File(path, "r") as file:
        arrays: dict[str, Any] = {}

        def collect(name: str, node: Any) -> None:
            if isinstance(node, h5py.Dataset) and node.shape and not name.startswith("#"):
                arrays[name] = node

        file.visititems(collect)
        # A dimension scale holds coordinates, so it is a candidate only if it is asked for or there is nothing else.
        without_scales = {name: array for name, array in arrays.items() if not array.is_scale}
        candidates = without_scales if without_scales and not options.variable else arrays
        name = _choose(path, candidates, options)
        array = arrays[name]
        volume = volume_in_file(
            path, array.shape, array.dtype.itemsize, partial(_hdf5_window, path, name), array.chunks
        )
        has_coordinates = all(len(dim) for dim in array.dims)
        if not has_coordinates:
            return decode(_describe_hdf5(array), volume, lambda name: None)
    group, _, variable = name.rpartition("/")
    how: dict[str, Any] = {"engine": "h5netcdf", "group": group, "phony_dims": "sort", "decode_cf": False}
    # Given only the path, xarray may reuse the handle of a file that was there before.
    with path.open("rb") as opened, xr.open_dataset(opened, **how) as dataset:
        stored = dataset[variable]
        if stored.shape != volume.shape:  # NetCDF pads an array that is shorter than its unlimited dimension
            require_room(path, stored.shape, stored.dtype.itemsize)
            volume = Volume.of(stored.values)
        return decode(stored, volume, dataset.get)


def _describe_hdf5(array: Any) -> xr.DataArray:
    """Describe an array that NetCDF cannot read, because only some of its axes, or none, have a dimension scale."""
    labels = [dim.label for dim in array.dims]
    described = _described(array.shape, labels if all(labels) else None, array.attrs)
    for name, dim, count in zip(described.dims, array.dims, array.shape, strict=True):
        if len(dim) and dim[0].shape == (count,):
            described.coords[name] = (name, dim[0][...], dict(dim[0].attrs))
    return described


def _hdf5_window(path: Path, name: str, window: Window) -> NDArray[Any]:
    import h5py

    # The file is not left open, because HDF5 would lock it against its owner.
    with h5py.File(path, "r") as file:
        return np.asarray(file[name][window])


def read_netcdf(path: Path, options: ReadOptions) -> FileField:
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return read_hdf5(path, options)
    with xr.open_dataset(path, engine="scipy", mask_and_scale=False, decode_times=False) as dataset:
        arrays = {str(name): array for name, array in dataset.items()}
        name = _choose(path, arrays, options)
        stored = dataset[name]
        if not is_large(stored.shape):
            return decode(stored, Volume.of(stored.values), dataset.get)
        read = partial(_netcdf3_window, path, name)
        return decode(stored, volume_in_file(path, stored.shape, stored.dtype.itemsize, read), dataset.get)


def _netcdf3_window(path: Path, name: str, window: Window) -> NDArray[Any]:
    with netcdf_file(path, mmap=True) as file:
        stored_name = name.encode().decode("latin1")  # as SciPy spells it
        return np.array(file.variables[name if name in file.variables else stored_name].data[window])


def read_zarr(path: Path, options: ReadOptions) -> FileField:
    _refuse_pickles(path)
    if (path / ".zarray").exists() or '"array"' in _node_type(path):
        arrays = {"": zarr.open_array(path, mode="r")}
    else:
        group = zarr.open_group(path, mode="r", use_consolidated=False)
        arrays = {name: node for name, node in group.members(max_depth=None) if isinstance(node, zarr.Array)}
    name = _choose(path, arrays, ReadOptions() if "" in arrays else options)
    stored = arrays[name]
    array = _describe_zarr(stored)
    parent = name[: name.rfind("/") + 1]

    def sibling(other: str) -> xr.DataArray | None:
        node = arrays.get(parent + other) if other else None
        return None if node is None else xr.DataArray(node[...], attrs=dict(node.attrs))

    coordinates = {}
    for dim in array.dims:
        node = arrays.get(f"{parent}{dim}")
        if node is not None and node.ndim == 1:
            coordinates[dim] = (dim, node[...], _describe_zarr(node).attrs)

    def read(window: Window) -> NDArray[Any]:
        return np.asarray(stored[window])

    volume = volume_in_file(path, stored.shape, stored.dtype.itemsize, read, stored.chunks)
    return decode(array.assign_coords(coordinates), volume, sibling)


def _refuse_pickles(path: Path) -> None:
    for name in ("zarr.json", ".zarray"):
        for file in path.rglob(name):
            metadata = json.loads(file.read_bytes())
            codecs = [metadata.get(key) for key in ("codecs", "filters", "compressor")]
            if "pickle" in json.dumps(codecs).lower():
                raise InputError(f"{path} holds pickled objects, which are never loaded; save plain numbers")


def _node_type(path: Path) -> str:
    file = path / "zarr.json"
    return json.dumps(json.loads(file.read_bytes()).get("node_type")) if file.exists() else ""


def _describe_zarr(array: Any) -> xr.DataArray:
    """Describe a Zarr array without xarray's reader, which takes only one of the two forms of Zarr 3's _FillValue."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    dims = names if names and all(names) else None
    implied = {"_FillValue": array.fill_value} if array.metadata.zarr_format == 2 and dims else {}
    return _described(array.shape, dims, implied | dict(array.attrs))


def _described(shape: Index, dims: Sequence[str] | None, attributes: Mapping[str, Any]) -> xr.DataArray:
    """An array's axes and attributes, without its values."""
    return xr.DataArray(np.broadcast_to(False, shape), dims=dims, attrs=attributes)


def _choose(path: Path, arrays: Mapping[str, Any], options: ReadOptions) -> str:
    candidates = _numeric_names(arrays)
    if not options.variable:
        fields = [name for name in _field_names(arrays) if not _holds_bounds(name, arrays[name])]
        candidates = fields or candidates
    return choose_variable(path, candidates, options.variable)


def _holds_bounds(name: str, array: Any) -> bool:
    """Return whether an array is named and shaped as the faces of a coordinate's cells are."""
    return name.endswith(("_bnds", "_bounds")) and array.shape[1:] == (2,)


def _numeric_names(arrays: Mapping[str, Any]) -> list[str]:
    return [name for name, array in arrays.items() if array.dtype.kind in "biufc"]


def _field_names(arrays: Mapping[str, Any]) -> list[str]:
    """Return the names of the numeric arrays, without scalars and vectors such as a field's spacing and coordinates."""
    return [name for name in _numeric_names(arrays) if sum(length > 1 for length in arrays[name].shape) > 1]
