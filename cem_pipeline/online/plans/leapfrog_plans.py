"""Leapfrog on a basis, and on the fine grid."""

import math
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from cem_pipeline.model.methods import BASIS_LEAPFROG, GRID_LEAPFROG
from cem_pipeline.model.shot import has_initial_data
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.first_order import step_size
from cem_pipeline.online.first_order.diagonal_leapfrog import DiagonalLeapfrog
from cem_pipeline.online.first_order.leapfrog import Leapfrog, cell_losses
from cem_pipeline.online.first_order.leapfrog_integrator import LeapfrogIntegrator, between_steps
from cem_pipeline.online.first_order.warp import Clock, WarpedClock, longest_step
from cem_pipeline.online.integrators.implicit.band import needed_band
from cem_pipeline.online.plans.modal_plan import ModalPlan
from cem_pipeline.online.plans.plan import GRID_BLOCK_UNKNOWNS, Cost, OutlineType, Parallelism, Plan
from cem_pipeline.online.plans.workload import Workload, rounded
from cem_pipeline.online.spaces.acoustic_space import AcousticSpace, ExactVelocity
from cem_pipeline.online.spaces.basis_space import BasisSpace
from cem_pipeline.online.spaces.exact_matrices import (
    SMALLER_OR_IMPLICIT,
    band_width,
    exact_bytes,
    exact_work,
    matrix_entries,
)
from cem_pipeline.online.spaces.grid_space import GridSpace
from cem_pipeline.online.spaces.outline import BasisOutline, GridOutline
from cem_pipeline.physics.acoustic.footprints import shape_footprints
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.limits import MOST_UNKNOWNS, memory_limit
from cem_pipeline.support.progress import log
from cem_pipeline.support.rates import CALL, ENTRY, FILE, FLOP, NO_WORK, Work, seconds

SpaceType = TypeVar("SpaceType", bound=AcousticSpace)

FACE_BYTES = 150  # of the fine grid's matrices
_SHARE_BYTES = 900  # for each time that is recorded, of the lists of the steps that have a share in it
_STRENGTH_BYTES = 16_000  # for each term, of its wavelet at the steps that are evaluated together
_FORCE_BYTES = 8  # for each term and unknown, beyond its load
_WARPED_SAMPLES = 7  # at most, in a period of the band's top, whatever the trace interval
_WARPING_COPIES = 8  # of those, while they are transformed
_LANCZOS_STEPS = 100  # to find the stable step
_SHOTS_SAMPLED = 8
_SNAPSHOTS_NAMED = 5
_WARPED_CELLS = 20_000  # from which long steps save more than warping costs
_WARP_TOLERANCE = 3e-4
_WIDEST_WARP = 3.0  # times the wavelets' top. A band beyond it means that the run cuts a wavelet off
_COMPILED_CELLS = 5000
_COMPILED_UPDATES = 3e7  # cells times steps
_LOADING_COMPILED = 150 * FILE
_COMPILED_SPEEDUP = 7
_FACE_PASSES = {"lumped": 6, "blended": 12, "consistent": 12}  # in a step with NumPy
_PAD_PASSES = 15  # for each cell of a pad, which the compiled loops leave to NumPy
_STEP_CALLS = 1.5
_PANEL_CALLS = 5  # of a step on a basis
_PANEL_READ = ENTRY / 4  # BLAS reads a dense panel faster than NumPy passes over an array
_DIAGONAL_CALLS = 1.5  # of a step in the normal modes
_DIAGONAL_PASSES = 8  # likewise
_DIAGONAL_SAVING_SECONDS = 1.0  # less is not worth a dense matrix in the store's cache
_DIAGONAL_MEMORY_SHARE = 0.5  # the plain steps need far less, so the modes must never be why a run is refused


def repays_compiling(cells: int, steps: float) -> bool:
    """Whether leapfrog on the fine grid takes compiled loops."""
    return cells >= _COMPILED_CELLS and cells * steps >= _COMPILED_UPDATES


@dataclass(frozen=True, kw_only=True)
class _LeapfrogPlan(Plan[OutlineType, SpaceType]):
    step: float  # an estimate until the plan is settled

    margin_seconds = 1.5
    widest_block = 64

    @classmethod
    def choose(cls, workload: Workload[OutlineType]) -> Self:
        estimate = min(_estimated_limit(workload), step_size.step_for_wavelets(workload.survey))
        return cls(step=_given_step(workload) or estimate)

    @property
    def attributes(self) -> dict[str, object]:
        return super().attributes | {"step": self.step}

    def describe(self, survey: Survey) -> str:
        return f"leapfrog with step {self.step:.4g}"

    def settle(self, space: SpaceType, workload: Workload[OutlineType]) -> Self:
        survey = workload.survey
        given = _given_step(workload)
        if given:
            return replace(self, step=step_size.check_step(space.system, survey, given, space.scheme))
        return replace(self, step=step_size.default_step(space.system, survey, _broadband_loads(space, survey)))

    def prepare(self, space: SpaceType, survey: Survey, pool: Pool) -> None:
        missed = between_steps(survey.recording.snapshots, self.step)[:_SNAPSHOTS_NAMED]
        if missed.size:
            times = ", ".join(f"{time:g}" for time in missed)
            log.info("The snapshots at %s fall between steps, and are interpolated", times)

    def _source_bytes(self, workload: Workload[OutlineType], shots: int) -> float:
        each = _STRENGTH_BYTES + _FORCE_BYTES * workload.outline.dimension
        further_terms = workload.terms_in(shots) - min(shots, len(workload.survey.shots))
        return super()._source_bytes(workload, shots) + further_terms * each

    def _block_bytes(self, workload: Workload[OutlineType]) -> float:
        times = workload.computed_samples + workload.snapshots + workload.map_samples
        return self.cut.shots * workload.shot_bytes + _SHARE_BYTES * times


