"""From the [grid], [medium] and [boundary] tables to a medium."""

import itertools
import math
import warnings
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.readers.common import FileField
from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid, check_dims
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.units import metres
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.support.progress import log
from cem_pipeline.workflow.fields import FieldSource, open_field
from cem_pipeline.workflow.schema import ALL_AXES, GridTable, WorkflowTable, for_each_axis
from cem_pipeline.workflow.velocities import check_velocity

_DEFAULT_DIMS = ("y", "x")


def make_medium(tables: WorkflowTable, folder: Path) -> Medium:
    if tables.medium is None:
        raise InputError("the workflow needs a [medium]")
    table = tables.grid or GridTable()
    sources = [open_field(name, field, folder) for name, field in tables.medium if field is not None]
    dims = check_dims(table.dims or _stated_dims(table, sources))
    if table.dims is None and (named := _named_axes(table)) - set(dims):
        raise InputError(
            f"[grid] names the axes {', '.join(sorted(named))}, but dims is {list(dims)} unless given; "
            "set dims to the axes in the order of your arrays"
        )
    sources = [source.arranged(dims) for source in sources]
    grid = _make_grid(table, dims, sources)
    values = {source.name: source.values(grid, resample=table.cells is not None, positive=True) for source in sources}
    from_files = table.extent is None and table.spacing is None
    in_metres = from_files and any(source.samples and source.samples.length_unit for source in sources)
    if "velocity" in values:
        check_velocity(sources[0], values["velocity"], grid, in_metres, tables.time.end if tables.time else None)
    make = Medium if "kappa" in values else Medium.from_velocity
    medium = make(**values, grid=grid, boundary=tables.boundary, mass=table.mass)
    object.__setattr__(medium, "_length_unit", "m" if in_metres else None)
    return medium


def restate_medium(tables: WorkflowTable, stored: Medium) -> Medium:
    """A store's medium, under what a workflow without a [medium] says of its grid and sides."""
    table, own = tables.grid or GridTable(), stored.grid
    grid = Grid(
        table.cells or dict(zip(own.dims, own.shape, strict=True)),
        extent=for_each_axis(table.extent),
        spacing=for_each_axis(table.spacing)
        or (None if table.extent else dict(zip(own.dims, own.spacing, strict=True))),
        origin=table.origin or dict(zip(own.dims, own.origin, strict=True)),
        dims=table.dims or own.dims,
    )
    if (grid.dims, grid.shape) != (own.dims, own.shape):
        raise InputError(f"[grid] has {grid.shape} cells in {grid.dims}, but the store has {own.shape} in {own.dims}")
    mass = table.mass if "mass" in table.model_fields_set else stored.mass
    boundary = stored.boundary if tables.boundary is None else tables.boundary
    return Medium(stored.kappa, stored.rho, grid=grid, boundary=boundary, mass=mass)


def _named_axes(table: GridTable) -> set[str]:
    return (set(table.extent or table.spacing or ()) - {ALL_AXES}) or set(table.cells or ())


def _stated_dims(table: GridTable, sources: list[FieldSource]) -> tuple[str, ...]:
    """The axes that a file or its table names, if they are not those of the default."""
    named = _named_axes(table)
    for source in sources:
        if source.samples is None:
            continue
        shape, names = source.samples.values.shape, source.table.dims or source.samples.dims or ()
        axes = [axis for axis, count in zip(names, shape, strict=False) if count > 1 or axis in named]
        if axes and (not named or named == set(axes)):
            return tuple(sorted(axes, reverse=True)) if set(axes) <= set("xyz") else tuple(axes)
    return _DEFAULT_DIMS


def _make_grid(table: GridTable, dims: tuple[str, ...], sources: list[FieldSource]) -> Grid:
    files = {source.name: source.samples for source in sources if source.samples is not None}
    shapes = {name: samples.values.shape for name, samples in files.items()}
    if table.cells is None and not shapes:
        raise InputError("[grid] needs cells, because no file gives the medium a shape")
    if table.cells is None and len(set(shapes.values())) > 1:
        found = " and ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise InputError(f"{found}; correct one of them, or resample both with cells in [grid]")
    cells = table.cells or dict(zip(dims, next(iter(shapes.values())), strict=True))
    checks.by_axis("cells", cells, dims)
    for first, last in itertools.combinations(files.values(), 2) if table.origin is None else ():
        shared = set(first.origin) & set(last.origin)
        for i in (
            i for i in shared if abs(first.origin[i] - last.origin[i]) > 0.51 * max(first.spacing[i], last.spacing[i])
        ):
            raise InputError(
                f"the medium's files start at {dims[i]} = {first.origin[i]:.12g} and {last.origin[i]:.12g}; "
                "align them with window, or lay them over each other with origin in [grid]"
            )
    if table.extent is not None or table.spacing is not None:
        grid = Grid(
            cells,
            extent=for_each_axis(table.extent),
            spacing=for_each_axis(table.spacing),
            origin=table.origin,
            dims=dims,
        )
        if table.spacing is not None and files and not any(_fills(samples, grid) for samples in files.values()):
            warnings.warn(
                f"cells resamples the medium's files, and spacing is the size of the new cells, so the medium spans "
                f"{_spans(grid)}. To refine a medium and keep its size, give extent in place of spacing",
                AccuracyWarning,
                stacklevel=2,
            )
        return grid

    stating = [samples for samples in files.values() if len(samples.spacing) == len(dims)]
    if not stating:
        unknown = [samples.length_unit for samples in files.values() if not metres(samples.length_unit)]
        cause = f"{unknown[0]!r} is no known unit of length" if unknown else "no file states its spacing reliably"
        raise InputError(f"[grid] needs extent or spacing, because {cause}")
    extents = [[s.spacing[i] * s.values.shape[i] for i in range(len(dims))] for s in stating]
    if not all(math.isclose(a, b, rel_tol=1e-4) for a, b in zip(extents[0], extents[-1], strict=True)):
        raise InputError(
            f"the medium's files cover different extents, {extents[0]} and {extents[-1]}; set extent in [grid]"
        )
    origin = table.origin or {dims[i]: corner for i, corner in stating[0].origin.items()}
    grid = Grid(cells, extent=dict(zip(dims, extents[0], strict=True)), origin=origin, dims=dims)
    log.info("Grid, as the medium's file states it: %s", _spans(grid))
    return grid


def _fills(samples: FileField, grid: Grid) -> bool:
    """Whether a file has the grid's cells, or states its extent."""
    stated = [samples.spacing.get(i, 0.0) * count for i, count in enumerate(samples.values.shape)]
    return samples.values.shape == grid.shape or np.allclose(stated, grid.extent, rtol=1e-4, atol=0)


def _spans(grid: Grid) -> str:
    return ", ".join("{} from {:.10g} to {:.10g}".format(axis, *grid.faces(axis)[[0, -1]]) for axis in grid.dims)
