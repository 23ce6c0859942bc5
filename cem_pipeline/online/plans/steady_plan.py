"""The plan of a survey that wants only steady waves, and so takes no step."""

from dataclasses import dataclass, replace
from typing import Self

from cem_pipeline.model.methods import BASIS_STEADY, GRID_STEADY
from cem_pipeline.online.plans.block_memory import source_bytes
from cem_pipeline.online.plans.cuts import Cut, even_share
from cem_pipeline.online.plans.plan import Cost, Parallelism, Plan
from cem_pipeline.online.plans.workload import Workload
from cem_pipeline.online.spaces.outline import Outline
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.support.rates import NO_WORK


@dataclass(frozen=True, kw_only=True)
class GridSteadyPlan(Plan[Outline, Space]):
    """Each block factors the system anew, so the blocks are as wide as fit."""

    kind = "grid-steady"
    method = GRID_STEADY
    parallelism = Parallelism.BLAS
    margin_seconds = 0.0
    widest_block = 4096
    block_bytes = 2 * 10**9
    advice = "use fewer cells or frequencies, or a basis"

    @classmethod
    def choose(cls, workload: Workload[Outline]) -> Self:
        return cls()

    def cuts(self, workload: Workload[Outline], workers: int) -> list[Self]:
        return [replace(self, cut=Cut(even_share(len(workload.survey.shots), self._widest(workload), workers)))]

    def _stepped_per_shot(self, workload: Workload[Outline]) -> int:
        return 1

    def _source_bytes(self, workload: Workload[Outline], shots: int) -> float:
        return source_bytes(workload, workload.terms_in(shots), workload.loads_in(shots))

    def _own_cost(self, workload: Workload[Outline]) -> Cost:
        return Cost(self.cut.shots * workload.loading_work, NO_WORK, self.cut.shots * workload.shot_bytes)


@dataclass(frozen=True, kw_only=True)
class BasisSteadyPlan(GridSteadyPlan):
    kind = "basis-steady"
    method = BASIS_STEADY
    advice = "use a smaller domain or fewer frequencies, or a long tone burst and maps"
