"""How a gradient's shots are cut into blocks, and where those run."""

from dataclasses import replace

from cem_pipeline.model.survey import Survey
from cem_pipeline.online.surveys.costs import Cost, Costs
from cem_pipeline.online.surveys.planning import Candidate, best_place, choose_strategy, even_share, why_not_implicit
from cem_pipeline.online.surveys.problem import Problem
from cem_pipeline.online.surveys.strategy import Options, Strategy
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import memory_limit

_OVER_FORWARD = 2.6
_WIDEST = {True: 64, False: 4}  # with a basis, and without


class _Costs(Costs):
    def kept_bytes(self, strategy: Strategy) -> float:
        """Of each shot's two waves."""
        return (4.0 * self.terms + (2 if self.has_basis else 4)) * self.dimension * self._steps(strategy)

    def of(self, strategy: Strategy) -> Cost:
        cost, sums = super().of(strategy), 20_000 * self.dimension * self.has_basis
        return replace(
            cost,
            block_seconds=_OVER_FORWARD * cost.block_seconds,
            memory=cost.memory + strategy.block * self.kept_bytes(strategy) + sums,
            client_memory=cost.client_memory + 2 * sums,
            shared_seconds=cost.shared_seconds + 3e-5 * self._cells * self.has_basis,
        )


def plan_gradient(
    problem: Problem, survey: Survey, options: Options, pool: Pool, begun: Strategy | None = None
) -> Candidate:
    if reason := why_not_implicit(problem, 'or use scheme = "fine"'):
        raise InputError(f"a gradient takes implicit steps, but {reason}")
    strategy, costs = choose_strategy("implicit", problem, survey, options), _Costs(problem, survey, options)
    if strategy.is_rough:
        raise InputError("a gradient needs sources with smooth wavelets, and no initial data; taper or delay them")

    def cuts(workers: int) -> list[Strategy]:
        room = min(memory_limit() / 10, pool.memory_per_task(workers) / 3)
        widest = max(1, min(_WIDEST[costs.has_basis], int(room / costs.kept_bytes(strategy))))
        return [begun or replace(strategy, block=even_share(len(survey.shots), widest, workers))]

    return best_place(cuts, costs, pool)
