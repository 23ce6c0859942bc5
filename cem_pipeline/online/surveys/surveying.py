"""Running a survey block by block: here or on Dask, into memory or into a file."""

import math
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import xarray as xr

from cem_pipeline.model.survey import Survey
from cem_pipeline.online.integrators.integrator import Solution
from cem_pipeline.online.surveys.blocks import Outcome, solve_here, solve_on_cluster
from cem_pipeline.online.surveys.costs import Costs
from cem_pipeline.online.surveys.fields import lazy_fields
from cem_pipeline.online.surveys.judging.judge import judge, judge_steps
from cem_pipeline.online.surveys.planning import Candidate, best_place, rank_candidates
from cem_pipeline.online.surveys.preparing import check_workers, prepare, settle
from cem_pipeline.online.surveys.problem import Problem
from cem_pipeline.online.surveys.running import Run
from cem_pipeline.online.surveys.strategy import Block, Strategy
from cem_pipeline.results.layout import result_frame, solved_dims
from cem_pipeline.results.long_names import labels_of
from cem_pipeline.results.writer import ResultWriter
from cem_pipeline.support.limits import require_memory
from cem_pipeline.support.progress import log


class SurveyRun(Run):
    def into_memory(self) -> xr.Dataset:
        recording = self.survey.recording
        entries = recording.trace_count * len(recording.trace_times)
        entries += (1 + len(self.scheme.domain.shape)) * self.scheme.dimension * len(recording.snapshots)
        require_memory("this result", 16 * entries * len(self.survey.shots), advice="give a path to stream it to")
        chosen = self._choose_afresh()
        frame = self._judged_frame(chosen.strategy)
        check_workers(chosen, self.pool, None)
        outcomes = self._solve(chosen, None, chosen.strategy.blocks(self.survey))
        traces = np.empty((len(self.survey.shots), recording.trace_count, len(recording.trace_times)))
        parts = []
        for outcome in sorted(outcomes, key=lambda outcome: outcome.block.number):
            for shots, part in outcome.solutions:
                traces[shots, outcome.block.receivers] = part.traces
                parts.append((part.pressure, part.velocity, part.energy))
        pressure, velocity, energy = map(np.concatenate, zip(*parts, strict=True))
        solution = Solution(pressure, velocity, energy, traces)
        names = recording.trace_names
        values = {"energy": energy, **dict(zip(names, np.split(traces, len(names) or 1, axis=1), strict=False))}
        if recording.snapshots.size:
            values |= lazy_fields(self.scheme, solution)
        return frame.compute().assign(
            {name: (dims, values[name], labels_of(name)) for name, dims in self._dims.items()}
        )

    def _fill(self, chosen: Candidate, writer: ResultWriter) -> int:
        blocks = chosen.strategy.blocks(self.survey)
        if finished := writer.finished_blocks():
            log.info("Resuming: %d of %d blocks are done", len(finished), len(blocks))
        if left := [block for block in blocks if block.number not in finished]:
            self._solve(chosen, writer, left)
        return len(blocks)

    def _choose(self, resumed: dict[str, Any] | None) -> Candidate:
        return self._choose_afresh() if resumed is None else self._choose_again(resumed)

    def _choose_afresh(self) -> Candidate:
        candidates = rank_candidates(Problem.of(self.scheme), self.survey, self.options, self.pool)
        if candidates[0].workers:
            self.pool.make_room("this survey", candidates[0].worker_memory, "")
        return settle(self.scheme, self.survey, self.options, candidates, self.pool)

    def _choose_again(self, stored: dict[str, Any]) -> Candidate:
        # The first release named no integrator, and had modal ones of its own for the fine grid and the sponge.
        stored = {"integrator": "modal" if stored["step"] is None else "leapfrog"} | stored
        strategy = Strategy(**{name: value for name, value in stored.items() if name in Strategy.__annotations__})
        problem = Problem.of(self.scheme)
        if strategy.step is None and strategy.band is None and (problem.manifest is None or problem.domain.is_damped):
            strategy = replace(self._choose_afresh().strategy, block=strategy.block, receiver_block=None)
        chosen = best_place(lambda _: [strategy], Costs(problem, self.survey, self.options), self.pool)
        prepare(self.scheme, self.survey, strategy, self.pool)
        return chosen

    def _solve(self, chosen: Candidate, writer: ResultWriter | None, blocks: list[Block]) -> list[Outcome]:
        solve = solve_on_cluster if chosen.workers else solve_here
        outcomes = list(solve(self.pool, self.scheme, self.survey, chosen.strategy, writer, blocks))
        judge_steps(chosen.strategy, reduce(or_, (outcome.doubts for outcome in outcomes)))
        return outcomes

    def _judged_frame(self, strategy: Strategy) -> xr.Dataset:
        chosen = {"integrator": strategy.integrator, "step": strategy.step, "band": strategy.band}
        chosen["grid_error"] = judge(Problem.of(self.scheme), self.survey, strategy)
        return result_frame(self.scheme.domain.medium, self.survey, self.attributes | chosen)

    @property
    def _dims(self) -> dict[str, tuple[str, ...]]:
        return solved_dims(self.scheme.domain.medium.grid, self.survey.recording)

    @property
    def _bytes(self) -> int:
        return result_bytes(self.scheme.domain.medium.grid.shape, self.survey)


def result_bytes(cells: tuple[int, ...], survey: Survey) -> int:
    recording = survey.recording
    fields = (1 + len(cells)) * math.prod(cells) * len(recording.snapshots)
    return 8 * len(survey.shots) * (fields + recording.trace_count * len(recording.trace_times))
