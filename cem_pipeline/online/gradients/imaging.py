"""What the two ways of correlating share, and the way of the fine grid: cell by cell."""

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any, ClassVar, cast

import numpy as np

from cem_pipeline.online.integrators.implicit.adjoint import Waves
from cem_pipeline.online.outputs.correlations import Correlate, Total
from cem_pipeline.online.spaces.grid_space import GridSpace
from cem_pipeline.online.spaces.solid_grid_space import SolidGridSpace
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.online.survey.product import Tasks
from cem_pipeline.physics.acoustic.derivatives import Kinds, flow_products
from cem_pipeline.physics.elastic.cells import CORNERS
from cem_pipeline.physics.elastic.solid_derivatives import SolidKinds, corner_products
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.rates import NO_WORK, Work

_ENTRIES_AT_ONCE = 2**22
_FEWEST_COLUMNS = 64  # that a solid's cell counts as, for its matrices


class Imaging(ABC):
    """How a space correlates its waves, and how it takes the total to the cells. The client has it."""

    widest_block: ClassVar[int]
    adjoint_bytes: ClassVar[int]  # for each unknown, step and shot
    sum_bytes: ClassVar[int]  # for each unknown
    cell_work: ClassVar[Work]

    correlate: Correlate  # it travels to the workers
    stamp: str  # a saved total holds only for the same

    @abstractmethod
    def __init__(self, space: Any, plan: Any, kinds: Any) -> None: ...

    @abstractmethod
    def on_cells(self, total: Total, tasks: Tasks) -> Floats:
        """On the padded grid: a fluid's correlations of the flows and of the pressures, or a solid's derivatives."""


class CellImaging(Imaging):
    widest_block = 4
    adjoint_bytes = 4
    sum_bytes = 0
    cell_work = NO_WORK

    def __init__(self, space: GridSpace, plan: object, kinds: Kinds) -> None:
        self.correlate = partial(_correlate_cells, kinds)
        self.stamp = "cells"
        self._shape = space.domain.shape

    def on_cells(self, total: Total, tasks: Tasks) -> Floats:
        return np.reshape(total.values, (-1, *self._shape))


class SolidCellImaging(CellImaging):
    def __init__(self, space: SolidGridSpace, plan: object, kinds: SolidKinds) -> None:
        self.correlate = partial(_correlate_corners, kinds)
        self.stamp = "corners"
        self._shape = space.domain.shape


def _correlate_cells(kinds: Kinds, space: Space, waves: Waves) -> tuple[list[Floats], Floats]:
    grid = cast(GridSpace, space)
    mix = kinds.mix(grid.domain, tuple(slice(0, cells) for cells in grid.domain.shape))
    adjoint = waves.adjoint.reshape(grid.dimension, -1)
    columns = adjoint.shape[1]
    of_flows, of_pressures = np.zeros((2, grid.dimension))
    forward = np.empty_like(adjoint)
    for kind, (of_pressure, of_flow) in enumerate(zip(*mix, strict=True)):
        for rows in _slices(grid.dimension, _ENTRIES_AT_ONCE // columns):
            forward[rows] = waves.forward(rows, slice(kind, kind + 1)).reshape(-1, columns)
        scale = waves.scales[kind]
        of_pressures += scale * of_pressure * np.einsum("cs,cs->c", forward, adjoint, dtype=float)
        for some in _slices(columns, _ENTRIES_AT_ONCE // grid.dimension) if of_flow.any() else ():
            flows = [grid.velocity_field(grid.system.flux(wave[:, some].astype(float))) for wave in (forward, adjoint)]
            of_flows += scale * np.sum(of_flow * flow_products(grid.faces, grid.domain.medium.mass, *flows), axis=1)
    return [of_flows, of_pressures], np.ones(2)


def _correlate_corners(kinds: SolidKinds, space: Space, waves: Waves) -> tuple[list[Floats], Floats]:
    grid = cast(SolidGridSpace, space).grid
    rows, width = grid.domain.shape
    per_row = math.prod(grid.shape[1:])
    columns = math.prod(waves.adjoint.shape[1:])
    slabs = []
    for slab in _slices(rows, _ENTRIES_AT_ONCE // (len(CORNERS) * per_row * max(columns, _FEWEST_COLUMNS))):
        stop = min(slab.stop, rows)
        mix = kinds.mix(grid.domain, (slice(slab.start, stop), slice(0, width)))
        unknowns = slice(*np.searchsorted(grid.moving, [slab.start * per_row, (stop + 1) * per_row]))
        places = grid.moving[unknowns] - slab.start * per_row
        motions = np.zeros(((stop + 1 - slab.start) * per_row, 1 + mix.kinds, *waves.adjoint.shape[1:]), np.float32)
        motions[places, 0] = waves.adjoint[unknowns]
        if len(places):
            motions[places, 1:] = waves.forward(unknowns, slice(mix.kinds))
        adjoint, *forward = np.moveaxis(motions.reshape(-1, *grid.shape[1:], 1 + mix.kinds, columns), -2, 0).astype(
            float
        )
        products = [scale * corner_products(each, adjoint) for scale, each in zip(waves.scales, forward, strict=False)]
        slabs.append(mix.derivatives(np.array(products)))
    derivatives = np.concatenate(slabs, axis=1)
    return list(derivatives), np.ones(len(derivatives))


def _slices(count: int, size: int) -> list[slice]:
    return [slice(start, start + max(size, 1)) for start in range(0, count, max(size, 1))]
