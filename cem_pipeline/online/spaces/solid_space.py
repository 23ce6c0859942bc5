"""What the spaces of a solid share. The state is the velocity, and its flux is the displacement."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, cast

import numpy as np

from cem_pipeline.model.domain import Domain
from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.model.positions import Footprint
from cem_pipeline.model.shapes import Shape
from cem_pipeline.model.shot import Shot
from cem_pipeline.model.solid import Solid
from cem_pipeline.online.integrators.excitation import Excitation, Loads, constants, impulses
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.physics.elastic.solid_channels import SolidChannels
from cem_pipeline.physics.elastic.solid_footprints import initial_momentum, shape_footprint
from cem_pipeline.support.arrays import Floats, Sparse


class SolidMatrices(NamedTuple):
    mass: Sparse
    damping: Sparse
    stiffness: Sparse


class SolidSpace(Space):
    """A motion is Ψ x on the nodes, for the coefficients x."""

    def __init__(self, domain: Domain, dimension: int) -> None:
        self.domain = domain
        self.dimension = dimension
        self.solid = cast(Solid, domain.medium)
        self.state_names = tuple(f"velocity_{axis}" for axis in self.solid.components)
        self.flux_names = tuple(f"displacement_{axis}" for axis in self.solid.components)

    @property
    @abstractmethod
    def matrices(self) -> SolidMatrices:
        """The exact ones."""

    @abstractmethod
    def on_nodes(self, coefficients: Floats) -> Floats:
        """Ψ x, as (*node, component, column) with the pads."""

    @abstractmethod
    def functions(self) -> Sparse:
        """Ψ, with a row for each unknown of the fine grid."""

    @abstractmethod
    def factor_entries(self) -> float:
        """About how many entries a sparse factor of the stiffness has."""

    @abstractmethod
    def energy(self, velocity: Floats, displacement: Floats) -> Floats:
        """That of each column, without the pads."""

    @property
    def law(self) -> "Displacement":
        return Displacement(self)

    def channels(self, losses: Losses | None) -> SolidChannels:
        return SolidChannels(self.domain, losses)

    def footprints(self, shapes: Sequence[Shape]) -> list[Footprint]:
        return [shape_footprint(shape, self.domain) for shape in shapes]

    def excitation(self, shots: Sequence[Shot], sources: Loads) -> Excitation:
        momenta = {number: initial_momentum(shot, self.domain) for number, shot in enumerate(shots)}
        moving = {number: [footprint] for number, footprint in momenta.items() if footprint is not None}
        initial = impulses(self.project(list(moving.values())).loads, list(moving))
        return Excitation(len(shots), sources, initial, constants(np.empty((0, 0)), []))

    def state_fields(self, states: Floats) -> dict[str, Floats]:
        return dict(zip(self.state_names, self._components(states), strict=True))

    def flux_fields(self, fluxes: Floats) -> dict[str, Floats]:
        return dict(zip(self.flux_names, self._components(fluxes), strict=True))

    def _components(self, coefficients: Floats) -> Floats:
        """As (component, column, *node) on the user's grid."""
        nodes = tuple(slice(cells.start, cells.stop + 1) for cells in self.domain.interior())
        return self.on_nodes(coefficients)[nodes].transpose(2, 3, 0, 1)


@dataclass(frozen=True)
class Displacement:
    """The flux law of a solid: u = ∫v dt, from rest."""

    space: SolidSpace

    keeps_null_mode: ClassVar[bool] = True

    def flux(self, integral: Floats) -> Floats:
        return integral

    def initial_flux(self, flux_loads: Floats) -> Floats:
        return flux_loads

    def outflow(self, flux_loads: Floats) -> Floats:
        return np.asarray(self.space.matrices.stiffness @ flux_loads)

    def energy(self, state: Floats, flux: Floats) -> Floats:
        return self.space.energy(state, flux)
