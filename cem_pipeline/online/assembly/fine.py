"""The fine grid itself: the reference for every error."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from cem_pipeline.linalg.lanczos import highest_frequency
from cem_pipeline.linalg.tridiagonal import Tridiagonal
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.positions import Footprint
from cem_pipeline.online.scheme import Damped, Layer, Matrices, Scheme
from cem_pipeline.physics.acoustic.faces import CELL_MASS
from cem_pipeline.support.arrays import Floats, Ints, Sparse

_LARGE = 50_000
_NEARLY = 0.95


class FineScheme(Scheme):
    name = "fine"

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.dimension = self.faces.cell_count

    @cached_property
    def _unknowns(self) -> Ints:
        return self.faces.unknowns(self.domain.free)

    @cached_property
    def matrices(self) -> Matrices:
        return Matrices(self.velocity_mass.to_sparse(), self._gradient.copy(), self.pressure_mass.to_sparse())

    @cached_property
    def velocity_mass(self) -> Tridiagonal:
        return self._mass_on_all_faces.restrict(self._unknowns)

    @cached_property
    def pressure_mass(self) -> Tridiagonal:
        return Tridiagonal(self.faces.cell_volume * self.domain.rho.ravel(), np.zeros(self.dimension - 1))

    @cached_property
    def layer(self) -> Layer:
        faces, parts = self.faces, []
        for axis, rates in enumerate(self._rates.T):
            if (cells := np.flatnonzero(rates)).size:
                along = np.isin(self._unknowns, faces.numbers[axis], kind="table")
                parts.append((cells, rates[cells], self._divergence[cells] @ sparse.diags_array(1.0 * along)))
        return Layer(self._face_mass(self._rates).to_sparse(), parts)

    def damped(self, step: float) -> tuple[Damped, None]:
        return Damped(self._face_mass(self._rates).__matmul__, self._face_mass(1 + step / 2 * self._rates).solve), None

    @cached_property
    def frequency_bound(self) -> float:
        """On a large grid Lanczos can cost more than the run. Gershgorin's bound serves if it is nearly reached."""
        if self.dimension < _LARGE:
            return self.highest_frequency
        domain, (own, shared) = self.domain, CELL_MASS[self.domain.medium.mass][0]
        squares = np.zeros(domain.shape)
        for axis, step in enumerate(domain.spacing):
            resistance = np.moveaxis(1 / domain.kappa, axis, 0)
            conductance = 1 / (
                np.concatenate([resistance[:1], resistance]) + np.concatenate([resistance, resistance[-1:]])
            )
            squares += np.moveaxis(conductance[1:] + conductance[:-1], 0, axis) / step**2
        bound = float(np.sqrt(2 / (own - shared) * np.max(squares / domain.rho)))
        found = highest_frequency(self.stiffness, self.pressure_mass.solve, self.dimension, enough=_NEARLY * bound)
        return bound if found >= _NEARLY * bound else found

    def gradient(self, pressure: Floats) -> Floats:
        return np.asarray(self._gradient @ pressure)

    def divergence(self, velocity: Floats) -> Floats:
        return np.asarray(self._divergence @ velocity)

    def loads(self, sources: Sequence[Sequence[Footprint]]) -> Floats:
        loads = np.zeros((*self.domain.shape, len(sources)))
        for column, footprints in enumerate(sources):
            for footprint in footprints:
                loads[..., column][footprint.window] += footprint.values
        return loads.reshape(self.dimension, len(sources))

    def probe(self, receivers: Sequence[Footprint]) -> Sparse:
        numbers = np.arange(self.dimension).reshape(self.domain.shape)
        cells = np.concatenate([numbers[receiver.window].ravel() for receiver in receivers])
        weights = np.concatenate([receiver.values.ravel() for receiver in receivers])
        starts = np.cumsum([0, *(receiver.values.size for receiver in receivers)])
        return sparse.csr_array((weights, cells, starts), shape=(len(receivers), self.dimension))

    def velocity_loads(self, velocity: Floats) -> Floats:
        return (self._mass_on_all_faces @ velocity)[self._unknowns]

    def pressure_field(self, coefficients: Floats) -> Floats:
        return coefficients.T.reshape(-1, *self.domain.shape)

    def velocity_field(self, coefficients: Floats) -> Floats:
        velocity = np.zeros((self.faces.size, coefficients.shape[1]))
        velocity[self._unknowns] = coefficients
        return velocity

    @property
    def velocity_dimension(self) -> int:
        return len(self._unknowns)

    def pressure_basis(self) -> Sparse:
        return sparse.eye_array(self.dimension, format="csr")

    def velocity_basis(self) -> Sparse:
        return sparse.eye_array(self.velocity_dimension, format="csr")

    def recipe(self) -> Callable[[], Scheme]:
        return partial(FineScheme, Domain(self.domain.medium, self.domain.padding))

    def _face_mass(self, weights: Floats) -> Tridiagonal:
        mass = self.faces.mass(weights / self.domain.kappa.reshape(-1, 1), self.domain.medium.mass)
        return mass.restrict(self._unknowns)

    @property
    def _rates(self) -> Floats:
        """σ as (cell, axis)."""
        return np.stack([rates.ravel() for rates in np.broadcast_arrays(*np.ix_(*self.domain.rates))], axis=1)

    @cached_property
    def _mass_on_all_faces(self) -> Tridiagonal:
        return self.faces.mass(1 / self.domain.kappa, self.domain.medium.mass)

    @cached_property
    def _divergence(self) -> Sparse:
        return self.faces.divergence[:, self._unknowns]

    @cached_property
    def _gradient(self) -> Sparse:
        return self._divergence.T.tocsr()
