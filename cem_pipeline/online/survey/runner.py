"""Running a product block by block: here or on Dask, into memory or into a file that resumes after an interruption."""

import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import xarray as xr

from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.methods import Options
from cem_pipeline.model.receivers import receiver_points
from cem_pipeline.online.diagnostics.diagnose import diagnose, report_step_errors, warn_of
from cem_pipeline.online.diagnostics.estimates import Estimator
from cem_pipeline.online.integrators.integrator import StepErrors
from cem_pipeline.online.plans.plan import Parallelism
from cem_pipeline.online.plans.registry import AnyPlan
from cem_pipeline.online.plans.workload import Workload
from cem_pipeline.online.spaces.outline import Outline
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.online.survey.admission import admit_cells
from cem_pipeline.online.survey.blocks import Assignment, BlockSolver
from cem_pipeline.online.survey.finer_check import is_checked_finer, measure_on_finer_cells, report_finer
from cem_pipeline.online.survey.placement import Candidate
from cem_pipeline.online.survey.planner import Planner
from cem_pipeline.online.survey.product import Product, Tasks
from cem_pipeline.results.files import add_attributes
from cem_pipeline.results.layout import result_frame
from cem_pipeline.results.long_names import labels_in
from cem_pipeline.results.opening import open_result
from cem_pipeline.results.writer import Identity, ResultWriter
from cem_pipeline.runtime.local_tasks import LocalTasks
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.runtime.preflight import admit_tasks
from cem_pipeline.runtime.task_group import TaskGroup
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.support.limits import format_count, format_seconds, require_memory
from cem_pipeline.support.location import Location
from cem_pipeline.support.progress import log
from cem_pipeline.support.threads import one_blas_thread

_MOST_THREADS = 8
_STREAM = "give a path to stream it to"
_OUTDATED = (
    "the result at {} is left as it is, but an earlier release computed it with {}. "
    "--overwrite gives the corrected answer"
)


class _Computed(NamedTuple):
    values: dict[str, Any]  # of the variables that the blocks have not written
    estimated: Mapping[str, object]  # the attributes that hold the estimated errors
    doubts: list[str]


