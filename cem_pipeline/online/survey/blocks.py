"""Solving one block of a survey. This is all that a worker does."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from cem_pipeline.model.creep import from_rest
from cem_pipeline.model.shot import Shot
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.integrators.excitation import Loads
from cem_pipeline.online.integrators.implicit.implicit_integrator import ImplicitIntegrator
from cem_pipeline.online.integrators.implicit.reciprocity import ReciprocalResponse
from cem_pipeline.online.integrators.integrator import StepErrors
from cem_pipeline.online.outputs.output import Observation, Observing, Output, Region, require_finite
from cem_pipeline.online.outputs.stations import Batch, NearField, Stations
from cem_pipeline.online.plans.cuts import SHOTS_AT_ONCE, Block
from cem_pipeline.online.plans.registry import AnyPlan
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.results.writer import ResultWriter
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.once import Once


class _Solved(NamedTuple):
    shots: int  # how many
    pieces: list[Any]  # one for each observer
    errors: StepErrors


@dataclass
class Outcome:
    block: Block
    pieces: list[tuple[Region, list[Any]]] = field(default_factory=list)  # one for each observer, unless it was written
    errors: StepErrors = field(default_factory=StepErrors)


@dataclass(frozen=True)
class Assignment:
    """What all the blocks of a run share. It travels to each worker once."""

    survey: Survey  # without its shots
    plan: AnyPlan
    near_source: bool
    oversampling: int
    observers: Sequence[Observing[Any]]
    writer: ResultWriter | None  # if each block writes its own pieces, which only an `Output` can
    pool: Pool | None  # if the plan has regions. The blocks are then solved in the client


class BlockSolver:
    """A process has one, which its threads share. Solving a block changes nothing in it."""

    def __init__(self, make_space: Callable[[], Space], assignment: Assignment) -> None:
        self.space = make_space()
        self._assignment = assignment
        self._stations = Once(partial(_start, self.space, assignment))

    def solve(self, block: Block, shots: Sequence[Shot], data: object = None) -> Outcome:
        assignment = self._assignment
        writer = assignment.writer
        outcome = Outcome(block)
        if writer and writer.is_block_finished(block.number):  # Dask repeats a task whose worker it lost
            return outcome
        is_reciprocal = assignment.plan.cut.is_reciprocal
        first = block.shots.start
        for solved in self._by_receivers(shots, block.receivers) if is_reciprocal else [self._by_shots(shots, data)]:
            region = slice(first, first + solved.shots), block.receivers
            first += solved.shots
            outcome.errors |= solved.errors
            if writer:
                for output, piece in zip(assignment.observers, solved.pieces, strict=True):
                    cast(Output, output).write(piece, region, self.space, writer)
            else:
                outcome.pieces.append((region, solved.pieces))
        if writer:
            writer.mark_finished(block.number)
        return outcome

    def _by_shots(self, shots: Sequence[Shot], data: object) -> _Solved:
        losses = self._assignment.survey.losses
        if losses:
            shots = from_rest(shots, losses, self.space.domain.medium)
        batches = self._stations().batches(shots)
        total = self._observe(next(batches), shots, data)
        for batch in batches:
            more = self._observe(batch, shots, data)
            pairs = zip(self._assignment.observers, total.pieces, more.pieces, strict=True)
            pieces = [observer.joined(earlier, later) for observer, earlier, later in pairs]
            total = _Solved(total.shots + more.shots, pieces, total.errors | more.errors)
        return total

    def _observe(self, batch: Batch, shots: Sequence[Shot], data: object) -> _Solved:
        observation = self._observation(batch, shots[batch.shots], data)
        pending = [observer.observe(observation) for observer in self._assignment.observers]
        is_transient = self._assignment.survey.recording.is_transient
        if is_transient:
            observation.response.run()
        pieces = [fetch() for fetch in pending]
        if is_transient:
            observation.errors |= observation.response.errors
        return _Solved(len(observation.shots), pieces, observation.errors)

    def _observation(self, batch: Batch, shots: Sequence[Shot], data: object) -> Observation:
        sources, projection = self.space.sources(shots)
        near_field = NearField(batch.station.green(projection), sources, batch.station.times)
        return Observation(self.space, shots, batch, near_field, data)

    def _by_receivers(self, shots: Sequence[Shot], receivers: slice) -> Iterator[_Solved]:
        """Only implicit plans are cut this way, and only for the state's traces."""
        station = next(self._stations().batches(shots)).station
        groups = [slice(first, first + SHOTS_AT_ONCE) for first in range(0, len(shots), SHOTS_AT_ONCE)]
        recording = self._assignment.survey.recording
        names = recording.trace_names
        readings = np.arange(recording.trace_count).reshape(len(names), -1)[:, receivers].ravel()
        greens = []

        def loads() -> Iterator[Loads]:
            for group in groups:
                sources, projection = self.space.sources(shots[group])
                green = station.green(projection)
                greens.append(green[:, readings] if green.size else green)
                yield sources

        integrator = cast(ImplicitIntegrator, station.integrator())
        response = ReciprocalResponse(integrator, station.probe(), readings, loads())
        for group, green in enumerate(greens):
            traces = response.traces(group)
            NearField(green, response.groups[group], station.times).add_to(traces)
            require_finite(traces[..., -1:])
            yield _Solved(
                len(traces), [dict(zip(names, np.split(traces, len(names), axis=1), strict=True))], response.errors
            )


def _start(space: Space, assignment: Assignment) -> Stations:
    if assignment.pool:
        start = partial(assignment.plan.start_in_regions, space, assignment.survey, assignment.pool)
    else:
        start = partial(assignment.plan.start, space, assignment.survey)
    return Stations(space, Once(start), assignment.survey, assignment.near_source, assignment.oversampling)
