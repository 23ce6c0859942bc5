"""A medium with a line of sources and a line of receivers, which can be written as a workflow of any size."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import cem_pipeline as cem
from benchmarks.bench import write_workflow
from cem_pipeline.support.arrays import Floats

TOP_OVER_PEAK = 2.5  # of a Ricker wavelet's band


@dataclass(frozen=True)
class Experiment:
    dims: list[str]
    spacing: tuple[float, ...]
    medium: dict[str, Any]  # the workflow's table
    arrays: Mapping[str, Any]  # by the names of their files in that table, less ".npy"
    frequency: float  # the peak of the Ricker wavelet
    end: float
    sources: Callable[[int], Floats]  # so many positions, as (point, axis)
    receivers: Callable[[int], Floats]
    shape: dict[str, Any] = field(default_factory=lambda: {"kind": "point"})  # of each source
    mass: str = "blended"
    samples: int = 400  # of a trace, after that at time 0
    tables: Mapping[str, Any] = field(default_factory=dict)  # further ones of the workflow

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(next(iter(self.arrays.values())).shape)

    @property
    def wavelet(self) -> cem.Ricker:
        return cem.Ricker(self.frequency)

    def workflow(self, folder: Path, shots: int | Floats = 1, receivers: int = 100, **tables: Any) -> Path:
        """Write the medium and a survey. `shots` is their number, or their positions."""
        for name, values in self.arrays.items():
            np.save(folder / f"{name}.npy", values)
        sources = self.sources(shots) if isinstance(shots, int) else shots
        wavelet = {"kind": "ricker", "frequency": self.frequency}
        own = {
            "grid": {"dims": self.dims, "spacing": dict(zip(self.dims, self.spacing, strict=True)), "mass": self.mass},
            "medium": self.medium,
            "basis": {"store": "basis.zarr"},
            "shots": [{"shape": self.shape | {"at": self._by_axis(sources)}, "wavelet": wavelet}],
            "receivers": {"at": self._by_axis(self.receivers(receivers))},
            "time": {"end": self.end, "trace_interval": self.end / self.samples},
        }
        return write_workflow(folder / "workflow.toml", **{**own, **self.tables, **tables})

    def _by_axis(self, points: Floats) -> dict[str, list[float]]:
        return dict(zip(self.dims, points.T.tolist(), strict=True))


def spread(count: int, start: float = 0.05, stop: float = 0.95, alone: float = 0.43) -> Floats:
    """Places along a line, as shares of its length."""
    return np.linspace(start, stop, count) if count > 1 else np.array([alone])


def gather(result: xr.Dataset, shot: int = 0) -> Floats:
    """All that a shot's receivers record, as (quantity, receiver, time), in the order of the quantities' names."""
    names = sorted(str(name) for name in result.data_vars if str(name).startswith("traces"))
    return np.stack([result[name][shot].values for name in names]).astype(float)
