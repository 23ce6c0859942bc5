"""What the integrators need of a discretisation: M_v v̇ = R p, M_p ṗ + Rᵀv = F."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np

from cem_pipeline.linalg.lanczos import highest_frequency
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.positions import Footprint
from cem_pipeline.physics.acoustic.faces import FaceSpace
from cem_pipeline.support.arrays import Floats, Ints, Sparse

# From sources to their loads, and to what the near-source correction adds, as (source, receiver).
Projection: TypeAlias = Callable[[Sequence[Sequence[Footprint]]], tuple[Floats, Floats]]

FIELD_ENTRIES_AT_ONCE = 2**24


class Mass(Protocol):
    def __matmul__(self, vectors: Floats) -> Floats: ...

    def solve(self, loads: Floats) -> Floats: ...


@dataclass(frozen=True)
class Damped:
    """M ẋ + D x = load, with the trapezoidal rule for D."""

    damping: Callable[[Floats], Floats]  # D x
    solve: Callable[[Floats], Floats]  # (M + τD/2)⁻¹


@dataclass(frozen=True)
class Layer:
    """A perfectly matched layer on the fine grid. It damps the velocity along each axis, and what that adds to p."""

    velocity_damping: Sparse
    parts: Sequence[
        tuple[Ints, Floats, Sparse]
    ]  # for each axis with pads: their cells, σ there, and the outflow along it


@dataclass(frozen=True)
class Matrices:
    velocity_mass: Sparse
    coupling: Sparse
    pressure_mass: Sparse


class Scheme(ABC):
    """Vectors of coefficients are columns. Fields and footprints are on the padded grid."""

    name: str
    domain: Domain
    dimension: int  # the number of pressure unknowns

    @cached_property
    def faces(self) -> FaceSpace:
        return FaceSpace(self.domain.shape, self.domain.spacing)

    @cached_property
    def highest_frequency(self) -> float:
        """ω_max of Rᵀ M_v⁻¹ R Φ = M_p Φ ω²."""
        return highest_frequency(self.stiffness, self.pressure_mass.solve, self.dimension)

    @property
    def velocity_dimension(self) -> int:
        return self.dimension

    @property
    def frequency_bound(self) -> float:
        """It may lie a few percent above that, where this is much cheaper to find."""
        return self.highest_frequency

    @property
    def layer(self) -> Layer | None:
        """None for a basis, whose tiles hold its layer."""
        return None

    def stiffness(self, pressure: Floats) -> Floats:
        return self.divergence(self.flux(pressure))

    def flux(self, integral: Floats) -> Floats:
        """The velocity M_v⁻¹R ∫p dt."""
        return self.velocity_mass.solve(self.gradient(integral))

    def energy(self, pressure: Floats, velocity: Floats) -> Floats:
        kinetic = np.sum(velocity * (self.velocity_mass @ velocity), axis=0)
        return np.asarray((kinetic + np.sum(pressure * (self.pressure_mass @ pressure), axis=0)) / 2)

    def energy_inside(self, pressure: Floats, velocity: Floats) -> Floats:
        """Without the pads, whose fields are not physical."""
        domain, inside = self.domain, np.pad(np.ones(self.domain.medium.grid.shape), self.domain.padding)
        mass, energies = self.faces.mass(inside / domain.kappa, domain.medium.mass), []
        at_once = max(1, FIELD_ENTRIES_AT_ONCE // self.faces.size)
        for some in (slice(start, start + at_once) for start in range(0, pressure.shape[1], at_once)):
            flow, squares = self.velocity_field(velocity[:, some]), self.pressure_field(pressure[:, some]) ** 2
            potential = self.faces.cell_volume * np.tensordot(squares, inside * domain.rho, inside.ndim)
            energies.append((potential + np.sum(flow * (mass @ flow), axis=0)) / 2)
        return np.concatenate(energies)

    def near_source(self, receivers: Sequence[Footprint]) -> Projection | None:
        """`loads` with the near-source correction, if the scheme has one."""
        return None

    def derived(self, name: str, compute: Callable[[], dict[str, Floats]]) -> dict[str, Floats]:
        """Arrays that follow from the scheme alone, which it may have kept."""
        return compute()

    @property
    @abstractmethod
    def matrices(self) -> Matrices: ...

    @property
    @abstractmethod
    def velocity_mass(self) -> Mass: ...

    @property
    @abstractmethod
    def pressure_mass(self) -> Mass: ...

    @abstractmethod
    def damped(self, step: float) -> tuple[Damped, Damped | None]:
        """The velocity's equation with absorbing sides, and the pressure's if there is a sponge and no `layer`."""

    @abstractmethod
    def gradient(self, pressure: Floats) -> Floats:
        """R p."""

    @abstractmethod
    def divergence(self, velocity: Floats) -> Floats:
        """Rᵀ v."""

    @abstractmethod
    def loads(self, sources: Sequence[Sequence[Footprint]]) -> Floats:
        """Xᵀf, with one column for each sum of footprints."""

    @abstractmethod
    def probe(self, receivers: Sequence[Footprint]) -> Floats | Sparse:
        """The matrix from pressure coefficients to what the receivers read."""

    @abstractmethod
    def velocity_loads(self, velocity: Floats) -> Floats:
        """ΨᵀA v, for columns of values on all the faces."""

    @abstractmethod
    def pressure_field(self, coefficients: Floats) -> Floats:
        """X p, as (column, *cells)."""

    @abstractmethod
    def velocity_field(self, coefficients: Floats) -> Floats:
        """Ψ v, as columns of values on all the faces."""

    @abstractmethod
    def pressure_basis(self) -> Sparse:
        """X, with a row for each cell."""

    @abstractmethod
    def velocity_basis(self) -> Sparse:
        """Ψ, with a row for each face that no rigid side fixes."""

    @abstractmethod
    def recipe(self) -> Callable[[], "Scheme"]:
        """A function that makes this scheme again in another process."""
