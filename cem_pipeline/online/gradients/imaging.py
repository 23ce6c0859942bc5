"""What the two ways of correlating share, and the way of the fine grid: cell by cell."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, cast

import numpy as np

from cem_pipeline.online.integrators.implicit.adjoint import Waves
from cem_pipeline.online.outputs.correlations import Correlate, Total
from cem_pipeline.online.spaces.grid_space import GridSpace
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.online.survey.product import Tasks
from cem_pipeline.physics.acoustic.derivatives import flow_products
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.fingerprint import fingerprint
from cem_pipeline.support.rates import NO_WORK, Work

_ENTRIES_AT_ONCE = 2**22


class Imaging(ABC):
    """How a space correlates its waves, and how it takes the total to the cells. The client has it."""

    widest_block: ClassVar[int]
    adjoint_bytes: ClassVar[int]  # for each unknown, step and shot
    sum_bytes: ClassVar[int]  # for each unknown
    cell_work: ClassVar[Work]

    correlate: Correlate  # it travels to the workers
    stamp: str  # a saved total holds only for the same

    @abstractmethod
    def __init__(self, space: Any, plan: Any) -> None: ...

    @abstractmethod
    def on_cells(self, total: Total, tasks: Tasks) -> Floats:
        """The correlations as (kind, *cells) with the pads: of the fluxes, and then of the states."""


class CellImaging(Imaging):
    widest_block = 4
    adjoint_bytes = 4
    sum_bytes = 0
    cell_work = NO_WORK

    def __init__(self, space: GridSpace, plan: object) -> None:
        self.correlate = _correlate_cells
        self.stamp = fingerprint(np.empty(0), None)  # as for a basis, without own modes or a pattern
        self._shape = space.domain.shape

    def on_cells(self, total: Total, tasks: Tasks) -> Floats:
        return total.values.reshape(-1, *self._shape)


def _correlate_cells(space: Space, waves: Waves) -> tuple[Floats, Floats]:
    grid = cast(GridSpace, space)
    kinds = len(waves.scales)
    adjoint = waves.adjoint.reshape(grid.dimension, -1)
    columns = adjoint.shape[1]
    total = np.zeros((kinds, grid.dimension))
    pressure = np.empty_like(adjoint)
    rows_at_once = max(1, _ENTRIES_AT_ONCE // columns)
    for start in range(0, grid.dimension, rows_at_once):
        rows = slice(start, start + rows_at_once)
        forward = waves.forward(rows).reshape(-1, kinds, columns)
        total[1:, rows] = np.einsum("cks,cs->kc", forward[:, 1:], adjoint[rows], dtype=float)
        pressure[rows] = forward[:, 0]
    columns_at_once = max(1, _ENTRIES_AT_ONCE // grid.dimension)
    for start in range(0, columns, columns_at_once):
        some = slice(start, start + columns_at_once)
        flows = [grid.velocity_field(grid.system.flux(wave[:, some].astype(float))) for wave in (pressure, adjoint)]
        total[0] += flow_products(grid.faces, grid.domain.medium.mass, *flows)
    return total, waves.scales
