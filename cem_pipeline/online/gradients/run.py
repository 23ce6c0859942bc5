"""Running a gradient block by block, here or on Dask, into memory or into a file."""

import hashlib
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cem_pipeline.online.assembly.multiscale import MultiscaleScheme
from cem_pipeline.online.assembly.stiffness import SparseStiffness
from cem_pipeline.online.gradients.misfit import Misfit
from cem_pipeline.online.gradients.on_basis import Pattern, Share, find_pattern
from cem_pipeline.online.gradients.planning import plan_gradient
from cem_pipeline.online.gradients.tasks import Sums, Worker
from cem_pipeline.online.surveys.judging.judge import judge, judge_steps
from cem_pipeline.online.surveys.planning import Candidate
from cem_pipeline.online.surveys.preparing import check_workers, prepare
from cem_pipeline.online.surveys.problem import Problem
from cem_pipeline.online.surveys.running import Run
from cem_pipeline.online.surveys.strategy import Strategy
from cem_pipeline.results.files import PROGRESS
from cem_pipeline.results.layout import result_frame
from cem_pipeline.results.long_names import labels_of
from cem_pipeline.results.writer import ResultWriter
from cem_pipeline.runtime.task_group import TaskGroup
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.fingerprint import fingerprint
from cem_pipeline.support.limits import format_seconds
from cem_pipeline.support.progress import log, progress
from cem_pipeline.support.threads import one_blas_thread

PARAMETERS = ("kappa", "rho", "velocity", "density")
_SAVING_SHARE = 0.05  # of the time, at most
_Tasks = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterator[Any]]


