"""Boxes and balls that are drawn into a field."""

import numpy as np

from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid
from cem_pipeline.support.arrays import Floats, Mask
from cem_pipeline.support.errors import InputError
from cem_pipeline.workflow.schema import RegionTable


def draw_regions(name: str, values: Floats, regions: list[RegionTable], grid: Grid) -> Floats:
    """Give each region's value to the cells whose centres it holds. Later regions cover earlier ones."""
    if regions and values.shape not in ((), grid.shape):
        raise InputError(f"{name} has shape {values.shape}, but regions need the grid's {grid.shape} cells")
    for number, region in enumerate(regions):
        label = f"{name}.regions[{number}]"
        inside = _cells_inside(label, region, grid)
        if not inside.any():
            raise InputError(f"{label} holds no cell's centre: it is outside the domain, or smaller than a cell")
        values = np.where(inside, region.value, values)
    return values


def _cells_inside(label: str, region: RegionTable, grid: Grid) -> Mask:
    centres = np.ix_(*map(grid.centres, grid.dims))
    inside = np.ones(grid.shape, bool)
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
