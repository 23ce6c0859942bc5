"""Running a survey block by block: here or on Dask, into memory or into a file."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import copy_context
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np
import xarray as xr

from cem_pipeline.model.shot import Shot
from cem_pipeline.model.survey import Recording, Survey
from cem_pipeline.online.assembly.multiscale import MultiscaleScheme
from cem_pipeline.online.integrators.integrator import Solution
from cem_pipeline.online.integrators.modal import Modal
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.online.surveys.diagnostics import warn_about_resolution
from cem_pipeline.online.surveys.fields import lazy_fields, pressure_fields, velocity_fields
from cem_pipeline.online.surveys.strategy import Options, Strategy, choose_strategy, projected_seconds
from cem_pipeline.results.files import is_netcdf, open_result
from cem_pipeline.results.layout import result_frame, solved_dims
from cem_pipeline.results.writer import ResultWriter
from cem_pipeline.runtime.cluster import Cluster
from cem_pipeline.runtime.preflight import check_cluster
from cem_pipeline.runtime.tasks import TaskGroup
from cem_pipeline.support.fingerprint import fingerprint
from cem_pipeline.support.limits import format_seconds, require_disk, require_memory
from cem_pipeline.support.progress import log, progress
from cem_pipeline.support.threads import one_blas_thread

_WORTH_A_CLUSTER_SECONDS = 10.0
_MOST_THREADS = 8
_FIELD_ENTRIES_AT_ONCE = 2**22


def survey_fingerprint(model: str, scheme_name: str, survey: Survey, options: Options) -> str:
    """`model` is the fingerprint of the basis, or of the fine scheme's domain."""
    return fingerprint(model, scheme_name, survey, options)