@dataclass(frozen=True)
class GradientRun(Run):
    misfit: Misfit

    def into_memory(self) -> xr.Dataset:
        chosen = self._choose(None)
        frame = self._judged_frame(chosen.strategy)
        check_workers(chosen, self.pool, None)
        values = self._compute(chosen, None)
        return frame.assign({name: (dims, values[name], labels_of(name)) for name, dims in self._dims.items()})

    def _fill(self, chosen: Candidate, writer: ResultWriter) -> int:
        for name, values in self._compute(chosen, writer).items():
            writer.write(name, (), values)
        writer.mark_finished(0)
        return 1

    def _choose(self, resumed: dict[str, Any] | None) -> Candidate:
        begun = Strategy(**resumed) if resumed else None
        chosen = plan_gradient(Problem.of(self.scheme), self.survey, self.options, self.pool, begun)
        steps, projected = chosen.strategy.laguerre(self.survey.recording.end).steps, format_seconds(chosen.seconds)
        log.info(
            "Gradient: %d implicit steps each way, %d shots at a time (projected: %s)",
            steps,
            chosen.strategy.block,
            projected,
        )
        if reason := prepare(self.scheme, self.survey, chosen.strategy, self.pool):
            raise InputError(f"{reason}. Rebuild with more layers or modes")
        return chosen

    def _compute(self, chosen: Candidate, writer: ResultWriter | None) -> dict[str, Floats]:
        scheme, strategy, pattern = self.scheme, chosen.strategy, None
        shapes: Floats = np.empty(0)
        if isinstance(scheme, MultiscaleScheme):
            parts = SparseStiffness(scheme, strategy.octave)
            pattern, shapes = find_pattern(scheme.coarse, parts, strategy.laguerre(1.0).rate), parts.own_modes.shapes
        with ExitStack() as stack:
            arguments = replace(self.survey, shots=[]), strategy, pattern
            if chosen.workers:
                tasks: _Tasks = stack.enter_context(
                    TaskGroup(self.pool, partial(Worker, scheme.recipe(), *arguments))
                ).map
            else:
                stack.enter_context(one_blas_thread())
                tasks = partial(_map_here, Worker(lambda: scheme, *arguments))
            # Sums hold only for the own modes and the pattern that they were made with.
            sums = self._correlate(tasks, strategy, writer, fingerprint(shapes, pattern))
            judge_steps(strategy, sums.doubts)
            on_cells = sums.values if pattern is None else self._on_cells(tasks, pattern, shapes, sums.compact())
        misfits = np.array([sums.misfits[number] for number in range(len(self.survey.shots))])
        return {"misfit": misfits, **self._derivatives(on_cells.reshape(-1, *scheme.domain.shape))}

    def _correlate(self, tasks: _Tasks, strategy: Strategy, writer: ResultWriter | None, stamp: str) -> Sums:
        shots, saved = self.survey.shots, writer.draft / PROGRESS / "sums.npz" if writer else None
        sums, starts = Sums.from_bytes(saved.read() if saved else None, stamp), range(0, len(shots), strategy.block)
        left = [
            list(range(len(shots))[first : first + strategy.block]) for first in starts if first not in sums.misfits
        ]
        if sums.misfits:
            log.info("Resuming: %d of %d blocks are done", len(starts) - len(left), len(starts))
        blocks = ((block[0], [shots[number] for number in block], self.misfit.of_shots(block)) for block in left)
        next_saving = 0.0
        with progress("Correlating", len(left)) as advance:
            for part in tasks(Worker.correlate, blocks):
                sums.add(part)
                if writer and saved and (now := time.monotonic()) >= next_saving:
                    saved.write(sums.to_bytes(stamp))
                    writer.mark_finished(0)  # so that a rerun carries on with this draft
                    next_saving = now + (time.monotonic() - now) / _SAVING_SHARE
                advance(1)
        return sums

    def _on_cells(self, tasks: _Tasks, pattern: Pattern, shapes: Floats, sums: Sums) -> Floats:
        assert isinstance(self.scheme, MultiscaleScheme)
        coarse, total = self.scheme.coarse, np.empty((len(sums.scales), *self.scheme.domain.shape))

        def share(number: int) -> Share:
            count = pattern.modes[number]
            return Share(shapes[number, :count, :count], pattern.columns[number], pattern.panel(sums.values, number))

        scopes = ((tile, coarse.grown(tile, coarse.layers)) for tile in coarse.tiles)
        work = (
            (tile, {at: share(int(np.ravel_multi_index(at, coarse.shape))) for at in scope}) for tile, scope in scopes
        )
        with progress("Imaging", len(coarse.tiles)) as advance:
            for found in tasks(Worker.on_cells, work):
                for element, values in found.items():
                    scaled = values * sums.scales[:, None]
                    total[:, *coarse.window(element)] = scaled.reshape(-1, *coarse.element_shape(element))
                advance(1)
        return total

    def _derivatives(self, sums: Floats) -> dict[str, Floats]:
        """δK is the flows' product times δκ/κ², and δM the pressures' times δρ (1 + q/Q)."""
        medium, losses = self.scheme.domain.medium, self.survey.losses
        flows, masses, *lost = medium.grid.cell_volume * sums[:, *self.scheme.domain.interior()]
        by_kappa, by_rho = flows / medium.kappa**2, masses + losses.inverse_quality * lost[0] if losses else masses
        by_velocity = -2 * medium.rho / medium.speed * by_rho
        by_density = -medium.kappa * (medium.kappa * by_kappa + medium.rho * by_rho)
        return dict(zip(self._dims, (by_kappa, by_rho, by_velocity, by_density), strict=False))

    def _judged_frame(self, strategy: Strategy) -> xr.Dataset:
        chosen = {"integrator": "implicit", "band": strategy.band}
        error = judge(Problem.of(self.scheme), self.survey, strategy)
        frame = result_frame(self.scheme.domain.medium, self.survey, self.attributes | chosen | {"grid_error": error})
        return frame.drop_dims("trace_time")

    def fingerprint(self) -> str:
        misfit, data = self.misfit, hashlib.sha256()
        if misfit.function is not None:
            raise InputError("a gradient of your own function cannot tell whether it is up to date; give no path")
        for shot in range(len(self.survey.shots)) if misfit.observed else ():
            assert misfit.observed
            data.update(misfit.observed.stated(shot).tobytes())
        survey = Problem.of(self.scheme).identity(self.survey, self.options).current
        return fingerprint(
            "gradient", survey, data.hexdigest(), misfit.observed and misfit.observed.gathers.times, misfit.given
        )

    @property
    def _dims(self) -> dict[str, tuple[str, ...]]:
        return {f"gradient_{name}": self.scheme.domain.medium.grid.dims for name in PARAMETERS} | {"misfit": ("shot",)}

    @property
    def _bytes(self) -> int:
        return len(PARAMETERS) * self.scheme.domain.medium.kappa.nbytes


def _map_here(worker: Worker, function: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
    return (function(worker, *each) for each in arguments)
