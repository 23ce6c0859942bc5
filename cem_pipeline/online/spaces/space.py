"""A space, as surveys see it: it turns sources and receivers into loads, and coefficients back into fields."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from cem_pipeline.model.domain import Domain
from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.model.positions import Footprint
from cem_pipeline.model.shapes import Shape
from cem_pipeline.model.shot import Shot, source_terms
from cem_pipeline.online.integrators.equation import FluxLaw
from cem_pipeline.online.integrators.excitation import Excitation, Loads, Sharing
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
    fewest_columns = 1  # that repay rebuilding the fields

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
        """A load for each wavelet and delay of each shot, and one for each element of a transducer."""
        terms = [(number, term) for number, shot in enumerate(shots) for term in source_terms(shot)]
        known: dict[object, int] = {}
        columns = [known.setdefault(term.element or place, len(known)) for place, (_, term) in enumerate(terms)]
        shapes = {column: term.shapes for column, (_, term) in zip(columns, terms, strict=True)}
        projection = self.project(list(map(self.footprints, shapes.values())))
        weights = np.array([term.weight for _, term in terms])
        sharing = Sharing(np.array(columns), weights) if len(known) < len(terms) or (weights != 1).any() else None
        owners = [number for number, _ in terms]
        return Loads(projection.loads, owners, [term.wavelet for _, term in terms], sharing), projection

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
