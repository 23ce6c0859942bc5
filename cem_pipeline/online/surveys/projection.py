"""The dry run of a survey."""

from dataclasses import dataclass

from cem_pipeline.model.survey import Survey
from cem_pipeline.online.assembly.stiffness import missing_tiles
from cem_pipeline.online.surveys.costs import tile_cost
from cem_pipeline.online.surveys.judging.judge import judge
from cem_pipeline.online.surveys.planning import rank_candidates
from cem_pipeline.online.surveys.problem import Problem
from cem_pipeline.online.surveys.strategy import Options
from cem_pipeline.online.surveys.surveying import result_bytes
from cem_pipeline.results.writer import ResultWriter
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.location import Location


@dataclass(frozen=True)
class SolvePlan:
    """What a solve has left to do. Memory and disk are in bytes; all three costs are projections."""

    integrator: str | None  # None if the result is up to date
    tasks: int
    workers: int
    worker_memory: int  # of the largest process
    disk: int  # of the result, and of what the store's cache gains
    seconds: float


def plan_solve(
    problem: Problem, survey: Survey, options: Options, location: Location, overwrite: bool, pool: Pool
) -> SolvePlan:
    writer = ResultWriter(location, problem.identity(survey, options))
    if writer.is_finished(overwrite):
        return SolvePlan(None, 0, 0, 0, 0, 0.0)
    best = rank_candidates(problem, survey, options, pool)[0]
    strategy, memory = best.strategy, max(best.worker_memory, best.client_memory)
    judge(problem, survey, strategy)
    tasks, disk = len(strategy.blocks(survey)), float(result_bytes(problem.domain.medium.grid.shape, survey))
    if problem.manifest and strategy.band:
        if tiles := len(missing_tiles(problem.manifest, problem.cached, strategy.octave, survey.losses)):
            cost = tile_cost(problem.manifest.coarse)
            tasks, disk, memory = tasks + tiles, disk + tiles * cost.disk, max(memory, cost.memory)
    elif problem.manifest and strategy.integrator == "modal" and not problem.has_modes:
        disk += 8 * problem.dimension**2
    return SolvePlan(strategy.integrator, tasks, best.workers or 1, int(memory), int(disk), best.seconds)
