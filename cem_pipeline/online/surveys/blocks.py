"""Solving blocks of a survey, here or as Dask tasks."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from cem_pipeline.model.shot import Shot
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.integrators.integrator import Doubts, Solution
from cem_pipeline.online.scheme import FIELD_ENTRIES_AT_ONCE, Scheme
from cem_pipeline.online.surveys.fields import pressure_fields, velocity_fields
from cem_pipeline.online.surveys.strategy import Block, Strategy
from cem_pipeline.results.writer import ResultWriter
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.runtime.task_group import TaskGroup
from cem_pipeline.support.progress import log, progress
from cem_pipeline.support.threads import one_blas_thread

_MOST_THREADS = 8


@dataclass
class Outcome:
    block: Block
    solutions: list[tuple[slice, Solution]] = field(default_factory=list)  # with their shots, unless they were written
    doubts: Doubts = field(default_factory=Doubts)


class _Solver:
    def __init__(
        self, make_scheme: Callable[[], Scheme], survey: Survey, strategy: Strategy, writer: ResultWriter | None
    ) -> None:
        self.scheme, self.trace_names = make_scheme(), survey.recording.trace_names
        self.recorder = strategy.start(self.scheme, survey)
        self.writer = writer


def solve_on_cluster(
    pool: Pool,
    scheme: Scheme,
    survey: Survey,
    strategy: Strategy,
    writer: ResultWriter | None,
    blocks: list[Block],
) -> Iterator[Outcome]:
    log.info("Solving %d blocks on %d workers", len(blocks), pool.slots())
    prepare = partial(_Solver, scheme.recipe(), replace(survey, shots=[]), strategy, writer)
    with TaskGroup(pool, prepare) as tasks, progress("Solving", len(blocks)) as advance:
        for block in blocks:
            tasks.submit(solve_block, block, survey.shots[block.shots])
        for outcome in tasks.results():
            yield outcome
            advance(1)


def solve_here(
    pool: Pool,
    scheme: Scheme,
    survey: Survey,
    strategy: Strategy,
    writer: ResultWriter | None,
    blocks: list[Block],
) -> Iterator[Outcome]:
    with ExitStack() as stack:
        if strategy.band is not None:
            stack.enter_context(one_blas_thread())
        solver = _Solver(lambda: scheme, survey, strategy, writer)
        first, *rest = (partial(solve_block, solver, block, survey.shots[block.shots]) for block in blocks)
        yield first()  # it pays for what all share, with its own progress bars
        advance = stack.enter_context(progress("Solving", len(rest)))
        outcomes: Iterator[Outcome] = (task() for task in rest)
        if strategy.step is strategy.band is None and len(rest) > 1 and pool.slots() > 1:
            stack.enter_context(one_blas_thread())  # its products are many and small
            threads = ThreadPoolExecutor(min(pool.slots(), _MOST_THREADS))
            stack.callback(threads.shutdown, cancel_futures=True)
            futures = [threads.submit(copy_context().run, task) for task in rest]
            outcomes = (future.result() for future in futures)
        for outcome in outcomes:
            yield outcome
            advance(1)


def solve_block(solver: _Solver, block: Block, shots: Sequence[Shot]) -> Outcome:
    """With a writer, the solution goes to the block's own region of the result."""
    writer, outcome, first = solver.writer, Outcome(block), block.shots.start
    if writer and writer.is_block_finished(block.number):  # Dask repeats a task whose worker it lost
        return outcome
    for solution in solver.recorder.solutions(shots, block.receivers):
        some = slice(first, first := first + len(solution.traces))
        outcome.doubts |= solution.doubts
        if writer:
            _write(writer, solver, solution, some, block.receivers)
        else:
            outcome.solutions.append((some, solution))
    if writer:
        writer.mark_finished(block.number)
    return outcome


def _write(writer: ResultWriter, solver: _Solver, solution: Solution, shots: slice, receivers: slice) -> None:
    scheme, names = solver.scheme, solver.trace_names
    for name, traces in zip(names, np.split(solution.traces, len(names) or 1, axis=1), strict=False):
        writer.write(name, (shots, receivers), traces)
    if not solution.energy.size:
        return
    writer.write("energy", (shots,), solution.energy)
    pressure, velocity = (field.reshape(solution.energy.size, -1) for field in (solution.pressure, solution.velocity))
    at_once = max(1, FIELD_ENTRIES_AT_ONCE // scheme.faces.size)
    for start in range(0, len(pressure), at_once):
        some = slice(start, start + at_once)
        for name, fields in (pressure_fields(scheme, pressure[some]) | velocity_fields(scheme, velocity[some])).items():
            for number, values in enumerate(fields, start):
                shot, time = divmod(number, solution.energy.shape[1])
                writer.write(name, (shots.start + shot, time), values)
