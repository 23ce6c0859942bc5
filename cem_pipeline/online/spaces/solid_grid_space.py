"""The fine grid of a solid."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import sparse

from cem_pipeline.linalg.sparse_factor import factor_fill
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.positions import Footprint
from cem_pipeline.online.spaces.grid_space import footprint_rows
from cem_pipeline.online.spaces.solid_outlines import SolidGridOutline
from cem_pipeline.online.spaces.solid_space import SolidMatrices, SolidSpace
from cem_pipeline.online.spaces.space import Projection
from cem_pipeline.physics.elastic.solid_grid import SolidGrid
from cem_pipeline.support.arrays import Floats, Sparse


class SolidGridSpace(SolidSpace):
    scheme = "fine"

    def __init__(self, domain: Domain) -> None:
        self._outline = SolidGridOutline("fine", domain)
        super().__init__(domain, self._outline.dimension)

    @cached_property
    def grid(self) -> SolidGrid:
        return SolidGrid(self.domain)

    @cached_property
    def matrices(self) -> SolidMatrices:
        grid = self.grid
        mass = grid.cells.mass()
        stiffness = grid.cells.stiffness() + grid.sigma**2 * mass
        return SolidMatrices(grid.summed(mass), grid.summed(2 * grid.sigma * mass), grid.summed(stiffness))

    def outline(self) -> SolidGridOutline:
        return self._outline

    def recipe(self) -> Callable[[], Self]:
        return partial(type(self), Domain(self.domain.medium, self.domain.padding))

    def on_fine_grid(self) -> Self:
        return self

    def project(self, sources: Sequence[Sequence[Footprint]]) -> Projection:
        loads = np.zeros((*self.grid.shape, len(sources)))
        for column, footprints in enumerate(sources):
            for footprint in footprints:
                loads[..., column][footprint.window] += footprint.values
        return Projection(loads.reshape(math.prod(self.grid.shape), len(sources))[self.grid.moving])

    def probe(self, receivers: Sequence[Footprint]) -> Sparse:
        return footprint_rows(receivers, self.grid.shape)[:, self.grid.moving]

    def on_nodes(self, coefficients: Floats) -> Floats:
        return self.grid.on_all_nodes(coefficients)

    def functions(self) -> Sparse:
        return sparse.eye_array(self.dimension, format="csr")

    def factor_entries(self) -> float:
        return self.dimension * len(self.state_names) * factor_fill(self.dimension, 2)

    def energy(self, velocity: Floats, displacement: Floats) -> Floats:
        mass, stiffness = self._without_pads
        return np.asarray(np.sum(velocity * (mass @ velocity) + displacement * (stiffness @ displacement), axis=0) / 2)

    @cached_property
    def _without_pads(self) -> tuple[Sparse, Sparse]:
        grid = self.grid
        is_inside = self.domain.is_inside(self.domain.everywhere)[..., None, None]
        return grid.summed(is_inside * grid.cells.mass()), grid.summed(is_inside * grid.cells.stiffness())
