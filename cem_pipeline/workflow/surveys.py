"""From the [[shots]], [receivers] and [time] tables to a survey."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.inputs.position_files import read_positions
from cem_pipeline.inputs.wavelet_files import read_wavelet
from cem_pipeline.model.attenuation import Attenuation
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.receivers import Receivers
from cem_pipeline.model.shapes import Box, Field, Gaussian, Point, Shape
from cem_pipeline.model.shot import Shot
from cem_pipeline.model.survey import Survey, make_survey
from cem_pipeline.model.wavelets import Constant, GaussianDerivative, Ricker, ToneBurst, Wavelet
from cem_pipeline.results.layout import as_typed
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.workflow import schema
from cem_pipeline.workflow.fields import open_field


def read_survey(tables: schema.WorkflowTable, folder: Path, grid: Grid, admit: Callable[[int, Survey], None]) -> Survey:
    if not tables.shots or tables.time is None:
        raise InputError("solving needs at least one [[shots]] table, and [time] with an end")
    reader = _Reader(folder, grid, resample=tables.grid is not None and tables.grid.cells is not None)
    shots = []
    for number, table in enumerate(tables.shots):
        try:
            shots.append(reader.shot(table))
        except InputError as error:
            raise InputError(f"shots[{number}]: {error}") from None
    receivers = attenuation = None
    if (line := tables.receivers) is not None:
        receivers = Receivers(reader.positions(line.at), follow=line.follow, record=line.record)
    if (losses := tables.attenuation) is not None:
        attenuation = Attenuation(reader.field("quality", losses.quality, positive=True), losses.frequency)
    time, snapshots = tables.time, None
    if time.snapshots is not None:
        snapshots = _values(time.snapshots)
        snapshots = np.array(as_typed(snapshots, time.end)) if 0 < (time.snapshots.count or 0) <= 10**6 else snapshots
    return make_survey(grid, shots, receivers, time.end, snapshots, time.trace_interval, admit, attenuation)


def _values(line: schema.Coordinate) -> Floats:
    return np.linspace(line.start or 0.0, line.stop or 0.0, line.count) if line.count else np.array(line.values or [])


def make_wavelet(table: schema.WaveletTable, folder: Path) -> Wavelet:
    if isinstance(table, schema.PulseTable):
        return (Ricker if table.kind == "ricker" else GaussianDerivative)(table.frequency, table.delay)
    if isinstance(table, schema.ToneBurstTable):
        return ToneBurst(table.frequency, table.cycles, table.delay)
    if isinstance(table, schema.SamplesTable):
        return read_wavelet(folder / table.file, table.decimal, table.interval, table.delay)
    return Constant()


@dataclass(frozen=True)
class _Reader:
    folder: Path
    grid: Grid
    resample: bool

    def shot(self, table: schema.ShotTable) -> Shot:
        pressure, velocity = table.initial_pressure, table.initial_velocity
        return Shot(
            [self._shape(shape) for shape in table.shape],
            None if table.wavelet is None else make_wavelet(table.wavelet, self.folder),
            initial_pressure=None if pressure is None else self.field("initial_pressure", pressure),
            initial_velocity={axis: self._velocity(axis, field) for axis, field in velocity.items()}
            if velocity
            else None,
        )

    def positions(self, table: schema.PositionsTable) -> dict[str, ArrayLike]:
        if table.file is not None:
            path = self.folder / table.file
            return dict(read_positions(path, self.grid.dims, table.scale, table.decimal, table.columns))
        return {axis: _values(line) for axis, line in table.axes.items()}

    def _shape(self, table: schema.ShapeTable) -> Shape:
        if isinstance(table, schema.GaussianTable):
            return Gaussian(self.positions(table.at), table.width, table.amplitude, delay=table.delay)
        if isinstance(table, schema.PointTable):
            return Point(self.positions(table.at), table.amplitude, delay=table.delay)
        if isinstance(table, schema.BoxTable):
            return Box(table.min, table.max, table.amplitude, delay=table.delay)
        return Field(self.field("the source field", table), table.amplitude, delay=table.delay)

    def field(
        self, name: str, table: schema.FieldTable, as_it_is: tuple[int, ...] = (), positive: bool = False
    ) -> Floats:
        source = open_field(name, table, self.folder).arranged(self.grid.dims)
        resample = self.resample and (source.samples is None or source.samples.values.shape != as_it_is)
        return source.values(self.grid, resample=resample, positive=positive)

    def _velocity(self, axis: str, table: schema.FieldTable) -> Floats:
        on_faces = tuple(cells + (name == axis) for name, cells in zip(self.grid.dims, self.grid.shape, strict=True))
        return self.field(f"initial_velocity.{axis}", table, as_it_is=on_faces)
