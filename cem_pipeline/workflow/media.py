"""From the [grid], [medium] and [boundary] tables to a medium."""

import itertools
import math
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.readers.common import FileField
from cem_pipeline.inputs.readers.coordinates import AXIS_NAMES
from cem_pipeline.model import checks
from cem_pipeline.model.finer import finer_medium
from cem_pipeline.model.grid import Grid, check_dims
from cem_pipeline.model.medium import Medium, medium_with
from cem_pipeline.model.solid import Solid, solid_with
from cem_pipeline.model.units import metres
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.support.progress import log
from cem_pipeline.workflow.field_schema import FieldTable
from cem_pipeline.workflow.fields import FieldSource, Sign, open_field
from cem_pipeline.workflow.generated import warn_of_different_images
from cem_pipeline.workflow.schema import GridTable, WorkflowTable
from cem_pipeline.workflow.solids import make_solid, require_blended, require_si_units
from cem_pipeline.workflow.table import ALL_AXES, for_each_axis
from cem_pipeline.workflow.velocities import check_velocity

_DEFAULT_DIMS = ("y", "x")
_LARGEST_SHIFT = 0.51  # in cells; one file may give the corners of its cells, and another their centres
_SAME_UNIT = 2.0  # extents within this factor are taken to be in one unit
_EXTENT_TOLERANCE = 1e-4  # relative; files round their coordinates


def make_medium(tables: WorkflowTable, folder: Path) -> Medium:
    if tables.medium is None:
        raise InputError("the workflow needs a [medium]")
    table = tables.grid or GridTable()
    sources = [open_field(name, field, folder) for name, field in tables.medium.field_tables.items()]
    if tables.medium.stiffness:
        require_si_units(sources)
    dims = check_dims(table.dims or _stated_dims(table, sources))
    named = _named_axes(table)
    if table.dims is None and named - set(dims):
        raise InputError(
            f"[grid] names the axes {', '.join(sorted(named))}, but dims is {list(dims)} unless given; "
            "set dims to the axes in the order of your arrays"
        )
    sources = [source.arranged(dims) for source in _with_pictures_overlaid(sources)]
    grid = _make_grid(table, dims, sources)
    from_files = table.extent is None and table.spacing is None
    in_metres = from_files and any(source.samples and source.samples.length_unit for source in sources)
    make = make_solid if tables.medium.is_solid else _make_fluid
    medium = finer_medium(make(tables, sources, grid, in_metres), table.refine)
    warn_of_different_images(source.table for source in sources)
    object.__setattr__(medium, "_length_unit", "m" if in_metres else None)
    object.__setattr__(medium, "_other_unit", None if from_files else _other_unit(sources, grid))
    return medium


def _with_pictures_overlaid(sources: list[FieldSource]) -> list[FieldSource]:
    """Drop the size and the place that a TIFF or a PNG states, if a file of another kind states its own."""
    files = {source.name: source.samples for source in sources if source.samples is not None}
    pictures = {name for name, samples in files.items() if samples.is_image and samples.dims is None}
    if not any(samples.spacing for name, samples in files.items() if name not in pictures):
        return sources
    overlaid = {name: replace(files[name], spacing={}, origin={}, length_units={}) for name in pictures}
    return [replace(source, samples=overlaid.get(source.name, source.samples)) for source in sources]


def _other_unit(sources: list[FieldSource], grid: Grid) -> str | None:
    """Return a file's unit of length, if it is not the metre and [grid] does not give the file's size in metres."""
    for samples in (source.samples for source in sources):
        if samples and samples.spacing and metres(samples.length_unit) not in (None, 1):
            ratio = max(grid.extent) / max(_stated_extent(samples))
            if not 1 / _SAME_UNIT < ratio < _SAME_UNIT:
                return samples.length_unit
    return None


def _make_fluid(tables: WorkflowTable, sources: list[FieldSource], grid: Grid, in_metres: bool) -> Medium:
    table = tables.grid or GridTable()
    resample = table.cells is not None
    values = {source.name: source.volume(grid, resample=resample, sign=Sign.POSITIVE) for source in sources}
    if "velocity" in values:
        end = tables.time.end if tables.time else None
        check_velocity(sources[0], values["velocity"], grid, in_metres, end)
    make = Medium if "kappa" in values else Medium.from_velocity
    return make(**values, grid=grid, boundary=tables.boundary, mass=table.mass)


def restate_medium(tables: WorkflowTable, stored: Medium) -> Medium:
    """Return a store's medium, with the grid and boundaries that a workflow without a [medium] states."""
    table = tables.grid or GridTable()
    own = stored.grid
    if table.refine > 1:
        raise InputError("refine needs a [medium]; for a store's own medium, leave out [grid] or give its final cells")
    spacing = for_each_axis(table.spacing)
    if not spacing:
        spacing = None if table.extent else dict(zip(own.dims, own.spacing, strict=True))
    grid = Grid(
        table.cells or dict(zip(own.dims, own.shape, strict=True)),
        extent=for_each_axis(table.extent),
        spacing=spacing,
        origin=table.origin or dict(zip(own.dims, own.origin, strict=True)),
        dims=table.dims or own.dims,
    )
    if (grid.dims, grid.shape) != (own.dims, own.shape):
        raise InputError(f"[grid] has {grid.shape} cells in {grid.dims}, but the store has {own.shape} in {own.dims}")
    boundary = stored.boundary if tables.boundary is None else tables.boundary
    if isinstance(stored, Solid):
        require_blended(table)
        return solid_with(stored.fields, grid, boundary)
    mass = table.mass if "mass" in table.model_fields_set else stored.mass
    return medium_with(stored._coefficients, grid, boundary, mass)


