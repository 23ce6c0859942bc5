"""Boxes and balls that are drawn into a field."""

import numpy as np

from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.volume import Volume
from cem_pipeline.support.arrays import Floats, Mask, Window
from cem_pipeline.support.errors import InputError
from cem_pipeline.workflow.field_schema import RegionTable


def draw_regions(name: str, values: Volume, regions: list[RegionTable], grid: Grid) -> Volume:
    """Give each region's value to the cells whose centres it holds. Later regions cover earlier ones."""
    if not regions:
        return values
    if values.shape not in ((), grid.shape):
        raise InputError(f"{name} has shape {values.shape}, but regions need the grid's {grid.shape} cells")
    background = values if values.shape else Volume.of(np.broadcast_to(values.whole(), grid.shape))
    labelled = {f"{name}.regions[{number}]": region for number, region in enumerate(regions)}
    for label, region in labelled.items():
        if not any(_cells_inside(label, region, grid, slab).any() for slab in background.slabs()):
            raise InputError(f"{label} holds no cell's centre: it is outside the domain, or smaller than a cell")

    def read(window: Window) -> Floats:
        drawn = background.read(window)
        for label, region in labelled.items():
            drawn = np.where(_cells_inside(label, region, grid, window), region.value, drawn)
        return drawn

    return Volume(grid.shape, read)


def _cells_inside(label: str, region: RegionTable, grid: Grid, window: Window) -> Mask:
    centres = np.ix_(*(grid.centres(axis)[cells] for axis, cells in zip(grid.dims, window, strict=True)))
    inside = np.ones([along.size for along in centres], bool)
    if region.at is not None and region.radius is not None:
        middle = checks.by_axis(f"{label}.at", region.at, grid.dims)
        squared_distance = sum((along - at) ** 2 for along, at in zip(centres, middle, strict=True))
        inside &= squared_distance <= region.radius**2
    if region.min:
        lows = checks.by_axis(label, region.min, grid.dims, default=-np.inf)
        for along, low in zip(centres, lows, strict=True):
            inside &= along >= low
    if region.max:
        highs = checks.by_axis(label, region.max, grid.dims, default=np.inf)
        for along, high in zip(centres, highs, strict=True):
            inside &= along <= high
    return inside
