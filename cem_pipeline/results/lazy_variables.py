"""A large field as a variable of xarray, which is read only as it is indexed."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray
from xarray.core import indexing

from cem_pipeline.model.volume import Volume, is_large


def field_variable(dims: tuple[str, ...], volume: Volume) -> xr.Variable:
    if not is_large(volume.shape):
        return xr.Variable(dims, volume.whole())
    slab = dict(zip(dims, (volume.slab_rows, *volume.shape[1:]), strict=True))
    return xr.Variable(dims, indexing.LazilyIndexedArray(_VolumeArray(volume)), encoding={"preferred_chunks": slab})


def chunks_of(variable: xr.Variable) -> tuple[int, ...] | None:
    """The parts in which a lazy variable is best computed, or None if it is in memory."""
    if variable.chunks:
        return tuple(map(max, variable.chunks))
    preferred = variable.encoding.get("preferred_chunks")
    return tuple(preferred[dim] for dim in variable.dims) if preferred else None


class _VolumeArray(BackendArray):
    def __init__(self, volume: Volume) -> None:
        self.shape = volume.shape
        self.dtype = np.dtype(float)
        self._volume = volume

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> NDArray[Any]:
        places = [np.arange(cells)[along] for cells, along in zip(self.shape, key, strict=True)]
        shape = [along.size for along in places if along.ndim]
        if 0 in shape:
            return np.empty(shape)
        return self._volume.pick([np.atleast_1d(along) for along in places]).reshape(shape)
