"""What every output offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.shot import Shot
from cem_pipeline.model.survey import Recording
from cem_pipeline.online.integrators.integrator import Pending, Response, StepErrors
from cem_pipeline.online.outputs.stations import Batch, NearField
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.results.writer import ResultWriter
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import CemError

Piece = TypeVar("Piece")
Region: TypeAlias = tuple[slice, slice]  # shots and receivers


@dataclass
class Observation:
    """Some consecutive shots of a block, whose response has not run yet."""

    space: Space
    shots: Sequence[Shot]
    batch: Batch
    near_field: NearField
    data: Any  # what the run sent with the block
    errors: StepErrors = field(default_factory=StepErrors)  # of all that has been computed for them

    @cached_property
    def response(self) -> Response[Any]:
        """Their motion in time, which steady waves never ask for."""
        excitation = self.space.excitation(self.shots, self.near_field.sources)
        return self.batch.station.integrator().respond(excitation)


class Observing(ABC, Generic[Piece]):
    """Whatever keeps a piece of each response. Threads share it, so it never changes."""

    @abstractmethod
    def observe(self, observation: Observation) -> Pending[Piece]:
        """Ask the response for what is needed."""

    @abstractmethod
    def joined(self, first: Piece, second: Piece) -> Piece:
        """The piece of consecutive shots."""


@dataclass(frozen=True)
class Output(Observing[dict[str, Floats]]):
    """An output of a simulation. Its pieces are arrays whose first axis is the shot."""

    grid: Grid
    recording: Recording
    losses: Losses | None = None
    top_frequency: float = 0.0  # of the waves, once a space is known

    @property
    @abstractmethod
    def variables(self) -> Mapping[str, tuple[str, ...]]:
        """The dimensions of each of its variables. It has none if the survey does not ask for it."""

    @property
    @abstractmethod
    def values_per_shot(self) -> int:
        """How many values a result's file holds."""

    @abstractmethod
    def values_in_memory(self, dimension: int) -> int:
        """How many values a result in memory holds for each shot, in a space of that many unknowns."""

    @abstractmethod
    def write(self, piece: dict[str, Floats], region: Region, space: Space, writer: ResultWriter) -> None: ...

    @abstractmethod
    def in_memory(self, pieces: Sequence[tuple[Region, dict[str, Floats]]], shots: int, space: Space) -> dict[str, Any]:
        """The values of its variables, from all its pieces in the order of their shots."""

    def joined(self, first: dict[str, Floats], second: dict[str, Floats]) -> dict[str, Floats]:
        return {name: np.concatenate([values, second[name]]) for name, values in first.items()}


class WholeShots(Output):
    """An output whose pieces are its variables themselves, for all receivers."""

    def values_in_memory(self, dimension: int) -> int:
        return self.values_per_shot

    def write(self, piece: dict[str, Floats], region: Region, space: Space, writer: ResultWriter) -> None:
        for name, values in piece.items():
            writer.write(name, region[:1], values)

    def in_memory(self, pieces: Sequence[tuple[Region, dict[str, Floats]]], shots: int, space: Space) -> dict[str, Any]:
        return {name: np.concatenate([piece[name] for _, piece in pieces]) for name in self.variables}


def require_finite(values: Floats) -> None:
    if not np.isfinite(values.sum()):
        raise CemError("the solution overflowed; check the amplitudes and the units")
