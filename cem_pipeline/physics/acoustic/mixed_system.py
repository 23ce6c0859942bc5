"""The paper's first-order system, on the fine grid or on a basis.

    M_v v̇ = R p,    M_p ṗ + Rᵀv = F.

Without v it is the second-order system M_p p̈ + K p = Ḟ, with K = Rᵀ M_v⁻¹ R.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from cem_pipeline.linalg.lanczos import highest_frequency
from cem_pipeline.support.arrays import Floats, Ints, Sparse

# From a load and x, to the mean ẋ over a step of M ẋ + D x = load, with the trapezoidal rule for D.
Derivative: TypeAlias = Callable[[Floats, Floats], Floats]


class Mass(Protocol):
    def __matmul__(self, vectors: Floats) -> Floats: ...

    def solve(self, loads: Floats) -> Floats: ...


@dataclass(frozen=True)
class Matrices:
    velocity_mass: Sparse
    coupling: Sparse
    pressure_mass: Sparse


class PressurePart(NamedTuple):
    """What the flow along one axis adds to the pressure in that axis's pads. A PML damps each part by itself."""

    cells: Ints
    rates: Floats  # σ in those cells
    drop: Sparse  # from the velocity to the rate at which the part falls


class MixedSystem(ABC):
    """Vectors of coefficients are columns."""

    dimension: int  # the number of pressure unknowns
    velocity_dimension: int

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
    def gradient(self, pressure: Floats) -> Floats:
        """R p."""

    @abstractmethod
    def divergence(self, velocity: Floats) -> Floats:
        """Rᵀ v."""

    @abstractmethod
    def derivatives(self, step: float) -> tuple[Derivative, Derivative]:
        """Those of the velocity and of the pressure, with what absorbing boundaries damp of each as a whole."""

    @property
    def pressure_parts(self) -> Sequence[PressurePart]:
        """One for each axis along which a PML splits the pressure."""
        return ()

    @cached_property
    def highest_frequency(self) -> float:
        """ω_max of K Φ = M_p Φ ω²."""
        return highest_frequency(self.stiffness, self.pressure_mass.solve, self.dimension)

    @property
    def frequency_bound(self) -> float:
        """A bound on ω_max. It may lie a few percent above it, where that is much cheaper to find."""
        return self.highest_frequency

    def stiffness(self, pressure: Floats) -> Floats:
        return self.divergence(self.flux(pressure))

    def flux(self, integral: Floats) -> Floats:
        """The velocity M_v⁻¹R ∫p dt."""
        return self.velocity_mass.solve(self.gradient(integral))

    def energy(self, pressure: Floats, velocity: Floats) -> Floats:
        kinetic = np.sum(velocity * (self.velocity_mass @ velocity), axis=0)
        potential = np.sum(pressure * (self.pressure_mass @ pressure), axis=0)
        return np.asarray((kinetic + potential) / 2)


def undamped(mass: Mass) -> Derivative:
    return lambda load, _: mass.solve(load)


def damped(damping: Callable[[Floats], Floats], damped_mass: Mass) -> Derivative:
    """`damping` applies D, and `damped_mass` is M + τD/2."""
    return lambda load, values: damped_mass.solve(load - damping(values))
