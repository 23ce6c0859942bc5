"""The fine grid itself: the reference for every error."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import sparse

from cem_pipeline.linalg.sparse_factor import factor_fill
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.positions import Footprint
from cem_pipeline.online.spaces.acoustic_space import AcousticSpace
from cem_pipeline.online.spaces.outline import GridOutline
from cem_pipeline.online.spaces.space import Projection
from cem_pipeline.physics.acoustic.grid_system import GridSystem
from cem_pipeline.support.arrays import Floats, Index, Sparse


class GridSpace(AcousticSpace):
    scheme = "fine"
    least_velocity_mass = 0.0

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain, math.prod(domain.shape))

    @cached_property
    def system(self) -> GridSystem:
        return GridSystem(self.domain, self.faces)

    def outline(self) -> GridOutline:
        return GridOutline.of(self.domain)

    def recipe(self) -> Callable[[], Self]:
        return partial(type(self), Domain(self.domain.medium, self.domain.padding))

    def on_fine_grid(self) -> "GridSpace":
        return self

    def project(self, sources: Sequence[Sequence[Footprint]]) -> Projection:
        loads = np.zeros((*self.domain.shape, len(sources)))
        for column, footprints in enumerate(sources):
            for footprint in footprints:
                loads[..., column][footprint.window] += footprint.values
        return Projection(loads.reshape(self.dimension, len(sources)))

    def probe(self, receivers: Sequence[Footprint]) -> Sparse:
        return footprint_rows(receivers, self.domain.shape)

    def velocity_loads(self, velocity: Floats) -> Floats:
        return (self.system.mass_on_all_faces @ velocity)[self.system.open_faces]

    def pressure_field(self, coefficients: Floats) -> Floats:
        return coefficients.T.reshape(-1, *self.domain.shape)

    def velocity_field(self, coefficients: Floats) -> Floats:
        velocity = np.zeros((self.faces.size, coefficients.shape[1]))
        velocity[self.system.open_faces] = coefficients
        return velocity

    def pressure_basis(self) -> Sparse:
        return sparse.eye_array(self.dimension, format="csr")

    def velocity_basis(self) -> Sparse:
        return sparse.eye_array(self.system.velocity_dimension, format="csr")

    def factor_entries(self) -> float:
        size = self.dimension + self.faces.size
        return size * factor_fill(size, len(self.domain.shape))


def footprint_rows(footprints: Sequence[Footprint], shape: Index) -> Sparse:
    """A row for each footprint, over the values of an array of that shape in C order."""
    size = math.prod(shape)
    if not footprints:
        return sparse.csr_array((0, size))
    numbers = np.arange(size).reshape(shape)
    places = np.concatenate([numbers[footprint.window].ravel() for footprint in footprints])
    weights = np.concatenate([footprint.values.ravel() for footprint in footprints])
    starts = np.cumsum([0, *(footprint.values.size for footprint in footprints)])
    return sparse.csr_array((weights, places, starts), shape=(len(footprints), size))
