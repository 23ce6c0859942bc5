"""From the [transducers] tables to transducers, and from files to the signals of their elements."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
import xarray as xr

from cem_pipeline.inputs.signal_files import read_signals
from cem_pipeline.model.recorded import Recorded, recorded_signals
from cem_pipeline.model.transducers import Transducer
from cem_pipeline.results.opening import as_dataset, open_result, reading_chunks
from cem_pipeline.results.selecting import one_shot
from cem_pipeline.support.errors import AccuracyWarning, InputError, unknown_name
from cem_pipeline.support.location import Location
from cem_pipeline.workflow.schema import WorkflowTable
from cem_pipeline.workflow.survey_schema import SignalsTable, TransducerTable

T = TypeVar("T")


class Transducers:
    """Those of one workflow. Each is made once, since beams share the loads of one and the same transducer."""

    def __init__(self, tables: WorkflowTable, folder: Path) -> None:
        self._tables = tables
        self._folder = folder
        self._made: dict[str, Transducer] = {}
        self._read: dict[tuple[str, SignalsTable], list[Recorded]] = {}

    def named(self, name: str) -> Transducer:
        tables = self._tables.transducers
        if not tables:
            raise InputError(f"there is no transducer {name!r}; describe it in a table [transducers.{name}]")
        if name not in tables:
            raise InputError(unknown_name("transducer", name, tables))
        if name not in self._made:
            try:
                self._made[name] = _make_transducer(tables[name])
            except InputError as error:
                raise InputError(f"transducers.{name}: {error}") from None
        return self._made[name]

    def signals(self, name: str, table: SignalsTable) -> list[Recorded]:
        """One for each element of the transducer `name`."""
        if (name, table) not in self._read:
            transducer = self.named(name)
            try:
                record = self._record(table, transducer)
                self._read[name, table] = recorded_signals(_reversed(record) if table.reverse else record)
            except InputError as error:
                raise InputError(f"signals: {error}") from None
        return self._read[name, table]

    def _record(self, table: SignalsTable, transducer: Transducer) -> xr.DataArray:
        """As (element, time)."""
        if not table.is_result:
            return read_signals(self._folder / table.file, len(transducer), table.decimal, table.interval)
        location = Location.of(table.file, self._folder)
        if location == Location.of(self._tables.output.path, self._folder):
            raise InputError(f"{location} is also where this result goes; give it another path in [output]")
        with reading_chunks(), open_result(location.url) as result:
            return _gather(as_dataset(result), location, table.shot, transducer)


def _make_transducer(table: TransducerTable) -> Transducer:
    pitch = None if table.pitch is None else _as_written(table.pitch)
    width = _as_written(table.width)
    count = _as_written(table.count)
    return Transducer(table.centre, table.facing, width=width, count=count, pitch=pitch, radius=table.radius)


def _as_written(values: Sequence[T]) -> T | Sequence[T]:
    return values[0] if len(values) == 1 else values


def _gather(result: xr.Dataset, location: Location, shot: int | None, transducer: Transducer) -> xr.DataArray:
    if "traces" not in result or result.traces.dims != ("shot", "receiver", "trace_time"):
        raise InputError(f"{location} has no traces in time; record them with the transducer in [receivers]")
    if result.sizes["receiver"] != len(transducer):
        raise InputError(
            f"{location} has {result.sizes['receiver']} receivers, but the transducer has {len(transducer)} elements"
        )
    if shot is None and result.sizes["shot"] > 1:
        raise InputError(f"{location} has {result.sizes['shot']} shots; choose one with shot")
    chosen = result.isel(shot=0) if shot is None else one_shot(result, shot)
    if not _lie_on(chosen, transducer):
        message = f"the signals in {location} were recorded elsewhere than at the elements that send them"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    traces = chosen.traces.compute(scheduler="synchronous")
    return xr.DataArray(traces.values, {"time": traces.trace_time.values}, ("element", "time"))


def _lie_on(shot: xr.Dataset, transducer: Transducer) -> bool:
    """Whether each receiver is within half a width of the centre of its element."""
    reach = min(transducer.width, default=0.0) / 2
    return all(
        f"receiver_{axis}" in shot.coords and np.allclose(shot[f"receiver_{axis}"], centres, rtol=1e-9, atol=reach)
        for axis, centres in transducer.positions.items()
    )


def _reversed(record: xr.DataArray) -> xr.DataArray:
    """The last sample takes the time of the first."""
    times = record.time.values
    return record.isel(time=slice(None, None, -1)).assign_coords(time=times[0] + (times[-1] - times[::-1]))
