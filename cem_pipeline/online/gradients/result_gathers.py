"""The traces of a result as observed gathers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import xarray as xr

from cem_pipeline.results.opening import ResultLike, as_dataset, reading_chunks
from cem_pipeline.support.arrays import Floats, Ints

_GATHERS_AT_ONCE = 32
_BYTES_AT_ONCE = 2**24


@dataclass(frozen=True)
class ResultGathers:
    """The gathers of one quantity."""

    source: ResultLike
    dims: tuple[str, ...]
    name: str  # of the variable
    shots: Ints | slice

    def __getstate__(self) -> dict[str, object]:
        """A worker opens the path itself."""
        return {"source": self.source, "dims": self.dims, "name": self.name, "shots": self.shots}

    @cached_property
    def dataset(self) -> xr.Dataset:
        dataset = as_dataset(self.source)
        if "receiver" not in dataset.dims and self.name in dataset:  # one was selected
            names = [name for name in map(str, dataset.variables) if name.startswith(("traces", "receiver_"))]
            dataset = dataset.drop_vars("receiver", errors="ignore")
            lined = {name: dataset.reset_coords()[name].expand_dims("receiver") for name in names}
            dataset = as_dataset(dataset.assign(lined))
        return dataset.isel(shot=self.shots, missing_dims="ignore")

    @property
    def times(self) -> Floats:
        return np.asarray(self.dataset.trace_time, float)

    @cached_property
    def sources(self) -> Floats:
        columns = [self.dataset[f"source_{axis}"].broadcast_like(self.dataset.shot) for axis in self.dims]
        return np.stack(columns, axis=1)

    def receivers(self, gather: int) -> Floats:
        return np.stack([self._of_gather(f"receiver_{axis}", gather) for axis in self.dims], axis=1)

    def delays(self, gather: int, rows: Ints) -> Floats:
        return np.zeros(len(rows))

    def read(self, gather: int, rows: Ints) -> Floats:
        return self._of_gather(self.name, gather)[rows]

    def only(self, gathers: Ints) -> "ResultGathers":
        if not isinstance(self.source, xr.Dataset):
            return replace(self, shots=gathers if isinstance(self.shots, slice) else self.shots[gathers])
        return replace(self, source=self.dataset[[self.name]].isel(shot=gathers))

    def _of_gather(self, name: str, gather: int) -> Floats:
        if "shot" not in self.dataset[name].dims:
            return np.asarray(self._latest(name, 0))
        first = gather - gather % self._at_once
        return np.asarray(self._latest(name, first)[gather - first])

    @cached_property
    def _at_once(self) -> int:
        gather_bytes = 8 * self.dataset.sizes["receiver"] * self.dataset.sizes["trace_time"]
        return max(1, min(_GATHERS_AT_ONCE, _BYTES_AT_ONCE // gather_bytes))

    @cached_property
    def _latest(self) -> Callable[[str, int], Floats]:
        """Some gathers are read at a time and kept, or each chunk would be decoded again and again."""
        return lru_cache(1 + len(self.dims))(self._read_from)

    @reading_chunks()
    def _read_from(self, name: str, first: int) -> Floats:
        some = self.dataset[name].variable.isel(shot=slice(first, first + self._at_once), missing_dims="ignore")
        return np.asarray(some.compute(scheduler="synchronous"), float)
