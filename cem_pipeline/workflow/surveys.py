"""From the [[shots]], [receivers] and [time] tables to a survey."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.inputs.position_files import question_degrees, read_positions
from cem_pipeline.inputs.wavelet_files import read_wavelet
from cem_pipeline.model.attenuation import Attenuation
from cem_pipeline.model.finer import sloped, split
from cem_pipeline.model.functions import continued
from cem_pipeline.model.grid import Grid, make_grid
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.receivers import Receivers
from cem_pipeline.model.shapes import Box, Field, Gaussian, Point, Shape
from cem_pipeline.model.shot import Shot
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.survey import Band, Survey, band_of_wavelets, make_survey
from cem_pipeline.model.tones import checked_tones
from cem_pipeline.model.wavelets import Constant, GaussianDerivative, Ricker, ToneBurst, Wavelet
from cem_pipeline.results.layout import as_typed
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.errors import InputError
from cem_pipeline.workflow.field_schema import FieldTable
from cem_pipeline.workflow.fields import FieldSource, Sign, open_field
from cem_pipeline.workflow.gather_tables import gathers_of_positions
from cem_pipeline.workflow.schema import AttenuationTable, GridTable, WorkflowTable
from cem_pipeline.workflow.survey_schema import (
    BoxTable,
    Coordinate,
    GaussianTable,
    PointTable,
    PositionsTable,
    PulseTable,
    ReceiversTable,
    SamplesTable,
    ShapeTable,
    ShotTable,
    TimeTable,
    ToneBurstTable,
    WaveletTable,
)
from cem_pipeline.workflow.transducer_tables import Transducers

_MOST_ROUNDED_TIMES = 10**6  # rounding goes through Python floats, which is slow for more


def read_survey(
    tables: WorkflowTable,
    folder: Path,
    medium: Medium,
    transducers: Transducers,
    admit: Callable[[int, Survey], None],
) -> Survey:
    tones = _tones(tables)
    maps = tables.output.maps
    if not tables.shots or (tables.time is None and not tones):
        raise InputError(
            "solving needs at least one [[shots]] table, and [time] with an end unless [output] has frequencies"
        )
    if maps and tables.time is None:
        raise InputError("maps are taken over a run, so they need [time] with an end")
    grid = tables.grid or GridTable()
    reader = _Reader(folder, medium, transducers, resample=grid.cells is not None, refine=grid.refine)
    shots = []
    for number, table in enumerate(tables.shots):
        try:
            shots.append(reader.shot(table))
        except InputError as error:
            raise InputError(f"shots[{number}]: {error}") from None
    receivers = None if tables.receivers is None else reader.receivers(tables.receivers)
    attenuation = None if tables.attenuation is None else reader.attenuation(tables.attenuation)
    time = tables.time
    if time is None:
        return make_survey(medium, shots, receivers, None, None, None, admit, attenuation, frequencies=tones)
    snapshots = _snapshot_times(time)
    return make_survey(
        medium, shots, receivers, time.end, snapshots, time.trace_interval, admit, attenuation, maps, tones
    )


def read_band(tables: WorkflowTable, folder: Path, transducers: Transducers) -> Band | None:
    """The band of the wavelets, the signals and the steady waves. It needs no other part of the survey."""
    tones = _tones(tables)
    if tones and tables.time is None:  # no wavelet is sent then
        return band_of_wavelets([], tones)
    wavelets = [make_wavelet(table, folder) for table in {shot.wavelet for shot in tables.shots} if table is not None]
    for shot in tables.shots:
        if shot.transducer is not None and shot.signals is not None:
            signals = transducers.signals(shot.transducer, shot.signals)
            wavelets += filter(None, [Shot(transducers.named(shot.transducer), signals=signals).wavelet])
    end = tables.time.end if tables.time else math.inf
    return band_of_wavelets((continued(wavelet, end) for wavelet in wavelets), tones)


def _tones(tables: WorkflowTable) -> tuple[float, ...]:
    frequencies = tables.output.frequencies
    return () if frequencies is None else checked_tones(_values(frequencies))


def _snapshot_times(time: TimeTable) -> Floats | None:
    if time.snapshots is None:
        return None
    times = _values(time.snapshots)
    count = time.snapshots.count
    if count is not None and count <= _MOST_ROUNDED_TIMES:
        return np.array(as_typed(times, time.end))
    return times


def _values(coordinate: Coordinate) -> Floats:
    if coordinate.count:
        return np.linspace(coordinate.start or 0.0, coordinate.stop or 0.0, coordinate.count)
    return np.array(coordinate.values or [])


def make_wavelet(table: WaveletTable, folder: Path) -> Wavelet:
    if isinstance(table, PulseTable):
        pulse = Ricker if table.kind == "ricker" else GaussianDerivative
        return pulse(table.frequency, table.delay)
    if isinstance(table, ToneBurstTable):
        return ToneBurst(table.frequency, table.cycles, table.delay)
    if isinstance(table, SamplesTable):
        return read_wavelet(folder / table.file, table.decimal, table.interval, table.delay, table.column)
    return Constant()


@dataclass(frozen=True)
class _Reader:
    """Turns the tables of a survey into objects in a medium. Their files are relative to `folder`."""

    folder: Path
    medium: Medium
    transducers: Transducers
    resample: bool
    refine: int

    @property
    def grid(self) -> Grid:
        return self.medium.grid

    @property
    def _unrefined(self) -> Grid:
        """The grid on which the workflow's fields are given."""
        grid = self.grid
        shape = [cells // self.refine for cells in grid.shape]
        return make_grid(grid.dims, shape, [step * self.refine for step in grid.spacing], grid.origin)

    def shot(self, table: ShotTable) -> Shot:
        shapes = [self._shape(shape) for shape in table.shape]
        wavelet = None if table.wavelet is None else make_wavelet(table.wavelet, self.folder)
        pressure = None
        if table.initial_pressure is not None:
            pressure = self._field("initial_pressure", table.initial_pressure)
        velocity = None
        if table.initial_velocity:
            velocity = {axis: self._velocity(axis, field) for axis, field in table.initial_velocity.items()}
        if table.transducer is None:
            return Shot(shapes, wavelet, initial_pressure=pressure, initial_velocity=velocity)
        return Shot(
            self.transducers.named(table.transducer),
            wavelet,
            initial_pressure=pressure,
            initial_velocity=velocity,
            focus=None if table.focus is None else self._positions(table.focus),
            steer=None if table.steer is None else _values(table.steer),
            speed=table.speed,
            apodization=table.apodization,
            signals=None if table.signals is None else self.transducers.signals(table.transducer, table.signals),
        )

    def receivers(self, table: ReceiversTable) -> Receivers:
        gathers = gathers_of_positions(table.at, self.folder) if table.at else None
        if gathers is not None:
            follow = table.follow if "follow" in table.model_fields_set else None
            record = table.record
            if record is None and not isinstance(self.medium, Solid):
                record = ["pressure"]  # which passes over any geophones beside the hydrophones
            return gathers.receivers(self.grid, follow=follow, record=record)
        at = self._positions(table.at) if table.at else self.transducers.named(table.transducer or "")
        if table.record is None:
            return Receivers(at, follow=table.follow)
        return Receivers(at, follow=table.follow, record=table.record)

    def attenuation(self, table: AttenuationTable) -> Attenuation:
        law: dict[str, Any] = {"frequency": table.frequency, "power": table.power}
        if table.alpha is not None:
            return Attenuation(alpha=self._loss("alpha", table.alpha), **law)
        if table.db_per_cm_mhz is not None:
            return Attenuation(db_per_cm_mhz=self._loss("db_per_cm_mhz", table.db_per_cm_mhz), **law)
        if table.quality is not None:
            return Attenuation(self._quality("quality", table.quality), **law)
        if not isinstance(self.medium, Solid):
            raise InputError("quality_p and quality_s belong to a solid; a fluid has one quality")
        if table.quality_s is None or (table.quality_p is None and self.medium.waves != "sh"):
            raise InputError("[attenuation] needs both quality_p and quality_s, or one quality for both waves")
        of_shear = self._quality("quality_s", table.quality_s)
        of_pressure = None if table.quality_p is None else self._quality("quality_p", table.quality_p)
        return Attenuation(of_shear, quality_p=of_pressure, **law)

    def _loss(self, name: str, table: FieldTable) -> Floats:
        return self._of_material(self._source(name, table), Sign.NOT_NEGATIVE)

    def _quality(self, name: str, table: FieldTable) -> Floats:
        return self._of_material(self._source(name, table).allowing_infinity(), Sign.POSITIVE)

    def _of_material(self, source: FieldSource, sign: Sign) -> Floats:
        if isinstance(self.medium, Solid):
            source = source.ignoring(self.medium.fields["density"][:: self.refine, :: self.refine] == 0)
            sign = Sign.NOT_NEGATIVE
        return split(self._values(source, self.resample, sign), self.refine)

    def _values(self, source: FieldSource, resample: bool, sign: Sign, face_shape: Index = ()) -> Floats:
        grid = self._unrefined
        values = source.values(grid, resample=resample, sign=sign)
        if self.refine > 1 and values.shape not in ((), grid.shape, face_shape):
            raise InputError(
                f"{source.name} has shape {values.shape}, but before refine the grid has {grid.shape} cells"
            )
        return values

    def _positions(self, table: PositionsTable) -> dict[str, ArrayLike]:
        """Of gathers, these are the sources'."""
        if table.file is None:
            return {axis: _values(coordinate) for axis, coordinate in table.axes.items()}
        gathers = gathers_of_positions(table, self.folder)
        if gathers is not None:
            return dict(gathers.sources(self.grid))
        path = self.folder / table.file
        at = read_positions(path, self.grid.dims, table.scale, table.decimal, table.columns)
        if table.scale is None:
            question_degrees(path, at, self.grid)
        return dict(at)

    def _shape(self, table: ShapeTable) -> Shape:
        common: dict[str, Any] = table.model_dump(include={"amplitude", "delay", "force", "moment"})
        if isinstance(table, GaussianTable):
            return Gaussian(self._positions(table.at), table.width, **common)
        if isinstance(table, PointTable):
            return Point(self._positions(table.at), **common)
        if isinstance(table, BoxTable):
            return Box(table.min, table.max, **common)
        return Field(self._field("the source field", table), **common)

    def _source(self, name: str, table: FieldTable) -> FieldSource:
        return open_field(name, table, self.folder).arranged(self.grid.dims)

    def _field(self, name: str, table: FieldTable, face_axes: Collection[int] = ()) -> Floats:
        """Return a field on the grid. Samples that lie on the faces of `face_axes` are never resampled."""
        source = self._source(name, table)
        face_shape = tuple(cells + (axis in face_axes) for axis, cells in enumerate(self._unrefined.shape))
        is_on_faces = bool(face_axes) and source.samples is not None and source.samples.values.shape == face_shape
        values = self._values(source, self.resample and not is_on_faces, Sign.ANY, face_shape)
        return sloped(values, self.refine, face_axes if is_on_faces else ())

    def _velocity(self, axis: str, table: FieldTable) -> Floats:
        """Return a component of an initial velocity, which may lie on its faces, or on a solid's nodes."""
        is_solid = isinstance(self.medium, Solid)
        face_axes = [number for number, name in enumerate(self.grid.dims) if is_solid or name == axis]
        return self._field(f"initial_velocity.{axis}", table, face_axes)
