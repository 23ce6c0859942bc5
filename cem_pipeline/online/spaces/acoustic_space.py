"""What all the spaces of acoustics share. The state is the pressure, and its flux is the velocity."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from cem_pipeline.model.domain import Domain
from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.model.positions import Footprint
from cem_pipeline.model.resolution import Edges
from cem_pipeline.model.shapes import Shape
from cem_pipeline.model.shot import Shot
from cem_pipeline.online.integrators.excitation import Excitation, Loads, constants, impulses
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.physics.acoustic.faces import FaceSpace
from cem_pipeline.physics.acoustic.fluid_channels import FluidChannels
from cem_pipeline.physics.acoustic.footprints import (
    initial_pressure_footprint,
    padded_initial_velocity,
    shape_footprints,
)
from cem_pipeline.physics.acoustic.mixed_system import MixedSystem
from cem_pipeline.support.arrays import Floats, Sparse


class AcousticSpace(Space):
    """The pressure is X p and the velocity Ψ v, for the coefficients p and v."""

    state_names = ("pressure",)
    jumps: Edges | None = None  # the faces across which the pressure is continuous only on average
    least_velocity_mass: float  # below it, a diagonal entry of M_v is no measure of its row's scale

    def __init__(self, domain: Domain, dimension: int) -> None:
        self.domain = domain
        self.dimension = dimension
        self.flux_names = tuple(f"velocity_{axis}" for axis in domain.medium.grid.dims)

    @cached_property
    def faces(self) -> FaceSpace:
        return FaceSpace(self.domain.shape, self.domain.spacing)

    @property
    @abstractmethod
    def system(self) -> MixedSystem:
        """The exact matrices."""

    @abstractmethod
    def velocity_loads(self, velocity: Floats) -> Floats:
        """ΨᵀA v, for columns of values on all the faces."""

    @abstractmethod
    def pressure_field(self, coefficients: Floats) -> Floats:
        """X p, as (column, *cells) with the pads."""

    @abstractmethod
    def velocity_field(self, coefficients: Floats) -> Floats:
        """Ψ v, as columns of values on all the faces."""

    @abstractmethod
    def pressure_basis(self) -> Sparse:
        """X, with a row for each cell."""

    @abstractmethod
    def velocity_basis(self) -> Sparse:
        """Ψ, with a row for each face that no rigid boundary fixes."""

    @abstractmethod
    def factor_entries(self) -> float:
        """About how many entries a sparse factor of the first-order system has."""

    @property
    def law(self) -> "ExactVelocity":
        return ExactVelocity(self)

    def channels(self, losses: Losses | None) -> FluidChannels:
        return FluidChannels(self.domain, self.jumps)

    def footprints(self, shapes: Sequence[Shape]) -> list[Footprint]:
        return shape_footprints(shapes, self.domain)

    def excitation(self, shots: Sequence[Shot], sources: Loads) -> Excitation:
        pressures = {}
        velocities = {}
        for number, shot in enumerate(shots):
            footprint = initial_pressure_footprint(shot, self.domain)
            if footprint is not None:
                pressures[number] = [footprint]
            components = padded_initial_velocity(shot, self.domain)
            if components is not None:
                velocities[number] = self.faces.join(components)
        pressed = self.project(list(pressures.values())).loads
        moving = self.velocity_loads(np.hstack(list(velocities.values()))) if velocities else np.empty((0, 0))
        return Excitation(len(shots), sources, impulses(pressed, list(pressures)), constants(moving, list(velocities)))

    def state_fields(self, states: Floats) -> dict[str, Floats]:
        return {"pressure": self.pressure_field(states)[:, *self.domain.interior()]}

    def flux_fields(self, fluxes: Floats) -> dict[str, Floats]:
        components = self.faces.split(self.velocity_field(fluxes))
        return {name: components[axis][:, *self.domain.interior(axis)] for axis, name in enumerate(self.flux_names)}

    def energy_inside(self, pressure: Floats, velocity: Floats) -> Floats:
        """The energy without the pads, where the fields of a PML are not physical."""
        domain = self.domain
        inside = np.pad(np.ones(domain.medium.grid.shape), domain.padding)
        mass = self.faces.mass(inside / domain.kappa, domain.medium.mass)
        energies = []
        for start in range(0, pressure.shape[1], self.columns_at_once):
            some = slice(start, start + self.columns_at_once)
            flow = self.velocity_field(velocity[:, some])
            squares = self.pressure_field(pressure[:, some]) ** 2
            potential = self.faces.cell_volume * np.tensordot(squares, inside * domain.rho, inside.ndim)
            energies.append((potential + np.sum(flow * (mass @ flow), axis=0)) / 2)
        return np.concatenate(energies)


@dataclass(frozen=True)
class ExactVelocity:
    """The flux law of the exact matrices: v = v⁰ + M_v⁻¹R ∫p dt."""

    space: AcousticSpace

    keeps_null_mode: ClassVar[bool] = False

    def flux(self, integral: Floats) -> Floats:
        return self.space.system.flux(integral)

    def initial_flux(self, flux_loads: Floats) -> Floats:
        return self.space.system.velocity_mass.solve(flux_loads)

    def outflow(self, flux_loads: Floats) -> Floats:
        return self.space.system.divergence(self.initial_flux(flux_loads))

    def energy(self, state: Floats, flux: Floats) -> Floats:
        if self.space.domain.is_damped:
            return self.space.energy_inside(state, flux)
        return self._whole_energy(state, flux)

    def _whole_energy(self, pressure: Floats, velocity: Floats) -> Floats:
        return self.space.system.energy(pressure, velocity)
