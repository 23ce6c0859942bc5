"""Implicit steps on the fine grid, and what they share with those on a basis."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from cem_pipeline.model.methods import GRID_IMPLICIT
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.first_order.grid_stepper import GridStepper, factor_fill
from cem_pipeline.online.first_order.leapfrog import cell_losses
from cem_pipeline.online.integrators.implicit.band import needed_band
from cem_pipeline.online.integrators.implicit.implicit_integrator import ImplicitIntegrator
from cem_pipeline.online.integrators.implicit.laguerre import Laguerre
from cem_pipeline.online.integrators.integrator import FEWEST_IN_STRETCH, STRETCH_VALUES
from cem_pipeline.online.plans.cuts import SHOTS_AT_ONCE, Cut, ReciprocalCut, even_share
from cem_pipeline.online.plans.plan import GRID_BLOCK_UNKNOWNS, Cost, OutlineType, Parallelism, Plan, SpaceType
from cem_pipeline.online.plans.workload import Workload, rounded
from cem_pipeline.online.spaces.grid_space import GridSpace
from cem_pipeline.online.spaces.outline import GridOutline
from cem_pipeline.support.rates import CALL, ENTRY, FLOP, INDEXED

TOLERANCE = 1e-3
BAND_OVER_SPECTRUM = 1.5  # the band of broadband shots, over the space's highest frequency
_BAND_OVER_WAVELET = 2.0  # but a wavelet may always have this many times its own top
_BROADBAND_HANDICAP = 3.0  # times its projected time, since it leaves some of such shots out
_MODAL_TOLERANCE = 1e-6
_MODAL_STEPS = 3000
_NARROWEST_BLOCK = 8
_UNKNOWN_BYTES = 400  # of the fine grid's matrices
_FILL_BYTES = 14
_ORDERING_WORK = 50 * INDEXED  # for each unknown
_SUPERLU_FLOP = 6 * FLOP
_SOLVE_CALLS = 2.5


@dataclass(frozen=True, kw_only=True)
class ImplicitPlan(Plan[OutlineType, SpaceType]):
    band: float  # the highest frequency that is kept
    tolerance: float  # for what is left out
    is_broadband: bool  # whether the shots reach beyond the band
    stands_in_for_modes: bool  # where the user asks for the modal integrator, and there are no modes

    parallelism = Parallelism.PROCESSES
    margin_seconds = 3.0
    widest_block = 112

    @staticmethod
    def _band_settings(workload: Workload[OutlineType], tolerance: float, widest: float) -> dict[str, Any]:
        """The band that the wavelets need, or `widest` if that is less."""
        wavelets = workload.telling_wavelets
        widest = max([widest, *(_BAND_OVER_WAVELET * (wavelet._top_frequency() or 0.0) for wavelet in wavelets)])
        needs = [needed_band(wavelet, workload.end, tolerance, widest) for wavelet in wavelets]
        need = math.inf if workload.has_initial_data else max(*needs, 1 / workload.end)
        return {
            "band": rounded(min(need, widest)),
            "tolerance": tolerance,
            "is_broadband": need > widest,
            "stands_in_for_modes": workload.options.integrator == "modal",
        }

    @property
    def integrator(self) -> str:
        return "modal" if self.stands_in_for_modes else "implicit"

    @property
    def attributes(self) -> dict[str, object]:
        return super().attributes | {"band": self.band}

    @property
    def rate(self) -> float:
        return 2 * np.pi * self.band

    def laguerre(self, end: float) -> Laguerre:
        return Laguerre(self.rate, end, self.tolerance)

    def describe(self, survey: Survey) -> str:
        steps = self.laguerre(survey.recording.end).steps
        whose = " of the receivers" if self.cut.is_reciprocal else ""
        return f"{self.integrator}, keeping frequencies up to {self.band:.3g} in {steps} implicit steps{whose}"

    def handicapped(self, seconds: float) -> float:
        margin = 0.0 if self.stands_in_for_modes else self.margin_seconds
        return margin + seconds * (_BROADBAND_HANDICAP if self.is_broadband else 1.0)

    def cuts(self, workload: Workload[OutlineType], workers: int) -> list[Self]:
        survey = workload.survey
        shots = len(survey.shots)
        widest = self._widest(workload)
        cuts = [Cut(even_share(shots, widest, workers))]
        is_reciprocal = survey.recording.is_plain and not (self.is_broadband or survey.recording.has_fields)
        if is_reciprocal and survey.recording.trace_count < shots:
            quantities = len(survey.recording.quantities)
            receivers = even_share(survey.recording.receiver_count, max(widest // quantities, 1), workers)
            fitting = self._block_room // self._reading_bytes(workload, receivers * quantities)
            together = min(max(1, fitting // SHOTS_AT_ONCE) * SHOTS_AT_ONCE, shots)
            cuts.append(ReciprocalCut(together, receivers, quantities))
        return [replace(self, cut=cut) for cut in cuts]

    def columns(self, workload: Workload[OutlineType]) -> int:
        """How many a block steps."""
        if self._shares_loads(workload):
            return workload.loads
        return self.cut.columns(self._stepped_per_shot(workload))

    def is_driven(self, workload: Workload[OutlineType]) -> bool:
        """Whether the loads change from step to step."""
        is_summed = workload.columns_per_shot > self._stepped_per_shot(workload)
        return is_summed and not (self.cut.is_reciprocal or self._shares_loads(workload))

    def _shares_loads(self, workload: Workload[OutlineType]) -> bool:
        steps_shots = self.cut.is_reciprocal or self.is_broadband or workload.survey.recording.has_fields
        return not steps_shots and workload.columns_per_shot > 1 and workload.loads <= self.cut.shots

    def _stepped_per_shot(self, workload: Workload[OutlineType]) -> int:
        return workload.columns_per_shot if self.is_broadband else 1

    def steps(self, workload: Workload[OutlineType]) -> float:
        """Those of a block. Each further stretch of a map's times takes half of them again, on average."""
        at_once = max(STRETCH_VALUES // (workload.outline.dimension * self.columns(workload)), FEWEST_IN_STRETCH)
        return self.laguerre(workload.end).steps * (1 + workload.map_samples // at_once / 2)

    def _column_bytes(self, workload: Workload[OutlineType]) -> int:
        return workload.shot_bytes // 2 + 8 * self.laguerre(workload.end).steps * workload.readings

    def _reading_bytes(self, workload: Workload[OutlineType], receivers: int) -> int:
        """What each shot adds to a block whose receivers are stepped."""
        loads = max(workload.loads // len(workload.survey.shots), 1)
        return 4 * self.laguerre(workload.end).steps * receivers * loads + 8 * workload.source_unknowns


@dataclass(frozen=True, kw_only=True)
class FineImplicitPlan(ImplicitPlan[GridOutline, SpaceType]):
    """On the fine grid of any physics."""

    @classmethod
    def choose(cls, workload: Workload[GridOutline]) -> Self:
        outline = workload.outline
        widest = BAND_OVER_SPECTRUM * outline.bulk_frequency
        if workload.options.integrator != "modal":
            return cls(**cls._band_settings(workload, TOLERANCE, widest))
        # In place of modes, the steps leave next to nothing out.
        affordable = min(BAND_OVER_SPECTRUM * outline.highest_frequency, _MODAL_STEPS / (2 * np.pi * workload.end))
        return cls(**cls._band_settings(workload, _MODAL_TOLERANCE, max(widest, affordable)))


@dataclass(frozen=True, kw_only=True)
class GridImplicitPlan(FineImplicitPlan[GridSpace]):
    kind = "grid-implicit"
    method = GRID_IMPLICIT

    def start(self, space: GridSpace, survey: Survey) -> ImplicitIntegrator:
        stepper = GridStepper(space.system, self.rate, cell_losses(survey.losses, space.domain))
        return ImplicitIntegrator(stepper, self.laguerre(survey.recording.end), space.law, self.is_broadband)

    def _most_columns(self, workload: Workload[GridOutline]) -> int:
        return max(GRID_BLOCK_UNKNOWNS // workload.outline.dimension, _NARROWEST_BLOCK)

    def _own_cost(self, workload: Workload[GridOutline]) -> Cost:
        outline = workload.outline
        size = outline.cells * (1 if outline.domain.medium.mass == "lumped" else outline.axes)
        fill = factor_fill(size, outline.axes)
        columns = self.columns(workload)
        factoring = size * (_ORDERING_WORK + fill * (INDEXED + fill * _SUPERLU_FLOP))
        step = _SOLVE_CALLS * CALL + size * fill * (1 + columns / 2) * ENTRY
        memory = size * (_UNKNOWN_BYTES + _FILL_BYTES * fill) + columns * self._column_bytes(workload)
        return Cost(self.steps(workload) * step, factoring, memory)