def _named_axes(table: GridTable) -> set[str]:
    """Return the axes that [grid] names in its extent or spacing, or else in its cells."""
    named = set(table.extent or table.spacing or ()) - {ALL_AXES}
    return named or set(table.cells or ())


def _stated_dims(table: GridTable, sources: list[FieldSource]) -> tuple[str, ...]:
    """Return the axes that a file or its table names, or else the default ones."""
    named = _named_axes(table)
    for source in sources:
        if source.samples is None:
            continue
        axes = _spanned_axes(source.table, source.samples, named)
        if axes and (not named or named == set(axes)):
            return tuple(sorted(axes, reverse=True)) if set(axes) <= set("xyz") else tuple(axes)
    return _DEFAULT_DIMS


def _spanned_axes(table: FieldTable, samples: FileField, named: set[str]) -> list[str]:
    """Return the axes of a file that the grid should have, given those that [grid] has `named`."""
    counts = dict(zip(table.dims or samples.dims or (), samples.values.shape, strict=False))
    axes = [axis for axis, count in counts.items() if count > 1 or axis in named]
    cut = {axis for axis, (start, stop) in table.window.items() if stop - start == 1}
    # Unless [grid] says otherwise, a direction in space keeps its one cell, and only an axis such as a batch's goes.
    kept = named or set(AXIS_NAMES)
    if len(axes) <= 3 and not kept.intersection(axes):  # names such as i, j and k do not tell which is which
        return axes
    return [axis for axis in axes if axis not in cut or axis in kept]


def _make_grid(table: GridTable, dims: tuple[str, ...], sources: list[FieldSource]) -> Grid:
    files = {source.name: source.samples for source in sources if source.samples is not None}
    cells = _cells(table, dims, files)
    if table.origin is None:
        _require_aligned(list(files.values()), dims)
    if table.extent is None and table.spacing is None:
        return _grid_from_files(table, dims, cells, list(files.values()))

    extent = for_each_axis(table.extent)
    spacing = for_each_axis(table.spacing)
    grid = Grid(cells, extent=extent, spacing=spacing, origin=table.origin, dims=dims)
    if table.spacing is not None and files and not any(_fills(samples, grid) for samples in files.values()):
        warnings.warn(
            f"cells resamples the medium's files, and spacing is the size of the new cells, so the medium spans "
            f"{_spans(grid)}. To keep its size, give extent in place of spacing, or refine in place of cells",
            AccuracyWarning,
            stacklevel=2,
        )
    return grid


def _cells(table: GridTable, dims: tuple[str, ...], files: dict[str, FileField]) -> dict[str, int]:
    """Return the number of cells along each axis, from [grid] or else from the shape of the files."""
    shapes = {name: samples.values.shape for name, samples in files.items()}
    if table.cells is None and not shapes:
        raise InputError("[grid] needs cells, because no file gives the medium a shape")
    if table.cells is None and len(set(shapes.values())) > 1:
        found = " and ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise InputError(f"{found}; correct one of them, or resample both with cells in [grid]")
    cells = table.cells or dict(zip(dims, next(iter(shapes.values())), strict=True))
    checks.by_axis("cells", cells, dims)
    return cells


def _require_aligned(files: list[FileField], dims: tuple[str, ...]) -> None:
    for first, second in itertools.combinations(files, 2):
        for i in set(first.origin) & set(second.origin):
            shift = abs(first.origin[i] - second.origin[i])
            if shift > _LARGEST_SHIFT * max(first.spacing[i], second.spacing[i]):
                raise InputError(
                    f"the medium's files start at {dims[i]} = {first.origin[i]:.12g} and {second.origin[i]:.12g}; "
                    "align them with window, or lay them over each other with origin in [grid]"
                )


def _grid_from_files(table: GridTable, dims: tuple[str, ...], cells: dict[str, int], files: list[FileField]) -> Grid:
    """Return the grid with the extent that the files state."""
    with_spacing = [samples for samples in files if len(samples.spacing) == len(dims)]
    if not with_spacing:
        unknown = [samples.length_unit for samples in files if not metres(samples.length_unit)]
        cause = f"{unknown[0]!r} is no known unit of length" if unknown else "no file states its spacing reliably"
        if unknown and unknown[0].lower().startswith("degree"):
            cause += ". The file's coordinates seem to be longitudes and latitudes, which are not projected here"
        raise InputError(f"[grid] needs extent or spacing, because {cause}")
    extent = _stated_extent(with_spacing[0])
    for other in map(_stated_extent, with_spacing[1:]):
        if not all(math.isclose(a, b, rel_tol=_EXTENT_TOLERANCE) for a, b in zip(extent, other, strict=True)):
            raise InputError(f"the medium's files cover different extents, {extent} and {other}; set extent in [grid]")
    origin = table.origin or {dims[i]: corner for i, corner in with_spacing[0].origin.items()}
    grid = Grid(cells, extent=dict(zip(dims, extent, strict=True)), origin=origin, dims=dims)
    log.info("Grid, with the size that the medium's file states: %s", _spans(grid))
    return grid


def _stated_extent(samples: FileField) -> list[float]:
    """Return a file's length along each axis, with zero where it states no spacing."""
    return [samples.spacing.get(i, 0.0) * count for i, count in enumerate(samples.values.shape)]


def _fills(samples: FileField, grid: Grid) -> bool:
    """Return whether a file has the grid's cells, or states the grid's extent."""
    if samples.values.shape == grid.shape:
        return True
    return np.allclose(_stated_extent(samples), grid.extent, rtol=_EXTENT_TOLERANCE, atol=0)


def _spans(grid: Grid) -> str:
    spans = []
    for axis in grid.dims:
        faces = grid.faces(axis)
        spans.append(f"{axis} from {faces[0]:.10g} to {faces[-1]:.10g}")
    return ", ".join(spans)
