"""A space, as surveys see it: it turns sources and receivers into loads, and coefficients back into fields."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

from cem_pipeline.model.domain import Domain
from cem_pipeline.model.positions import Footprint
from cem_pipeline.model.resolution import Edges
from cem_pipeline.model.shot import Shot
from cem_pipeline.online.integrators.excitation import Excitation, Loads
from cem_pipeline.online.spaces.outline import Outline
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
    jumps: Edges | None = None  # the faces across which the state is continuous only on average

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

    @abstractmethod
    def sources(self, shots: Sequence[Shot]) -> tuple[Loads, Projection]:
        """A load for each wavelet and delay of each shot."""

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
