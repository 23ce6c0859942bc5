"""A space, as surveys see it: it turns sources and receivers into loads, and coefficients back into fields."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

from cem_pipeline.model.attenuation import Losses
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.positions import Footprint
from cem_pipeline.model.shapes import Shape
from cem_pipeline.model.shot import Shot, shapes_by_wavelet
from cem_pipeline.online.integrators.equation import FluxLaw
from cem_pipeline.online.integrators.excitation import Excitation, Loads, Signal
from cem_pipeline.online.spaces.outline import Outline
from cem_pipeline.physics.channels import Channels
from cem_pipeline.support.arrays import Floats, Index, Ints, Sparse

FIELD_ENTRIES_AT_ONCE = 2**24


class ElementLoads(NamedTuple):
    """The parts of some sources on one element of a basis."""

    element: Index
    sources: Ints
    on_cells: Floats  # (source, cell)
    on_coordinates: Floats  # (source, entry of z)


@dataclass(frozen=True)
class Projection:
    """Sources in a space."""

    loads: Floats  # (unknown, source)
    by_element: Sequence[ElementLoads] = ()  # what a near-source correction needs


class NearSource(Protocol):
    def green(self, projection: Projection) -> Floats:
        """What the space lacks of the static response, as (source, receiver). It multiplies a wavelet's slope."""


class Space(ABC):
    """Vectors of coefficients are columns. Footprints are on the padded grid. Threads share a space."""

    scheme: str
    domain: Domain
    dimension: int
    state_names: tuple[str, ...]  # the fields that the state gives
    flux_names: tuple[str, ...]  # and those that the flux gives

    @abstractmethod
    def outline(self) -> Outline:
        """The outline as it is now, with what the cache has gained."""

    @abstractmethod
    def recipe(self) -> Callable[[], Self]:
        """A function that makes this space again in another process."""

    @abstractmethod
    def on_fine_grid(self) -> "Space":
        """The reference for this space, with the same pads."""

    @abstractmethod
    def project(self, sources: Sequence[Sequence[Footprint]]) -> Projection:
        """Each source is a sum of footprints."""

    @property
    @abstractmethod
    def law(self) -> FluxLaw:
        """The flux law of its exact matrices."""

    @abstractmethod
    def channels(self, losses: Losses | None) -> Channels[Any]:
        """How receivers read its state."""

    @abstractmethod
    def footprints(self, shapes: Sequence[Shape]) -> list[Footprint]: ...

    def sources(self, shots: Sequence[Shot]) -> tuple[Loads, Projection]:
        """A load for each wavelet and delay of each shot."""
        owners = []
        wavelets: list[Signal] = []
        footprints = []
        for number, shot in enumerate(shots):
            for wavelet, shapes in shapes_by_wavelet(shot).items():
                owners.append(number)
                wavelets.append(wavelet)
                footprints.append(self.footprints(shapes))
        projection = self.project(footprints)
        return Loads(projection.loads, owners, wavelets), projection

    @abstractmethod
    def excitation(self, shots: Sequence[Shot], sources: Loads) -> Excitation:
        """The sources together with the shots' initial data."""

    def probe(self, receivers: Sequence[Footprint]) -> Floats | Sparse:
        """The matrix from the state to what the receivers read."""
        return self.project([[receiver] for receiver in receivers]).loads.T

    def near_source(self, receivers: Sequence[Footprint]) -> NearSource | None:
        """The correction of these receivers' traces near a source, if the space has one."""
        return None

    @abstractmethod
    def state_fields(self, states: Floats) -> dict[str, Floats]:
        """The fields on the user's grid, each as (column, ...)."""

    @abstractmethod
    def flux_fields(self, fluxes: Floats) -> dict[str, Floats]:
        """The fields on the user's grid, each as (column, ...)."""

    @property
    def columns_at_once(self) -> int:
        """How many columns to rebuild together."""
        return max(1, FIELD_ENTRIES_AT_ONCE // (len(self.domain.shape) * math.prod(self.domain.shape)))