@dataclass(frozen=True, kw_only=True)
class BasisLeapfrogPlan(_LeapfrogPlan[BasisOutline, BasisSpace]):
    kind = "basis-leapfrog"
    method = BASIS_LEAPFROG
    parallelism = Parallelism.BLAS
    advice = SMALLER_OR_IMPLICIT

    @classmethod
    def choose(cls, workload: Workload[BasisOutline]) -> "BasisLeapfrogPlan":
        plain = super().choose(workload)
        diagonal = DiagonalLeapfrogPlan(step=plain.step)
        if not diagonal.suits(workload):
            return plain
        saving = plain._serial_seconds(workload) - diagonal._serial_seconds(workload)
        return diagonal if saving > _DIAGONAL_SAVING_SECONDS else plain

    def start(self, space: BasisSpace, survey: Survey) -> LeapfrogIntegrator:
        return LeapfrogIntegrator(Leapfrog(space.system, self.step, None), Clock(self.step), ExactVelocity(space))

    def _own_cost(self, workload: Workload[BasisOutline]) -> Cost:
        outline = workload.outline
        copies = 2 if outline.domain.is_damped else 1  # a sponge has matrices and factors of its own
        entries = copies * (2 * matrix_entries(outline.coarse) + 4 * outline.dimension * band_width(outline.coarse))
        # Each block reads the matrices from memory once, and each shot multiplies by them.
        step = _PANEL_CALLS * CALL + entries * (_PANEL_READ + self.cut.shots * FLOP)
        block = workload.end / self.step * step + self.cut.shots * workload.loading_work
        client = copies * exact_work(outline) + _LANCZOS_STEPS * entries * _PANEL_READ
        matrices = outline.kept_bytes + copies * exact_bytes(outline.coarse)
        memory = matrices + self._block_bytes(workload) + 8 * 3 * outline.dimension * workload.readings
        return Cost(block, NO_WORK, memory, client, matrices)

    def _serial_seconds(self, workload: Workload[BasisOutline]) -> float:
        """The projected time of the whole survey in one process."""
        (plan,) = self.cuts(workload, workers=1)
        cost = plan.cost(workload)
        return seconds(cost.client + cost.start + plan.cut.count(workload.survey) * cost.block)


@dataclass(frozen=True, kw_only=True)
class DiagonalLeapfrogPlan(BasisLeapfrogPlan):
    """It takes the same steps in the normal modes, which it shares with the modal integrator."""

    kind = "basis-diagonal-leapfrog"

    def suits(self, workload: Workload[BasisOutline]) -> bool:
        """Unless leapfrog was asked for, the modal integrator makes better use of the modes."""
        outline = workload.outline
        if not workload.options.means_leapfrog or outline.domain.is_damped or outline.dimension > MOST_UNKNOWNS:
            return False
        cost = self.cost(workload)
        return max(cost.memory, cost.client_memory) <= _DIAGONAL_MEMORY_SHARE * memory_limit()

    def prepare(self, space: BasisSpace, survey: Survey, pool: Pool) -> None:
        super().prepare(space, survey, pool)
        ModalPlan().prepare(space, survey, pool)

    def start(self, space: BasisSpace, survey: Survey) -> LeapfrogIntegrator:
        modes = ModalPlan().start(space, survey).modes
        leapfrog = DiagonalLeapfrog(space.system, self.step, None, modes)
        return LeapfrogIntegrator(leapfrog, Clock(self.step), ExactVelocity(space))

    def _own_cost(self, workload: Workload[BasisOutline]) -> Cost:
        modal = ModalPlan(cut=self.cut)._own_cost(workload)
        step = _DIAGONAL_CALLS * CALL + self.cut.shots * workload.outline.dimension * _DIAGONAL_PASSES * ENTRY
        # The stable step needs the exact matrices even when the modes are cached.
        plain = super()._own_cost(workload)
        return replace(
            modal,
            memory=modal.memory + _SHARE_BYTES * workload.computed_samples,
            block=modal.block + workload.end / self.step * step,
            client=np.maximum(modal.client, plain.client),
            client_memory=max(modal.client_memory, plain.client_memory),
        )


