"""Files that hold named arrays: MATLAB, HDF5, NetCDF and Zarr."""

import json
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from scipy.io import loadmat, matlab

from cem_pipeline.inputs.readers.common import METRES, FileField, ReadOptions, choose_variable
from cem_pipeline.model.grid import even_spacing
from cem_pipeline.support.errors import InputError


def read_matlab(path: Path, options: ReadOptions) -> FileField:
    import h5py

    if h5py.is_hdf5(path):
        return FileField(read_hdf5(path, options).values.T)  # version 7.3 stores the axes in reverse
    try:
        content = loadmat(path, appendmat=False)
    except matlab.MatReadError as error:
        raise ValueError(error) from error
    arrays = {name: value for name, value in content.items() if isinstance(value, np.ndarray)}
    return FileField(arrays[_choose(path, arrays, options.variable)])


def read_hdf5(path: Path, options: ReadOptions) -> FileField:
    import h5py

    with h5py.File(path, "r") as file:
        arrays: dict[str, Any] = {}

        def collect(name: str, node: Any) -> None:
            if isinstance(node, h5py.Dataset) and node.shape and not name.startswith("#"):
                arrays[name] = node

        file.visititems(collect)
        name = _choose(path, arrays, options.variable)
        array = arrays[name]
        if not all(len(dim) for dim in array.dims) and not {"scale_factor", "add_offset"} & set(array.attrs):
            labels = tuple(dim.label.lower() for dim in array.dims)
            values = np.where(array[...] == array.attrs.get("_FillValue", np.nan), np.nan, array[...])
            return FileField(values, labels if all(labels) else None, unit=_text(array.attrs.get("units", "")))
    group, _, variable = name.rpartition("/")
    with xr.open_dataset(path, engine="h5netcdf", group=group, phony_dims="sort", decode_times=False) as dataset:
        return _labelled(path, dataset[variable])


def read_netcdf(path: Path, options: ReadOptions) -> FileField:
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return read_hdf5(path, options)
    with xr.open_dataset(path, engine="scipy", decode_times=False) as dataset:
        return _from_dataset(path, dataset, options)


def read_zarr(path: Path, options: ReadOptions) -> FileField:
    for metadata in (file for name in ("zarr.json", ".zarray") for file in path.rglob(name)):
        document = json.loads(metadata.read_bytes())
        if "pickle" in json.dumps([document.get(key) for key in ("codecs", "filters", "compressor")]).lower():
            raise InputError(f"{path} holds pickled objects, which are never loaded; save plain numbers")
    if (path / ".zarray").exists() or '"array"' in _node_type(path):
        return _from_zarr_array(zarr.open_array(path, mode="r"))
    group = zarr.open_group(path, mode="r", use_consolidated=False)
    arrays = {name: node for name, node in group.members(max_depth=None) if isinstance(node, zarr.Array)}
    name = _choose(path, arrays, options.variable)
    parent, _, variable = name.rpartition("/")
    try:
        dataset = xr.open_zarr(path, group=parent or None, consolidated=False, decode_times=False, chunks=None)
    except (KeyError, ValueError):  # some array has no names for its axes
        return _from_zarr_array(arrays[name])
    return _labelled(path, dataset[variable])


def _node_type(path: Path) -> str:
    file = path / "zarr.json"
    return json.dumps(json.loads(file.read_bytes()).get("node_type")) if file.exists() else ""


def _from_zarr_array(array: Any) -> FileField:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    dims = tuple(name.lower() for name in names) if names and all(names) else None
    values, attributes = array[...], array.attrs
    if values.dtype.kind in "iuf":  # packed as NetCDF's conventions have it
        gap = attributes.get("_FillValue", array.fill_value if array.metadata.zarr_format == 2 and dims else None)
        values = np.where(values == gap, np.nan, values) if isinstance(gap, numbers.Real) else values
        values = values * float(attributes.get("scale_factor", 1)) + float(attributes.get("add_offset", 0))
    return FileField(values, dims, unit=_text(attributes.get("units", "")))


def _text(attribute: object) -> str:
    return attribute.decode(errors="replace") if isinstance(attribute, bytes) else str(attribute)


def _choose(path: Path, arrays: Mapping[str, Any], wanted: str | None) -> str:
    """Scalars and vectors beside a field, such as its spacing and coordinates, are no rivals to it."""
    numeric = [name for name, array in arrays.items() if array.dtype.kind in "biufc"]
    fields = [name for name in numeric if sum(count > 1 for count in arrays[name].shape) > 1]
    return choose_variable(path, numeric if wanted else fields or numeric, wanted)


def _from_dataset(path: Path, dataset: xr.Dataset, options: ReadOptions) -> FileField:
    return _labelled(path, dataset[_choose(path, {str(name): v for name, v in dataset.items()}, options.variable)])


def _labelled(path: Path, array: xr.DataArray) -> FileField:
    names = tuple(str(dim).lower() for dim in array.dims)
    spacing, origin, descending = {}, {}, []
    for axis, dim in enumerate(array.dims):
        if dim not in array.coords or array.shape[axis] < 2 or array[dim].dtype.kind not in "iuf":
            continue
        centres = array[dim].values
        if (step := even_spacing(centres)) is None:
            raise InputError(f"{path}: the coordinates along {dim} are not evenly spaced; interpolate the field first")
        descending += [axis] * (step < 0)
        if unit := METRES.get(str(array[dim].attrs.get("units", "")).strip().lower()):
            # A first sample at zero marks the grid's corner, and any other the centre of its cell.
            first = float(centres.min())
            spacing[axis], origin[axis] = unit * abs(step), unit * (first - abs(step) / 2 if first else 0.0)
    dims = None if any(name.startswith(("dim_", "phony_dim_")) for name in names) else names
    return FileField(array.values, dims, spacing, origin, str(array.attrs.get("units", "")), tuple(descending))
