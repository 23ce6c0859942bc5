"""Boxes and balls that are drawn into a field."""

import numpy as np

from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.workflow.schema import RegionTable


def draw_regions(name: str, values: Floats, regions: list[RegionTable], grid: Grid) -> Floats:
    """Each gives its value to the cells whose centres it holds, over any earlier one."""
    if regions and values.shape not in ((), grid.shape):
        raise InputError(f"{name} has shape {values.shape}, but regions need the grid's {grid.shape} cells")
    centres = np.ix_(*map(grid.centres, grid.dims))
    for number, region in enumerate(regions):
        label, inside = f"{name}.regions[{number}]", np.ones(grid.shape, bool)
        if region.at is not None and region.radius is not None:
            middle = checks.by_axis(f"{label}.at", region.at, grid.dims)
            inside &= sum((along - at) ** 2 for along, at in zip(centres, middle, strict=True)) <= region.radius**2
        for corner, sign in ((region.min, 1), (region.max, -1)):
            bounds = checks.by_axis(label, corner, grid.dims, default=-sign * np.inf) if corner else []
            for along, bound in zip(centres, bounds, strict=False):
                inside &= sign * (along - bound) >= 0
        if not inside.any():
            raise InputError(f"{label} holds no cell's centre: it is outside the domain, or smaller than a cell")
        values = np.where(inside, region.value, values)
    return values
