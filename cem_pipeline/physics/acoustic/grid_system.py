"""The matrices of the fine grid, with a PML in its pads."""

from functools import cached_property

import numpy as np
from scipy import sparse

from cem_pipeline.linalg.lanczos import highest_frequency
from cem_pipeline.linalg.tridiagonal import Tridiagonal
from cem_pipeline.model.domain import Domain
from cem_pipeline.physics.acoustic.faces import CELL_MASS, FaceSpace
from cem_pipeline.physics.acoustic.mixed_system import Derivative, Matrices, MixedSystem, PressurePart, damped, undamped
from cem_pipeline.support.arrays import Floats, Ints, Sparse

_LARGE = 50_000  # cells, from which Lanczos can cost more than the run
_NEARLY = 0.95  # of Gershgorin's bound


class GridSystem(MixedSystem):
    def __init__(self, domain: Domain, faces: FaceSpace) -> None:
        self.domain = domain
        self.faces = faces
        self.dimension = faces.cell_count
        self.open_faces: Ints = faces.unknowns(domain.free)
        self.velocity_dimension = len(self.open_faces)

    @cached_property
    def matrices(self) -> Matrices:
        return Matrices(self.velocity_mass.to_sparse(), self._gradient.copy(), self.pressure_mass.to_sparse())

    @cached_property
    def mass_on_all_faces(self) -> Tridiagonal:
        return self.faces.mass(1 / self.domain.kappa, self.domain.medium.mass)

    @cached_property
    def velocity_mass(self) -> Tridiagonal:
        return self.mass_on_all_faces.restrict(self.open_faces)

    @cached_property
    def pressure_mass(self) -> Tridiagonal:
        return Tridiagonal(self.faces.cell_volume * self.domain.rho.ravel(), np.zeros(self.dimension - 1))

    def gradient(self, pressure: Floats) -> Floats:
        return np.asarray(self._gradient @ pressure)

    def divergence(self, velocity: Floats) -> Floats:
        return np.asarray(self._divergence @ velocity)

    def derivatives(self, step: float) -> tuple[Derivative, Derivative]:
        if not self.domain.is_damped:
            return undamped(self.velocity_mass), undamped(self.pressure_mass)
        damping = self.face_mass(self.rates)
        return damped(damping.__matmul__, self.face_mass(1 + step / 2 * self.rates)), undamped(self.pressure_mass)

    @cached_property
    def velocity_damping(self) -> Sparse:
        """M_v weighted with the PML's σ along each face's own axis."""
        return self.face_mass(self.rates).to_sparse()

    @cached_property
    def pressure_parts(self) -> list[PressurePart]:
        parts = []
        for axis, rates in enumerate(self.rates.T):
            cells = np.flatnonzero(rates)
            if not cells.size:
                continue
            is_along = np.isin(self.open_faces, self.faces.numbers[axis], kind="table")
            outflow = self._divergence[cells] @ sparse.diags_array(is_along.astype(float))
            softness = sparse.diags_array(1 / self.pressure_mass.diagonal[cells])
            parts.append(PressurePart(cells, rates[cells], softness @ outflow))
        return parts

    @cached_property
    def frequency_bound(self) -> float:
        """On a large grid it is Gershgorin's bound, if Lanczos shows early that this is nearly reached."""
        if self.dimension < _LARGE:
            return self.highest_frequency
        bound = self._gershgorin_bound()
        found = highest_frequency(self.stiffness, self.pressure_mass.solve, self.dimension, enough=_NEARLY * bound)
        return bound if found >= _NEARLY * bound else found

    def _gershgorin_bound(self) -> float:
        domain = self.domain
        own, shared = CELL_MASS[domain.medium.mass][0]
        squares = np.zeros(domain.shape)
        for axis, step in enumerate(domain.spacing):
            resistance = np.moveaxis(1 / domain.kappa, axis, 0)
            below = np.concatenate([resistance[:1], resistance])
            above = np.concatenate([resistance, resistance[-1:]])
            conductance = 1 / (below + above)
            squares += np.moveaxis(conductance[1:] + conductance[:-1], 0, axis) / step**2
        return float(np.sqrt(2 / (own - shared) * np.max(squares / domain.rho)))

    def face_mass(self, weights: Floats) -> Tridiagonal:
        """M_v with a further weight for each cell and axis."""
        mass = self.faces.mass(weights / self.domain.kappa.reshape(-1, 1), self.domain.medium.mass)
        return mass.restrict(self.open_faces)

    @property
    def rates(self) -> Floats:
        """σ as (cell, axis)."""
        return np.stack([rates.ravel() for rates in np.broadcast_arrays(*np.ix_(*self.domain.rates))], axis=1)

    @cached_property
    def _divergence(self) -> Sparse:
        return self.faces.divergence[:, self.open_faces]

    @cached_property
    def _gradient(self) -> Sparse:
        return self._divergence.T.tocsr()
