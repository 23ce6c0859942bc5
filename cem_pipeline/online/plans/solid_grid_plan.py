"""Implicit steps on the fine grid of a solid."""

import math
from dataclasses import dataclass

from cem_pipeline.model.methods import SOLID_GRID_IMPLICIT
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.integrators.implicit.implicit_integrator import ImplicitIntegrator
from cem_pipeline.online.plans.implicit_plans import FineImplicitPlan
from cem_pipeline.online.plans.plan import Cost
from cem_pipeline.online.plans.workload import Workload
from cem_pipeline.online.spaces.outline import GridOutline
from cem_pipeline.online.spaces.solid_grid_space import SolidGridSpace
from cem_pipeline.online.spaces.solid_grid_stepper import SolidGridStepper
from cem_pipeline.support.rates import CALL, ENTRY, FLOP

_ENTRIES_PER_LEVEL = 7.5  # of the factor, for each cell, squared component and halving of the narrower side
_FACTORING_FLOPS = 25  # for each cell, cubed component and cell across the narrower side
_FACTORING_PASSES = 20  # over each entry
_MATRIX_BYTES = 500  # for each cell and squared component, while the factor is made
_CALLS_PER_LEVEL = 10
_WIDEST = 16


@dataclass(frozen=True, kw_only=True)
class SolidGridPlan(FineImplicitPlan[SolidGridSpace]):
    kind = "solid-grid-implicit"
    method = SOLID_GRID_IMPLICIT
    advice = "use fewer cells, or a basis"

    def start(self, space: SolidGridSpace, survey: Survey) -> ImplicitIntegrator:
        stepper = SolidGridStepper(space.grid, self.rate, survey.losses)
        return ImplicitIntegrator(stepper, self.laguerre(survey.recording.end), space.law, self.is_broadband)

    def _most_columns(self, workload: Workload[GridOutline]) -> int:
        return _WIDEST

    def _own_cost(self, workload: Workload[GridOutline]) -> Cost:
        outline = workload.outline
        components = len(workload.survey.recording.components)
        across = min(outline.domain.shape)
        levels = math.log2(across + 1)
        entries = _ENTRIES_PER_LEVEL * levels * components**2 * outline.cells
        columns = self.columns(workload)
        factoring = (
            _FACTORING_PASSES * entries * ENTRY + _FACTORING_FLOPS * components**3 * outline.cells * across * FLOP
        )
        step = _CALLS_PER_LEVEL * levels * CALL + entries * (2 + columns / 4) * ENTRY
        memory = 8 * entries + _MATRIX_BYTES * components**2 * outline.cells + self._block_bytes(workload)
        return Cost(self.steps(workload) * step, factoring, memory)
