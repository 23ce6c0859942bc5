"""The plan of a survey that wants only steady waves, and so takes no step."""

from dataclasses import dataclass, replace
from typing import NoReturn, Self

from cem_pipeline.model.methods import BASIS_STEADY, GRID_STEADY
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.integrators.excitation import Excitation
from cem_pipeline.online.integrators.integrator import Integrator, Readout, Response, Watch
from cem_pipeline.online.plans.cuts import Cut, even_share
from cem_pipeline.online.plans.plan import Cost, Parallelism, Plan
from cem_pipeline.online.plans.workload import Workload
from cem_pipeline.online.spaces.outline import Outline
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.rates import NO_WORK

_NO_TIME = "a survey of steady waves records nothing in time"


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

    def start(self, space: Space, survey: Survey) -> Integrator[None]:
        return _Idle()

    def _stepped_per_shot(self, workload: Workload[Outline]) -> int:
        return 1

    def _own_cost(self, workload: Workload[Outline]) -> Cost:
        return Cost(self.cut.shots * workload.loading_work, NO_WORK, self.cut.shots * workload.shot_bytes)


@dataclass(frozen=True, kw_only=True)
class BasisSteadyPlan(GridSteadyPlan):
    kind = "basis-steady"
    method = BASIS_STEADY
    advice = "use a smaller domain or fewer frequencies, or a long tone burst and maps"


class _Idle(Integrator[None]):
    def probe(self, readout: Readout) -> None:
        return None

    def respond(self, excitation: Excitation) -> Response[None]:
        return _NoMotion()


class _NoMotion(Response[None]):
    def traces(self, probe: None) -> NoReturn:
        raise AssertionError(_NO_TIME)

    def states(self, times: Floats) -> NoReturn:
        raise AssertionError(_NO_TIME)

    def stream(self, times: Floats, watch: Watch) -> NoReturn:
        raise AssertionError(_NO_TIME)

    def run(self) -> None:
        """There are no steps."""
