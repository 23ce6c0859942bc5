"""The modal integrator on a basis."""

from dataclasses import dataclass
from typing import Self

from cem_pipeline.model.methods import BASIS_MODAL
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.integrators.integrator import STRETCH_VALUES
from cem_pipeline.online.integrators.modal.modal_integrator import KEPT_SIGNALS, ModalIntegrator
from cem_pipeline.online.integrators.modal.normal_modes import NormalModes
from cem_pipeline.online.plans.plan import Cost, Parallelism, Plan, Preparation
from cem_pipeline.online.plans.workload import Workload
from cem_pipeline.online.spaces.exact_matrices import SMALLER_OR_IMPLICIT, exact_bytes, exact_work
from cem_pipeline.online.spaces.outline import BasisOutline
from cem_pipeline.online.spaces.stored_space import AnyStoredSpace
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import MOST_UNKNOWNS
from cem_pipeline.support.rates import BYTE, FLOP, INDEXED

_DIAGONALISING = 6.5 * FLOP  # times the cube of the unknowns, on all cores
_DENSE_COPIES = 5  # of the matrix while it is diagonalised
_TIME_FUNCTIONS = 30  # to which a wavelet's responses are compressed
_RESPONSE_WORK = 10 * INDEXED  # for each mode and sample
_RESPONSE_COPIES = 8
_STRETCH_COPIES = 2  # of the values that a map's stretch of times is cut to


@dataclass(frozen=True, kw_only=True)
class ModalPlan(Plan[BasisOutline, AnyStoredSpace]):
    kind = "basis-modal"
    method = BASIS_MODAL
    parallelism = Parallelism.THREADS
    margin_seconds = 0.0
    widest_block = 256
    block_bytes = 200 * 10**6
    advice = SMALLER_OR_IMPLICIT

    @classmethod
    def choose(cls, workload: Workload[BasisOutline]) -> Self:
        outline = workload.outline
        if outline.dimension > MOST_UNKNOWNS and not _has_modes(outline):
            raise InputError(
                f"the modal integrator cannot diagonalise {outline.dimension:,} unknowns: LAPACK's limit is "
                f"{MOST_UNKNOWNS:,}; {SMALLER_OR_IMPLICIT}"
            )
        return cls()

    def prepare(self, space: AnyStoredSpace, survey: Survey, pool: Pool) -> None:
        _normal_modes(space)

    def start(self, space: AnyStoredSpace, survey: Survey) -> ModalIntegrator:
        return ModalIntegrator(_normal_modes(space), space.law, survey.recording.end)

    def _own_cost(self, workload: Workload[BasisOutline]) -> Cost:
        outline = workload.outline
        size = outline.dimension
        dense_bytes = 8 * size**2

        client = outline.element_count * outline.reading_work
        client_memory = outline.kept_bytes
        preparation = Preparation()
        if not _has_modes(outline):
            client = exact_work(outline) + size**3 * _DIAGONALISING
            client_memory += exact_bytes(outline.coarse) + _DENSE_COPIES * dense_bytes
            preparation = Preparation(disk=dense_bytes)

        start = dense_bytes * BYTE + 2 * size**2 * workload.readings * FLOP + size * workload.samples * _RESPONSE_WORK
        memory = 2 * dense_bytes + outline.kept_bytes + self.cut.shots * workload.shot_bytes
        kept = min(max(len(workload.survey.wavelets) - 1, 0), KEPT_SIGNALS)  # beside the response that is being found
        responses = (_RESPONSE_COPIES + kept) * workload.computed_samples + _RESPONSE_COPIES * workload.snapshots
        memory += 8 * size * ((3 + kept / 2) * workload.readings + responses)
        if workload.map_samples:
            memory += (
                8
                * _STRETCH_COPIES
                * min(STRETCH_VALUES, _RESPONSE_COPIES * size * self.cut.shots * workload.map_samples)
            )
        if workload.snapshots:  # whose velocities need the exact matrices
            memory += exact_bytes(outline.coarse)
            if _has_modes(outline):
                start = start + exact_work(outline)

        products = size * (
            size * (1 + 2 * (workload.snapshots + workload.map_samples)) + _TIME_FUNCTIONS * workload.readings
        )
        columns = self.cut.shots * workload.columns_per_shot
        block = columns * (products * FLOP + workload.loading_work / 2)
        if workload.columns_per_shot > 1:  # whose delays have responses of their own
            block = block + columns * size * workload.samples * _RESPONSE_WORK
        return Cost(block, start, memory, client, client_memory, preparation)


def _cache_name(scheme: str) -> str:
    return f"{scheme}-modes"


def _has_modes(outline: BasisOutline) -> bool:
    return _cache_name(outline.scheme) in outline.cached


def _normal_modes(space: AnyStoredSpace) -> NormalModes:
    arrays = space.derived(_cache_name(space.scheme), lambda: vars(space.normal_modes()))
    return NormalModes(**arrays)
