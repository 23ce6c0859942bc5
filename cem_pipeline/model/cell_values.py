"""From a user's number, array or DataArray to checked values on the cells."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid, check_aligned
from cem_pipeline.model.volume import Volume, is_large
from cem_pipeline.support.arrays import Floats, Index, Mask, Window
from cem_pipeline.support.errors import InputError


def volume_on_cells(name: str, values: ArrayLike, grid: Grid) -> Volume:
    """One value per cell, in double precision. They are copied, unless they are many and not in memory."""
    order = None
    if isinstance(values, xr.DataArray) and values.ndim:
        check_aligned(name, values, grid)
        if values.dims != grid.dims:
            order = [values.dims.index(axis) for axis in grid.dims]
    volume = _as_volume(name, values)
    if order:
        volume = volume.transposed(order)
    if not volume.shape:
        return Volume.of(np.broadcast_to(volume.whole(), grid.shape))
    if volume.shape != grid.shape:
        raise InputError(f"{name} has shape {volume.shape}, but the grid has {grid.shape} cells in {grid.dims}")
    return volume


def require_positive(name: str, volume: Volume, extremes: Floats, dims: Sequence[str]) -> None:
    """The volume is read only if its `extremes` show a fault."""
    if not np.isfinite(extremes).all():
        raise InputError(f"{name} must be finite, but {_fault(volume, lambda part: ~np.isfinite(part), dims)}")
    if extremes[0] <= 0:
        raise InputError(f"{name} must be positive, but {_fault(volume, lambda part: part <= 0, dims)}")


def _fault(volume: Volume, is_faulty: Callable[[Floats], Mask], dims: Sequence[str]) -> str:
    index, count = volume.find(is_faulty)
    return checks.describe_fault(volume.cell(index).item(), index, dims, count, volume.size)


def _as_volume(name: str, values: Any) -> Volume:
    if isinstance(values, Volume):
        return values
    if not (_is_out_of_memory(values) and is_large(values.shape) and values.dtype.kind in "biuf"):
        return Volume.of(checks.real_array(name, values))
    source = values.variable.copy(deep=False) if isinstance(values, xr.DataArray) else values

    def read(window: Window) -> Floats:
        try:
            part = np.asanyarray(source[window])
        except (OSError, RuntimeError) as error:
            raise InputError(f"cannot read {name}: {error}") from error
        # A block is kept in its own type, which is often far smaller.
        return checks.real_array(name, part) if np.ma.isMaskedArray(part) else np.array(part)

    return Volume.from_source(name, tuple(source.shape), read, _chunks(source)).map(lambda part: part.astype(float))


def _is_out_of_memory(values: Any) -> bool:
    """Whether it is a memory map, an array of Dask or Zarr, or a DataArray that has not been loaded."""
    if isinstance(values, xr.DataArray):
        # xarray has no public way to ask this without loading the values.
        return not values.variable._in_memory or _is_out_of_memory(values.data)
    if isinstance(values, np.ndarray):
        return any(isinstance(array, np.memmap) and array.filename for array in (values, values.base))
    if hasattr(values, "file"):  # a dataset of h5py, which cannot be read once its owner has closed the file
        return False
    return all(hasattr(values, name) for name in ("chunks", "shape", "dtype"))


def _chunks(source: Any) -> Index | None:
    """The shape of the parts in which a source is stored or computed, if it has any."""
    chunks = getattr(source, "chunks", None)
    if chunks:
        return tuple(int(np.max(along)) for along in chunks)  # Dask lists every chunk's length
    if isinstance(source, xr.Variable) and source.encoding.get("preferred_chunks"):
        return tuple(int(np.max(source.encoding["preferred_chunks"].get(axis, 1))) for axis in source.dims)
    return None
