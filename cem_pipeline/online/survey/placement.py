"""Where a plan's blocks run, in this process, on the workers or in regions, and how long that is projected to take."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from cem_pipeline.online.plans.plan import Cost, Parallelism
from cem_pipeline.online.plans.registry import AnyPlan
from cem_pipeline.online.plans.workload import Workload
from cem_pipeline.online.spaces.outline import Outline
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import format_bytes, format_count, require_memory, require_time
from cem_pipeline.support.rates import CLUSTER_SECONDS, COMMAND_SECONDS, IDLE_BYTES, Work, seconds

_SHORTER = "check the units of the medium and of the times, or use fewer shots or more workers"
_NARROWINGS = 1, 2, 4, 8  # blocks in regions are tried as narrow as they would be for so many workers
_COUNT_STEP = 1.2  # between the numbers of regions that are tried
_MOST_REGIONS = 10_000


@dataclass(frozen=True)
class Candidate:
    plan: AnyPlan
    cost: Cost
    workers: int  # 0 if none is needed
    work: Work  # along the critical path

    @property
    def has_blocks_on_workers(self) -> bool:
        """In regions the client solves the blocks, and the workers only take their steps."""
        return bool(self.workers) and self.plan.regions == 1

    @property
    def seconds(self) -> float:
        return seconds(self.work) + COMMAND_SECONDS + (CLUSTER_SECONDS if self.workers else 0.0)

    @property
    def worker_memory(self) -> float:
        """Of each task that solves or steps."""
        if self.plan.regions == 1:
            return self.cost.memory
        return IDLE_BYTES + math.ceil(self.plan.regions / self.workers) * self.cost.region_memory

    @property
    def client_memory(self) -> float:
        return self.cost.client_memory if self.has_blocks_on_workers else max(self.cost.memory, self.cost.client_memory)

    @property
    def largest_memory(self) -> float:
        """Of any process, but for the client of regions."""
        client = self.client_memory if self.plan.regions == 1 else 0.0
        return max(self.worker_memory, client, self.cost.preparation.memory)


@dataclass(frozen=True)
class Placer:
    workload: Workload[Outline]
    pool: Pool
    cost_of: Callable[[AnyPlan], Cost]
    advice: str  # in place of a plan's own, if the survey is to blame and not the system

    def best(self, plan: AnyPlan, cuts: Callable[[int], list[AnyPlan]]) -> Candidate:
        """The quickest place and cut. `cuts` gives the plan's variants for a number of workers."""
        asked = self.workload.options.regions
        count = (asked or plan.regions) if plan.is_divisible else 1
        if count > 1:
            return self._best_in_regions(cuts, [count], None)
        try:
            return self._best_whole(plan, cuts)
        except InputError as refusal:
            if asked or not plan.is_divisible:
                raise
            return self._best_in_regions(cuts, range(2, self.pool.slots() + 1), refusal)

    def like(self, candidate: Candidate, plan: AnyPlan) -> Candidate:
        """Another plan in the same place."""
        if candidate.plan.regions > 1:
            return self.in_regions(plan)
        return self.on_workers(plan) if candidate.workers else self.here(plan)

    def here(self, plan: AnyPlan) -> Candidate:
        """Raises InputError if it cannot fit or would never end."""
        cost = self.cost_of(plan)
        candidate = Candidate(plan, cost, 0, self._work(plan, cost, 1))
        require_time(self._what(plan), candidate.seconds, _SHORTER)  # first, since no memory would help
        require_memory(self._what(plan), max(cost.memory, cost.client_memory), advice=self._advice(plan))
        return candidate

    def on_workers(self, plan: AnyPlan) -> Candidate:
        """Raises InputError if it cannot fit or would never end."""
        cost = self.cost_of(plan)
        what = self._what(plan)
        workers = self.pool.slots_for(cost.memory)
        candidate = Candidate(plan, cost, workers, self._work(plan, cost, workers))
        require_time(f"{what} on {format_count(workers, 'worker')}", candidate.seconds, _SHORTER)
        require_memory(what, cost.client_memory, advice=self._advice(plan))
        self.pool.require_room(f"each worker {what}", cost.memory, workers, self._advice(plan))
        return candidate

    def in_regions(self, plan: AnyPlan) -> Candidate:
        """Raises InputError if it cannot fit or would never end."""
        candidate = self._on_so_many(plan, min(self.pool.slots(), plan.regions))
        what = f"each of {candidate.workers} workers {self._what(plan)}"
        self.pool.require_room(what, candidate.largest_memory, candidate.workers, "")
        return candidate

    def _best_whole(self, plan: AnyPlan, cuts: Callable[[int], list[AnyPlan]]) -> Candidate:
        pool = self.pool
        gains_from_workers = pool.slots() > 1 and plan.parallelism is Parallelism.PROCESSES
        trials = []
        if gains_from_workers or not pool.is_embedded:
            trials += [partial(self.on_workers, cut) for cut in cuts(pool.slots())]
        if pool.is_embedded:
            trials += [partial(self.here, cut) for cut in cuts(1)]
        return min(_admitted(trials), key=lambda candidate: candidate.seconds)

    def _best_in_regions(
        self, cuts: Callable[[int], list[AnyPlan]], counts: Sequence[int], refusal: InputError | None
    ) -> Candidate:
        """`refusal` is that of the whole system, if the regions were not asked for."""
        plans = list(dict.fromkeys(plan for shares in _NARROWINGS for plan in cuts(shares)))
        if refusal and self.pool.is_embedded:  # its workers share the memory that was too little
            raise self._with_workers_needed(refusal, plans)

        def placed(plan: AnyPlan, count: int) -> Candidate:
            return self.in_regions(plan.in_regions(count, self.workload))

        try:
            found = _admitted([partial(placed, plan, count) for count in _some_of(counts) for plan in plans])
        except InputError as last:
            raise self._with_workers_needed(refusal or last, plans) from None
        return min(found, key=lambda candidate: candidate.seconds)

    def _with_workers_needed(self, refusal: InputError, plans: list[AnyPlan]) -> InputError:
        """Add the fewest workers as large as the pool's that would do, or else the smallest that would."""
        limit = self.pool.memory_per_task(self.pool.slots())
        enough = None
        for count in _some_of(range(2, _MOST_REGIONS)):
            try:
                split = [plan.in_regions(count, self.workload) for plan in plans]
                found = _admitted([partial(self._on_so_many, plan, count) for plan in split])
            except InputError:
                break
            smallest = min(found, key=lambda candidate: candidate.largest_memory)
            if enough is None or smallest.largest_memory < enough.largest_memory:
                enough = smallest
            if enough.largest_memory <= limit:
                break
        if enough is None:
            return refusal
        needed = f"{enough.workers} workers that can each use {format_bytes(enough.largest_memory)}"
        return InputError(f"{refusal}. Split into regions, it would fit on {needed}")

    def _on_so_many(self, plan: AnyPlan, workers: int) -> Candidate:
        """In regions, whatever the size of the workers."""
        cost = self.cost_of(plan)
        block = cost.block + math.ceil(plan.regions / workers) * cost.region_work
        candidate = Candidate(plan, cost, workers, self._work(plan, replace(cost, block=block), 1))
        require_memory(f"the client {self._what(plan)}", candidate.client_memory, advice=self._advice(plan))
        require_time(f"{self._what(plan)} on {format_count(workers, 'worker')}", candidate.seconds, _SHORTER)
        return candidate

    def _work(self, plan: AnyPlan, cost: Cost, workers: int) -> Work:
        rounds = math.ceil(plan.cut.count(self.workload.survey) / workers)
        return cost.client + cost.preparation.work / self.pool.slots() + cost.start + rounds * cost.block

    def _advice(self, plan: AnyPlan) -> str:
        return self.advice or plan.advice

    def _what(self, plan: AnyPlan) -> str:
        return f"solving with {self.workload.outline.dimension:,} unknowns and the {plan.integrator} integrator"


def _admitted(trials: Sequence[Callable[[], Candidate]]) -> list[Candidate]:
    """If all are refused, this raises the last refusal."""
    found = []
    refusal = InputError("there is no way to place this run")
    for trial in trials:
        try:
            found.append(trial())
        except InputError as error:
            refusal = error
    if not found:
        raise refusal
    return found


def _some_of(counts: Sequence[int]) -> list[int]:
    """The first few of some ascending counts, then ever fewer, and the last."""
    some = list(counts[:1])
    for count in counts:
        if count >= _COUNT_STEP * some[-1] or count == counts[-1] > some[-1]:
            some.append(count)
    return some
