"""Where a plan's blocks run, in this process or on the workers, and how long that is projected to take."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from cem_pipeline.online.plans.plan import Cost, Parallelism
from cem_pipeline.online.plans.registry import AnyPlan
from cem_pipeline.online.plans.workload import Workload
from cem_pipeline.online.spaces.outline import Outline
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import require_memory, require_time
from cem_pipeline.support.rates import CLUSTER_SECONDS, COMMAND_SECONDS, Work, seconds

_SHORTER = "check the units of the medium and of the times, or use fewer shots or more workers"


@dataclass(frozen=True)
class Candidate:
    plan: AnyPlan
    cost: Cost
    workers: int  # 0 if the blocks are solved in this process
    work: Work  # along the critical path

    @property
    def seconds(self) -> float:
        return seconds(self.work) + COMMAND_SECONDS + (CLUSTER_SECONDS if self.workers else 0.0)

    @property
    def largest_memory(self) -> float:
        return max(self.cost.memory, self.cost.client_memory, self.cost.preparation.memory)


@dataclass(frozen=True)
class Placer:
    workload: Workload[Outline]
    pool: Pool
    cost_of: Callable[[AnyPlan], Cost]

    def best(self, plan: AnyPlan, cuts: Callable[[int], list[AnyPlan]]) -> Candidate:
        """The quickest place and cut. `cuts` gives the plan's variants for a number of workers."""
        pool = self.pool
        gains_from_workers = pool.slots() > 1 and plan.parallelism is Parallelism.PROCESSES
        trials = []
        if gains_from_workers or not pool.is_embedded:
            trials += [(cut, self.on_workers) for cut in cuts(pool.slots())]
        if pool.is_embedded:
            trials += [(cut, self.here) for cut in cuts(1)]
        found = []
        for cut, place in trials:
            try:
                found.append(place(cut))
            except InputError as error:
                refusal = error
        if not found:
            raise refusal
        return min(found, key=lambda candidate: candidate.seconds)

    def here(self, plan: AnyPlan) -> Candidate:
        """Raises InputError if it cannot fit or would never end."""
        cost = self.cost_of(plan)
        require_memory(self._what(plan), max(cost.memory, cost.client_memory), advice=plan.advice)
        candidate = Candidate(plan, cost, 0, self._work(plan, cost, 1))
        require_time(self._what(plan), candidate.seconds, _SHORTER)
        return candidate

    def on_workers(self, plan: AnyPlan) -> Candidate:
        """Raises InputError if it cannot fit or would never end."""
        cost = self.cost_of(plan)
        what = self._what(plan)
        require_memory(what, cost.client_memory, advice=plan.advice)
        workers = self.pool.slots_for(cost.memory)
        self.pool.require_room(f"each worker {what}", cost.memory, workers, plan.advice)
        candidate = Candidate(plan, cost, workers, self._work(plan, cost, workers))
        require_time(f"{what} on {workers} workers", candidate.seconds, _SHORTER)
        return candidate

    def _work(self, plan: AnyPlan, cost: Cost, workers: int) -> Work:
        rounds = math.ceil(plan.cut.count(self.workload.survey) / workers)
        return cost.client + cost.preparation.work / self.pool.slots() + cost.start + rounds * cost.block

    def _what(self, plan: AnyPlan) -> str:
        return f"solving with {self.workload.outline.dimension:,} unknowns and the {plan.integrator} integrator"
