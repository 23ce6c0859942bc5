"""From the fields of a [medium] with vs or stiffness to a solid."""

import math
import warnings
from dataclasses import replace

import numpy as np

from cem_pipeline.model.grid import Grid
from cem_pipeline.model.solid import Solid, require_2d
from cem_pipeline.model.units import is_stated
from cem_pipeline.model.volume import Volume
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.workflow.field_units import unit_mismatch
from cem_pipeline.workflow.fields import FieldSource, Sign
from cem_pipeline.workflow.schema import GridTable, WorkflowTable
from cem_pipeline.workflow.velocities import check_velocity

_STIFFNESS = "stiffness."  # before the name of an entry
_SIGNED = ("angle", "stiffness.c12", "stiffness.c16", "stiffness.c26")
_LEAST_SPAN_IN_RADIANS = 1.0  # angles that differ by less may well be a slight texture, in degrees


def make_solid(tables: WorkflowTable, sources: list[FieldSource], grid: Grid, in_metres: bool) -> Solid:
    """`sources` are arranged for the grid, and `in_metres` says that it is known to be in metres."""
    assert tables.medium is not None
    require_2d(grid)
    table = tables.grid or GridTable()
    require_blended(table)
    by_name = {source.name: source for source in sources}
    if "angle" in by_name and by_name["angle"].table.smooth:
        raise InputError(
            "angle cannot be smoothed, since the mean of two angles such as 1 and 179 lies near neither; "
            "leave out smooth, or give a file of angles that are smooth already"
        )

    resample = table.cells is not None
    density = replace(by_name.pop("density"), marks_voids=True).values(grid, resample=resample, sign=Sign.NOT_NEGATIVE)
    if density.shape not in ((), grid.shape):
        raise InputError(f"density has shape {density.shape}, but the grid has {grid.shape} cells in {grid.dims}")
    voids = np.broadcast_to(density == 0, grid.shape)
    values = {}
    for name, source in by_name.items():
        sign = Sign.ANY if name in _SIGNED else Sign.NOT_NEGATIVE
        values[name] = source.ignoring(voids).values(grid, resample=resample, sign=sign)
    stiffness = {name.removeprefix(_STIFFNESS): values[name] for name in values if name.startswith(_STIFFNESS)}
    solid = Solid(
        vp=values.get("vp"),
        vs=values.get("vs"),
        density=density,
        stiffness=stiffness or None,
        angle=values.get("angle"),
        waves=tables.medium.waves,
        grid=grid,
        boundary=tables.boundary,
    )
    _check_units(solid, by_name, in_metres, tables.time.end if tables.time else None)
    return solid


def require_blended(table: GridTable) -> None:
    if "mass" in table.model_fields_set and table.mass != "blended":
        raise InputError(f'the {table.mass} mass is not built for solids, whose mass is "blended"; leave out mass')


def require_si_units(sources: list[FieldSource]) -> None:
    """A stiffness and a density give a speed together, so neither may come from a file in an unexpected unit."""
    for source in sources:
        mismatch = unit_mismatch(source.name, source.table, source.samples.unit if source.samples else "")
        if mismatch:
            raise InputError(mismatch)


def _check_units(solid: Solid, sources: dict[str, FieldSource], in_metres: bool, end: float | None) -> None:
    """Refuse, or warn of, values that seem to be in the wrong unit."""
    grid = solid.grid
    is_solid = solid.fields["density"] > 0
    for name in ("vp", "vs"):
        if name in solid.fields:
            speed = solid.fields[name]
            filled = np.where(is_solid, speed, np.median(speed[is_solid]))
            check_velocity(sources[name], Volume.of(filled), grid, in_metres, end)
    fastest = float(solid._fastest.max())
    if "c11" in solid.fields and end is not None and fastest * end < min(grid.spacing) / 2:
        warnings.warn(
            f"the stiffness and the density give speeds of at most {fastest:.3g}, so no wave crosses a cell by the end "
            "of the run. In SI units the stiffness is in Pa, such as 204.6e9, and not in GPa",
            AccuracyWarning,
            stacklevel=2,
        )
    if "angle" in sources:
        _warn_of_radians(sources["angle"], solid.fields["angle"][is_solid])


def _warn_of_radians(source: FieldSource, angles: Floats) -> None:
    if source.samples is None or is_stated(source.samples.unit):
        return
    is_as_stored = source.table.scale is None and source.table.labels is None
    if is_as_stored and np.abs(angles).max() <= 2 * math.pi and np.ptp(angles) >= _LEAST_SPAN_IN_RADIANS:
        warnings.warn(
            f"angle is in degrees, but runs only from {angles.min():.3g} to {angles.max():.3g}, as if in radians. "
            f"If it is, set scale = {math.degrees(1):.10g}; scale = 1 says that these are degrees",
            AccuracyWarning,
            stacklevel=2,
        )
