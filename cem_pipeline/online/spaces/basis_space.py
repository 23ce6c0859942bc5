"""The multiscale spaces. Both take the velocity in the span of Ψ, and they differ in the pressure space X."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from cem_pipeline.model.positions import Footprint
from cem_pipeline.online.integrators.modal.normal_modes import NormalModes, diagonalise
from cem_pipeline.online.spaces import basis_matrices, exact_matrices, reconstruction
from cem_pipeline.online.spaces.acoustic_space import AcousticSpace, ExactVelocity
from cem_pipeline.online.spaces.element_loads import loads_by_element
from cem_pipeline.online.spaces.exact_matrices import ExactSystem
from cem_pipeline.online.spaces.fluid_basis import FluidBasis
from cem_pipeline.online.spaces.grid_space import GridSpace
from cem_pipeline.online.spaces.near_source import BasisNearSource
from cem_pipeline.online.spaces.reconstruction import gram_product
from cem_pipeline.online.spaces.space import Projection
from cem_pipeline.online.spaces.stored_space import StoredSpace
from cem_pipeline.physics.acoustic.mixed_system import Matrices
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.store.contents import Contents
from cem_pipeline.support.arrays import Floats, Index, Sparse

_FACTOR_BANDS = 8  # the entries of a sparse factor of the first-order system, over those of one banded matrix


class BasisSpace(StoredSpace[FluidBasis], AcousticSpace):
    least_velocity_mass = 1e-6  # M_v has no units here, and a lone constant has no flow at all

    def __init__(self, store: BasisStore) -> None:
        StoredSpace.__init__(self, FluidBasis(Contents(store)))
        AcousticSpace.__init__(self, self.basis.domain, self.coarse.dimension)
        self.jumps = None if self.coarse.face_modes is None else self.coarse.edges
        self._inside = partial(self._element_pressure, self.basis)

    @staticmethod
    @abstractmethod
    def _element_pressure(basis: FluidBasis, element: Index, z: Floats) -> Floats:
        """X on an element's cells, for columns of z."""

    @staticmethod
    @abstractmethod
    def _assemble(basis: FluidBasis) -> Matrices: ...

    @cached_property
    def system(self) -> ExactSystem:
        return ExactSystem(self.basis, partial(self._assemble, self.basis), self._inside)

    def normal_modes(self) -> NormalModes:
        return diagonalise(self.system.pressure_mass, self.system.stiffness, self.dimension)

    def tiled_law(self, solve_shifted: Callable[[Floats], Floats]) -> "TiledVelocity":
        return TiledVelocity(self, solve_shifted)

    def on_fine_grid(self) -> GridSpace:
        return GridSpace(self.domain)

    def velocity_loads(self, velocity: Floats) -> Floats:
        return reconstruction.velocity_loads(self.basis, self.faces, velocity)

    def pressure_field(self, coefficients: Floats) -> Floats:
        return reconstruction.pressure_field(self.basis, self._inside, coefficients)

    def velocity_field(self, coefficients: Floats) -> Floats:
        return reconstruction.velocity_field(self.basis, self.faces, coefficients)

    def pressure_basis(self) -> Sparse:
        return basis_matrices.pressure_basis(self.basis, self._inside)

    def velocity_basis(self) -> Sparse:
        return basis_matrices.velocity_basis(self.basis, self.faces)

    def factor_entries(self) -> float:
        banded = self.dimension * exact_matrices.band_width(self.coarse)
        return _FACTOR_BANDS * banded + exact_matrices.exact_bytes(self.coarse) / 8


class StandardSpace(BasisSpace):
    """X = P, the modes of the elements: the paper's scheme."""

    scheme = "standard"

    @staticmethod
    def _element_pressure(basis: FluidBasis, element: Index, z: Floats) -> Floats:
        stored = basis.contents.element(element)
        return stored.spectrum.modes @ z[stored.boundary_size :]

    @staticmethod
    def _assemble(basis: FluidBasis) -> Matrices:
        return exact_matrices.standard_matrices(basis)

    def project(self, sources: Sequence[Sequence[Footprint]]) -> Projection:
        total = np.zeros((len(sources), self.dimension))
        for element, rows, loads in loads_by_element(self.coarse, sources):
            total[rows, self.coarse.own_unknowns(element)] = loads @ self.basis.contents.element(element).spectrum.modes
        return Projection(total.T)


class EnrichedSpace(BasisSpace):
    """X = Q, the multipliers of the patch problems."""

    scheme = "enriched"

    @staticmethod
    def _element_pressure(basis: FluidBasis, element: Index, z: Floats) -> Floats:
        return basis.state(element, z)

    @staticmethod
    def _assemble(basis: FluidBasis) -> Matrices:
        return exact_matrices.enriched_matrices(basis)

    def project(self, sources: Sequence[Sequence[Footprint]]) -> Projection:
        return self.project_on_functions(sources)

    def near_source(self, receivers: Sequence[Footprint]) -> BasisNearSource:
        return BasisNearSource(self.basis, receivers)


@dataclass(frozen=True)
class TiledVelocity(ExactVelocity):
    """The flux law without the exact matrices.

    M_v⁻¹R is the identity but for the patches' cut, which tells only in the stiff modes of a crack.
    There (a²M + K)⁻¹, which `solve_shifted` applies, stands in for M_v⁻¹.
    """

    space: BasisSpace
    solve_shifted: Callable[[Floats], Floats]

    def flux(self, integral: Floats) -> Floats:
        return integral + self.solve_shifted(gram_product(self.space.basis, lambda stored: stored.mismatch, integral))

    def outflow(self, flux_loads: Floats) -> Floats:
        return flux_loads

    def _whole_energy(self, pressure: Floats, velocity: Floats) -> Floats:
        potential = pressure * gram_product(self.space.basis, lambda stored: stored.state_gram, pressure)
        kinetic = velocity * gram_product(self.space.basis, lambda stored: stored.flux_gram, velocity)
        return np.asarray((potential.sum(axis=0) + kinetic.sum(axis=0)) / 2)