@dataclass(frozen=True)
class SurveyRun:
    scheme: Scheme
    survey: Survey
    options: Options
    cluster: Cluster
    attributes: dict[str, object]

    def into_memory(self) -> xr.Dataset:
        recording = self.survey.recording
        entries = recording.receiver_count * len(recording.trace_times)
        entries += (1 + len(self.scheme.domain.shape)) * self.scheme.dimension * len(recording.snapshots)
        require_memory("this result", 16 * entries * len(self.survey.shots), advice="give a path to stream it to")
        strategy = self._strategy()
        warn_about_resolution(self.scheme, self.survey)
        blocks = dict(self._solve_blocks(strategy, None, self._blocks(strategy)))
        parts = zip(*(vars(blocks[number]).values() for number in sorted(blocks)), strict=True)
        solution = Solution(*map(np.concatenate, parts))
        values = {"energy": solution.energy, "traces": solution.traces}
        if recording.snapshots.size:
            values |= lazy_fields(self.scheme, solution)
        return self._frame(strategy).assign({name: (dims, values[name]) for name, dims in self._dims.items()})

    def into_file(self, writer: ResultWriter, overwrite: bool) -> xr.Dataset:
        location, started = writer.location, time.monotonic()
        if writer.is_finished(overwrite):
            log.info("The result at %s is up to date; nothing to compute", location)
            return open_result(location.url)
        resumed = writer.interrupted_strategy()
        self._require_disk(writer, resumed is not None)
        strategy = self._strategy() if resumed is None else Strategy(**resumed)
        warn_about_resolution(self.scheme, self.survey)
        with location.writing(), writer.draft.locked(f"another process is writing {location}; wait for it to finish"):
            if writer.is_finished(overwrite):  # by another process, just now
                return open_result(location.url)
            if self._is_parallel(strategy):
                check_cluster(self.cluster, writer.draft)
            if resumed is None or writer.interrupted_strategy() != resumed:
                writer.begin(self._frame(strategy), self._dims, asdict(strategy))
            writer.resume()
            blocks = self._blocks(strategy)
            if finished := writer.finished_blocks():
                log.info("Resuming: %d of %d blocks of shots are done", len(finished), len(blocks))
            for _ in self._solve_blocks(strategy, writer, {n: blocks[n] for n in blocks if n not in finished}):
                pass
            writer.publish(len(blocks), overwrite)
        log.info("Wrote %s in %s", location, format_seconds(time.monotonic() - started))
        return open_result(location.url)

    def _strategy(self) -> Strategy:
        spread = not self.cluster._embedded or not isinstance(self.scheme, MultiscaleScheme)
        return choose_strategy(self.scheme, self.survey, self.options, 2 * self.cluster._slots() if spread else 1)

    def _is_parallel(self, strategy: Strategy) -> bool:
        """On one machine the dense products of the multiscale schemes already use every core."""
        if not self.cluster._embedded:
            return True
        if isinstance(self.scheme, MultiscaleScheme) or len(self.survey.shots) == 1:
            return False
        slow = projected_seconds(self.scheme, self.survey, strategy.step) > _WORTH_A_CLUSTER_SECONDS
        return slow and self.cluster._slots() > 1

    def _blocks(self, strategy: Strategy) -> dict[int, Sequence[Shot]]:
        shots, size = self.survey.shots, strategy.block
        return {start // size: shots[start : start + size] for start in range(0, len(shots), size)}

    def _solve_blocks(
        self, strategy: Strategy, writer: ResultWriter | None, blocks: dict[int, Sequence[Shot]]
    ) -> Iterator[tuple[int, Solution | None]]:
        if not blocks:
            return
        recording = self.survey.recording
        # Made here even for a cluster, so that the modes are computed once and the workers find them cached.
        solver = _BlockSolver(lambda: self.scheme, recording, strategy, writer)
        if not self._is_parallel(strategy):
            many_small_products = isinstance(solver.integrator, Modal)
            yield from _solve_here(
                solver, blocks, min(self.cluster._slots(), _MOST_THREADS) if many_small_products else 1
            )
            return
        if writer is None:
            check_cluster(self.cluster, None)
        log.info("Solving %d blocks of shots on %d workers", len(blocks), self.cluster._slots())
        prepare = partial(_BlockSolver, self.scheme.recipe(), recording, strategy, writer)
        with TaskGroup(self.cluster, prepare) as tasks, progress("Shots", len(blocks)) as advance:
            for number, shots in blocks.items():
                tasks.submit(solve_block, number, shots)
            for result in tasks.results():
                yield result
                advance(1)

    def _frame(self, strategy: Strategy) -> xr.Dataset:
        chosen = {"integrator": strategy.integrator, "step": strategy.step}
        return result_frame(self.scheme.domain.medium, self.survey, self.attributes | chosen)

    @property
    def _dims(self) -> dict[str, tuple[str, ...]]:
        return solved_dims(self.scheme.domain.medium.grid, self.survey.recording)

    def _require_disk(self, writer: ResultWriter, resuming: bool) -> None:
        need = result_bytes(self.scheme.domain.medium.grid.shape, self.survey) * (
            2 if is_netcdf(writer.location) else 1
        )
        written = sum(writer.draft.file_sizes().values()) if resuming else 0
        require_disk(f"the result at {writer.location}", need - written, writer.location.free_space())


def result_bytes(cells: tuple[int, ...], survey: Survey) -> int:
    recording = survey.recording
    fields = (1 + len(cells)) * math.prod(cells) * len(recording.snapshots)
    return 8 * len(survey.shots) * (fields + recording.receiver_count * len(recording.trace_times))


class _BlockSolver:
    def __init__(
        self, make_scheme: Callable[[], Scheme], recording: Recording, strategy: Strategy, writer: ResultWriter | None
    ) -> None:
        self.integrator = strategy.start(make_scheme(), recording)
        self.block_size = strategy.block
        self.writer = writer


def _solve_here(
    solver: _BlockSolver, blocks: dict[int, Sequence[Shot]], threads: int
) -> Iterator[tuple[int, Solution | None]]:
    # The first block pays for what all share, with every BLAS thread and with its own progress bars.
    (number, shots), *rest = blocks.items()
    yield solve_block(solver, number, shots)
    with progress("Shots", len(rest)) as advance, ExitStack() as stack:
        solved: Iterator[tuple[int, Solution | None]] = (solve_block(solver, *block) for block in rest)
        if threads > 1 and len(rest) > 1:
            stack.enter_context(one_blas_thread())
            pool = ThreadPoolExecutor(threads)
            stack.callback(pool.shutdown, cancel_futures=True)
            futures = [pool.submit(copy_context().run, partial(solve_block, solver, *block)) for block in rest]
            solved = (future.result() for future in futures)
        for result in solved:
            yield result
            advance(1)


def solve_block(solver: _BlockSolver, number: int, shots: Sequence[Shot]) -> tuple[int, Solution | None]:
    """Returns the solution, or writes it to the block's own region of the result."""
    writer, scheme = solver.writer, solver.integrator.scheme
    if writer is None:
        return number, solver.integrator.run(shots)
    if writer.is_block_finished(number):  # Dask repeats a task whose worker it lost
        return number, None
    solution, first = solver.integrator.run(shots), number * solver.block_size
    for name, values in (("energy", solution.energy), ("traces", solution.traces)):
        if values.size:
            writer.write(name, (slice(first, first + len(shots)),), values)
    at_once = max(1, _FIELD_ENTRIES_AT_ONCE // scheme.faces.size)
    for shot in range(len(shots)):
        for start in range(0, solution.energy.shape[1], at_once):
            times = slice(start, start + at_once)
            fields = pressure_fields(scheme, solution.pressure[shot, times])
            for name, field in (fields | velocity_fields(scheme, solution.velocity[shot, times])).items():
                writer.write(name, (first + shot, times), field)
    writer.mark_finished(number)
    return number, None