@dataclass(frozen=True)
class Run:
    space: Space
    product: Product
    options: Options
    pool: Pool
    attributes: Mapping[str, object] = field(default_factory=dict)  # for the result, beside those of the run itself

    def result(self, location: Location | None, overwrite: bool, check: int, finer: bool = False) -> xr.Dataset:
        """`check` is the number of shots to rerun on the fine grid, and with `finer` also on cells of half the size."""
        require_check(check, finer, self._has_basis, self.space.domain.medium.grid, self.pool)
        identity = self.product.identity(self._workload.outline, self.options, is_stored=location is not None)
        if location is None or identity is None:
            result = self._into_memory(identity)
        else:
            result = self._into_file(location, identity, overwrite)
        return self._checked(result, check, finer, location) if check else result

    def in_space(self, space: Space, product: Product, options: Options | None = None) -> xr.Dataset:
        options = options or (self.options if space is self.space else replace(self.options, regions=None))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # the survey itself has given them
            return replace(self, space=space, product=product, options=options)._into_memory(None)

    def _into_memory(self, identity: Identity | None) -> xr.Dataset:
        need = self.product.bytes_in_memory(self.space.dimension)
        require_memory("this result", need, advice=_STREAM)
        chosen = self._planner.ready(self.space)
        # Half of that need is the pieces, which are held while the last block is solved.
        require_memory("this result, with its solve,", need / 2 + chosen.client_memory, advice=_STREAM)
        frame = self._diagnosed_frame(chosen.plan, identity)
        self._check_workers(chosen, None)
        values, estimated, doubts = self._compute(chosen, None)
        warn_of(doubts)
        solved = self.product.variables
        variables = {name: (dims, values[name], labels_in(frame, name)) for name, dims in solved.items()}
        return frame.compute().assign(variables).assign_attrs(estimated)

    def _into_file(self, location: Location, identity: Identity, overwrite: bool) -> xr.Dataset:
        writer = ResultWriter(location, identity)
        started = time.monotonic()
        if writer.is_finished(overwrite):
            fault = writer.outdated_by()
            if fault:
                warnings.warn(_OUTDATED.format(location, fault), AccuracyWarning, stacklevel=2)
            else:
                log.info("The result at %s is up to date; nothing to compute", location)
            return open_result(location.url)
        if writer.has_outdated_draft():
            log.info("Starting %s afresh: an earlier release began it, and would give another answer", writer.draft)
        writer.require_room(self.product.nbytes)
        begun = writer.interrupted_strategy()
        chosen = self._planner.ready(self.space) if begun is None else self._planner.resumed(self.space, begun)
        plan = chosen.plan
        frame = self._diagnosed_frame(plan, identity)
        with location.writing(), writer.draft.locked(f"another process is writing {location}; wait for it to finish"):
            if writer.is_finished(overwrite):  # by another process, just now
                return open_result(location.url)
            self._check_workers(chosen, writer.draft)
            if begun is None or writer.interrupted_strategy() != begun:
                writer.begin(frame, self.product.variables, plan.stored_form(), plan.cut.written_together)
            writer.resume()
            values, estimated, doubts = self._compute(chosen, writer)
            for name, each in values.items():
                writer.write(name, (), each)
            writer.publish(plan.cut.count(self.product.survey), overwrite, estimated)
        warn_of(doubts)
        log.info("Wrote %s in %s", location, format_seconds(time.monotonic() - started))
        return open_result(location.url)

    def _compute(self, chosen: Candidate, writer: ResultWriter | None) -> _Computed:
        """Solve the blocks that are left."""
        survey = self.product.survey
        collector = self.product.collector(self.space, chosen.plan, writer, self._estimator.shots)
        blocks = chosen.plan.cut.blocks(survey)
        left = collector.unfinished(blocks)
        if len(left) < len(blocks):
            log.info("Resuming: %d of %d blocks are done", len(blocks) - len(left), len(blocks))
        if chosen.has_blocks_on_workers and left:
            log.info("Solving %s on %s", format_count(len(left), "block"), format_count(self.pool.slots(), "worker"))
        assignment = Assignment(
            survey=replace(survey, shots=[]),
            plan=chosen.plan,
            near_source=self.options.near_source,
            oversampling=self._workload.oversampling,
            observers=collector.observers,
            writer=collector.block_writer,
            pool=self.pool if chosen.plan.regions > 1 else None,
        )
        arguments = collector.with_data([(block, survey.shots[block.shots]) for block in left])
        errors = StepErrors()
        with self._tasks(chosen, assignment) as tasks:
            for outcome in tasks.map("Solving", BlockSolver.solve, arguments, len(left)):
                collector.add(outcome)
                errors |= outcome.errors
            report_step_errors(errors)
            values = collector.finish(tasks)
        gathers = collector.gathers()
        estimates = self._estimator.estimates(gathers)
        return _Computed(values, estimates.attributes, self.product.doubts(estimates, gathers))

    @contextmanager
    def _tasks(self, chosen: Candidate, assignment: Assignment) -> Iterator[Tasks]:
        with ExitStack() as stack:
            if chosen.has_blocks_on_workers:
                yield stack.enter_context(TaskGroup(self.pool, partial(BlockSolver, self.space.recipe(), assignment)))
                return
            parallelism = chosen.plan.parallelism
            if parallelism is Parallelism.PROCESSES:
                stack.enter_context(one_blas_thread())
            threads = min(self.pool.slots(), _MOST_THREADS) if parallelism is Parallelism.THREADS else 1
            yield stack.enter_context(LocalTasks(partial(BlockSolver, lambda: self.space, assignment), threads))

    def _diagnosed_frame(self, plan: AnyPlan, identity: Identity | None) -> xr.Dataset:
        """Give the survey's warnings, and return the result without what is still to be computed."""
        outline = self._workload.outline
        survey = self.product.survey
        attributes = {**outline.attributes, **self.attributes, **plan.attributes}
        attributes["fingerprint"] = identity.current if identity else None
        diagnose(self._estimator, plan.method.absorber)
        return self.product.frame(result_frame(outline.domain.medium, survey, attributes))

    def _check_workers(self, chosen: Candidate, shared: Location | None) -> None:
        if chosen.workers:
            written = shared if chosen.has_blocks_on_workers else None
            admit_tasks(self.pool, written, "this survey", chosen.worker_memory, "")

    def _checked(self, result: xr.Dataset, count: int, finer: bool, location: Location | None) -> xr.Dataset:
        """The result with the measured errors of some shots among its attributes."""
        numbers = self._checked_shots(count)
        if self._has_basis:
            if not self.product.is_checked(result, numbers):
                result = _with_attributes(result, self.product.measure_errors(result, numbers, self), location)
            self.product.report_errors(result)
        if finer:
            if not is_checked_finer(result, numbers):
                measured = measure_on_finer_cells(result, self.space.domain.medium, self.product.survey, numbers, self)
                result = _with_attributes(result, measured, location)
            report_finer(result, self.product.survey)
        return result

    @property
    def _has_basis(self) -> bool:
        return self.space.on_fine_grid() is not self.space

    def _checked_shots(self, count: int) -> list[int]:
        """Evenly spread, among those that any receiver hears."""
        shots = self.product.survey.shots
        receivers = self.product.survey.recording.receivers
        heard: Sequence[int] = range(len(shots))
        if receivers is not None and receivers.follow:
            grid = self.space.domain.medium.grid
            heard = [number for number in heard if receiver_points(receivers, shots[number], grid)[1].any()]
        count = min(count, len(heard))
        return [heard[(2 * i + 1) * len(heard) // (2 * count)] for i in range(count)]

    @cached_property
    def _workload(self) -> Workload[Outline]:
        return Workload(self.space.outline(), self.product.survey, self.options)

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self._workload.outline, self.product.survey)

    @property
    def _planner(self) -> Planner:
        return Planner(self.product, self._workload, self.pool)


def require_check(check: int, finer: bool, has_basis: bool, grid: Grid, pool: Pool) -> None:
    if checks.whole("check", check, least=0) and not (has_basis or finer):
        raise InputError("check measures a basis against the fine grid, so with the fine scheme it needs finer too")
    if finer and not check:
        raise InputError("finer goes with check, which gives the number of shots to rerun")
    if finer:
        admit_cells([2 * cells for cells in grid.shape], "fine", pool)


def _with_attributes(result: xr.Dataset, attributes: Mapping[str, object], location: Location | None) -> xr.Dataset:
    if location is None:
        return result.assign_attrs(attributes)
    result.close()
    add_attributes(location, attributes)
    return open_result(location.url)
