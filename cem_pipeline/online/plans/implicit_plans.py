"""Implicit steps on the fine grid, and what they share with those on a basis."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from cem_pipeline.linalg.row_panels import ROWS_AT_ONCE
from cem_pipeline.model.methods import GRID_IMPLICIT
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.first_order.grid_stepper import GridStepper
from cem_pipeline.online.first_order.leapfrog import cell_losses
from cem_pipeline.online.integrators.implicit.band import needed_band
from cem_pipeline.online.integrators.implicit.implicit_integrator import ImplicitIntegrator, kept_weights
from cem_pipeline.online.integrators.implicit.laguerre import Laguerre
from cem_pipeline.online.integrators.implicit.superposition import SUPERPOSED_SHOTS, Columns
from cem_pipeline.online.integrators.integrator import stretch_length
from cem_pipeline.online.plans.block_memory import slab_bytes, source_bytes
from cem_pipeline.online.plans.cuts import SHOTS_AT_ONCE, Cut, ReciprocalCut, even_share
from cem_pipeline.online.plans.plan import GRID_BLOCK_UNKNOWNS, Cost, OutlineType, Parallelism, Plan, SpaceType
from cem_pipeline.online.plans.workload import Workload, rounded
from cem_pipeline.online.spaces.grid_space import GridSpace
from cem_pipeline.online.spaces.outline import GridOutline
from cem_pipeline.physics.acoustic.pressure_solver import DomainSolver
from cem_pipeline.support.rates import CALL, ENTRY, FLOP, INDEXED

TOLERANCE = 1e-3  # the share of a wavelet that may lie above the band, which is then 3.06 times a Ricker's peak
BAND_OVER_SPECTRUM = 1.5  # the band of broadband shots, over the space's highest frequency
_BAND_OVER_WAVELET = 2.0  # but a wavelet may always have this many times its own top
_BROADBAND_HANDICAP = 3.0  # times its projected time, since it leaves some of such shots out
_MODAL_TOLERANCE = 1e-6
_MODAL_STEPS = 3000
_NARROWEST_BLOCK = 8
_CELL_BYTES = 1400  # of the fine grid's matrices, while the factor is made
_ENTRY_BYTES = 14  # of the factor, likewise
_FACTORING_PASSES = 40  # over each entry of the factor
_STEP_PASSES = 40  # over each cell, for each axis and column
_STEP_CALLS = 10
_WEIGHT_WORK = 2 * INDEXED  # for each step and time: a Laguerre function, and two transforms
_SUMMING_WORK = 0.6 * ENTRY  # for each step, time and value of the state. Eight steps share a few passes
# These count the copies of an array that exist together.
_STEP_COPIES = 2  # of what the readings kept, while the signals are applied
_SPECTRUM_COPIES = 6  # of the same, where shots are summed after the steps
_KERNEL_COPIES = 4
_SNAPSHOT_COPIES = 9  # of a state, beyond those in a column's own bytes
_STRETCH_COPIES = 4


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
        """The most that a block steps."""
        if isinstance(self.cut, ReciprocalCut):
            return self.cut.receivers * self.cut.quantities
        shots = self.cut.shots
        counts = {Columns.TERMS: workload.terms_in(shots), Columns.SHOTS: shots, Columns.LOADS: workload.loads}
        return counts[self._kind_of_columns(workload, shots)]

    def is_driven(self, workload: Workload[OutlineType]) -> bool:
        """Whether the loads change from step to step."""
        return not self.cut.is_reciprocal and self._kind_of_columns(workload, self.cut.shots) is Columns.SHOTS

    def _kind_of_columns(self, workload: Workload[OutlineType], shots: int) -> Columns:
        reads_traces_alone = not workload.survey.recording.has_fields
        return Columns.choose(workload.terms_in(shots), workload.loads, shots, self.is_broadband, reads_traces_alone)

    def _stepped_per_shot(self, workload: Workload[OutlineType]) -> int:
        return workload.columns_per_shot if self.is_broadband else 1

    def steps(self, workload: Workload[OutlineType]) -> float:
        """Those of a block. Each further stretch of a map's times takes them again, up to its own end."""
        stretches = max(math.ceil(workload.map_samples / self._stretch(workload)), 1)
        return self.laguerre(workload.end).steps * ((stretches + 3) / 2 - 1 / stretches)

    def _stretch(self, workload: Workload[OutlineType]) -> int:
        """The most times of a map that one run of the steps serves."""
        return stretch_length(workload.outline.dimension * self.columns(workload))

    def _stretch_times(self, workload: Workload[OutlineType]) -> float:
        """How many it does serve, since the stretches are equally long."""
        return workload.map_samples / max(math.ceil(workload.map_samples / self._stretch(workload)), 1)

    def cost(self, workload: Workload[OutlineType]) -> Cost:
        """With the work of taking the steps to the times of traces and maps."""
        cost = super().cost(workload)
        states = workload.outline.dimension * self.columns(workload)
        of_maps = self.steps(workload) * self._stretch_times(workload) * (states * _SUMMING_WORK + _WEIGHT_WORK)
        of_traces = self.laguerre(workload.end).steps * workload.computed_samples * _WEIGHT_WORK
        return replace(cost, block=cost.block + of_maps, start=cost.start + of_traces)

    def _block_bytes(self, workload: Workload[OutlineType]) -> float:
        """The memory of a block, apart from its sources and the stepper itself."""
        outline = workload.outline
        steps = self.laguerre(workload.end).steps
        columns = self.columns(workload)
        row_values = max(min(outline.dimension, outline.point_unknowns), ROWS_AT_ONCE * 2**outline.axes)
        total = columns * self._column_bytes(workload) + self._weight_bytes(workload)
        shots = self.cut.written_together["shot"]
        readings = columns if self.cut.is_reciprocal else workload.readings
        if self.cut.is_reciprocal:
            total += self.cut.shots * self._reading_bytes(workload, columns)
            total += shots * readings * (workload.trace_bytes / workload.readings + 8 * _STEP_COPIES * steps)
        else:
            # A column's own bytes have half of a shot's traces.
            total += (shots - min(columns, shots) / 2) * workload.trace_bytes
            total += 8 * readings * (row_values + _STEP_COPIES * steps)
        if self.is_driven(workload):
            total += 8 * _STEP_COPIES * steps * readings * shots
        elif workload.columns_per_shot > 1 and not self.is_broadband:
            total += 8 * _SPECTRUM_COPIES * steps * readings * (workload.loads_in(shots) + min(shots, SUPERPOSED_SHOTS))
        summed = _SNAPSHOT_COPIES * workload.snapshots + _STRETCH_COPIES * self._stretch_times(workload)
        return total + 8 * outline.dimension * columns * summed

    def _weight_bytes(self, workload: Workload[OutlineType]) -> float:
        """The weights that take the steps to each time. Each signal has its own."""
        steps = self.laguerre(workload.end).steps
        signals = max(len(workload.survey.wavelets), 1) + 2 * workload.has_initial_data
        is_summed = workload.columns_per_shot > self._stepped_per_shot(workload)
        if is_summed:  # then one signal stands for each shot
            signals = min(signals, len(workload.survey.shots))
        of_traces = min(signals, kept_weights(steps, workload.computed_samples) + 1) + is_summed
        of_fields = 1 + min(signals, self.columns(workload))
        field_times = 2 * workload.snapshots + self._stretch_times(workload)
        values = steps * (of_traces * workload.computed_samples + of_fields * field_times)
        return 8 * values + slab_bytes(2 * steps * max(workload.computed_samples, field_times))

    def _source_bytes(self, workload: Workload[OutlineType], shots: int) -> float:
        if self.is_broadband or workload.columns_per_shot == 1:
            return super()._source_bytes(workload, shots)
        terms = workload.terms_in(shots)
        loads = workload.loads_in(shots)
        steps = self.laguerre(workload.end).steps
        kernels = 8 * _KERNEL_COPIES * steps * loads * shots + slab_bytes(2 * steps * terms)
        return source_bytes(workload, terms, loads) + kernels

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
        counts = DomainSolver.counts(outline.domain.shape, outline.domain.free)
        factoring = counts.factor_flops * FLOP + _FACTORING_PASSES * counts.entries * ENTRY
        column = 2 * counts.column_flops * FLOP + _STEP_PASSES * outline.axes * outline.cells * ENTRY
        step = _STEP_CALLS * CALL + 1.5 * counts.entries * ENTRY + self.columns(workload) * column
        memory = _CELL_BYTES * outline.cells + _ENTRY_BYTES * counts.entries + self._block_bytes(workload)
        return Cost(self.steps(workload) * step, factoring, memory)