@dataclass(frozen=True, kw_only=True)
class GridLeapfrogPlan(_LeapfrogPlan[GridOutline, GridSpace]):
    kind = "grid-leapfrog"
    method = GRID_LEAPFROG
    parallelism = Parallelism.PROCESSES

    def start(self, space: GridSpace, survey: Survey) -> LeapfrogIntegrator:
        losses = cell_losses(survey.losses, space.domain)
        if repays_compiling(space.dimension, survey.recording.end / self.step):
            from cem_pipeline.online.first_order.compiled_leapfrog import CompiledLeapfrog  # Numba is slow to import

            leapfrog: Leapfrog = CompiledLeapfrog(space.system, self.step, losses)
        else:
            leapfrog = Leapfrog(space.system, self.step, losses)
        return LeapfrogIntegrator(leapfrog, self._clock(survey), ExactVelocity(space))

    def _clock(self, survey: Survey) -> Clock:
        return Clock(self.step)

    def _most_columns(self, workload: Workload[GridOutline]) -> int:
        return GRID_BLOCK_UNKNOWNS // workload.outline.dimension

    def _own_cost(self, workload: Workload[GridOutline]) -> Cost:
        outline = workload.outline
        shots = self.cut.shots
        steps = workload.end / self.step
        passes = outline.cells * outline.axes * _FACE_PASSES[outline.domain.medium.mass] * ENTRY
        if repays_compiling(outline.cells, steps):
            step = shots * (_STEP_CALLS * CALL + passes / _COMPILED_SPEEDUP + outline.pad_cells * _PAD_PASSES * ENTRY)
            start: Work = _LOADING_COMPILED
        else:
            step = (2 if outline.domain.is_damped else 1) * (_STEP_CALLS * CALL + shots * passes)
            start = NO_WORK
        memory = FACE_BYTES * outline.axes * outline.cells + self._block_bytes(workload)
        return Cost(steps * step, start, memory, client=_LANCZOS_STEPS * passes)

    @classmethod
    def choose(cls, workload: Workload[GridOutline]) -> "GridLeapfrogPlan":
        is_free = workload.outline.dimension >= _WARPED_CELLS and not workload.options.means_leapfrog
        band = _band_to_warp(workload) if is_free else None
        if band is None:
            return super().choose(workload)
        return WarpedLeapfrogPlan(step=min(_estimated_limit(workload), longest_step(band)), band=band)


@dataclass(frozen=True, kw_only=True)
class WarpedLeapfrogPlan(GridLeapfrogPlan):
    """It takes the longest stable step, and has no error in time within the band."""

    band: float

    kind = "grid-warped-leapfrog"

    def settle(self, space: GridSpace, workload: Workload[GridOutline]) -> Self:
        return replace(self, step=step_size.warped_step(space.system, workload.survey, self.band))

    def _clock(self, survey: Survey) -> Clock:
        return WarpedClock(self.step, self.band, survey.recording.end)

    def _block_bytes(self, workload: Workload[GridOutline]) -> float:
        recorded = self.cut.shots * workload.readings * _WARPED_SAMPLES * self.band * workload.end
        return super()._block_bytes(workload) + 8 * _WARPING_COPIES * recorded


def _given_step(workload: Workload[OutlineType]) -> float | None:
    return workload.options.step if workload.options.means_leapfrog else None


def _estimated_limit(workload: Workload[OutlineType]) -> float:
    return 1 / (np.pi * workload.outline.highest_frequency)


def _band_to_warp(workload: Workload[GridOutline]) -> float | None:
    """None unless traces of smooth wavelets are all that is asked for."""
    wavelets = workload.telling_wavelets
    tops = [wavelet._top_frequency() or 0.0 for wavelet in wavelets]
    if workload.snapshots or workload.map_samples or workload.has_initial_data or not all(tops):
        return None
    widest = _WIDEST_WARP * max(tops)
    needs = [needed_band(wavelet, workload.end, _WARP_TOLERANCE, widest + max(tops)) for wavelet in wavelets]
    band = max(1 / workload.end, *needs)
    return rounded(band) if band <= widest else None


def _broadband_loads(space: AcousticSpace, survey: Survey) -> Floats:
    """The loads of a sample of what no wavelet limits: initial data, and sources that jump."""
    abrupt = {wavelet for wavelet in {shot.wavelet for shot in survey.shots} if wavelet and wavelet._is_abrupt()}
    shots = [shot for shot in survey.shots if has_initial_data(shot) or shot.wavelet in abrupt]
    shots = shots[:: math.ceil(len(shots) / _SHOTS_SAMPLED) or 1]
    jumping = space.project([shape_footprints(shot.shape, space.domain) for shot in shots if shot.wavelet in abrupt])
    no_sources, _ = space.sources([])
    initial = space.excitation(shots, no_sources).as_loads(ExactVelocity(space))
    return np.hstack([initial.values, jumping.loads])
