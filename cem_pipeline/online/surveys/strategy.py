"""Choosing how a survey is integrated, from projected time and memory."""

import math
from dataclasses import dataclass

from cem_pipeline.basis.coarse_grid import boundary_size
from cem_pipeline.model import checks
from cem_pipeline.model.shot import has_initial_data, is_rough
from cem_pipeline.model.survey import Recording, Survey, frequency_band
from cem_pipeline.online.assembly.assembler import band_width, matrix_entries
from cem_pipeline.online.assembly.multiscale import MultiscaleScheme
from cem_pipeline.online.integrators.damped_modal import DampedModal
from cem_pipeline.online.integrators.integrator import Integrator
from cem_pipeline.online.integrators.leapfrog import Leapfrog, between_steps
from cem_pipeline.online.integrators.modal import Modal
from cem_pipeline.online.integrators.normal_modes import (
    are_known,
    decomposition_bytes,
    decomposition_seconds,
    require_modal_memory,
)
from cem_pipeline.online.integrators.ritz import RitzModal, band_of
from cem_pipeline.online.integrators.step_size import check_step, default_step
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import format_bytes, format_seconds, memory_limit, require_memory
from cem_pipeline.support.progress import log

INTEGRATORS = ("auto", "leapfrog", "modal")

_BLOCK_BYTES = 200 * 10**6
_NOT_WORTH_SAVING_SECONDS = 10.0


@dataclass(frozen=True)
class Options:
    """What the user asked for."""

    integrator: str = "auto"
    step: float | None = None
    near_source: bool = True

    def __post_init__(self) -> None:
        checks.one_of("integrator", self.integrator, INTEGRATORS)
        if self.step is not None:
            checks.positive("step", self.step)


@dataclass(frozen=True)
class Strategy:
    """What was chosen. An interrupted survey resumes with the same."""

    step: float | None  # None for the modal integrator
    near_source: bool
    block: int  # shots that advance together
    top: float | None = None  # the highest frequency, unless a shot is rough
    by_receivers: bool = False  # whether absorbing sides are stepped for the receivers in place of the shots

    @property
    def integrator(self) -> str:
        return "modal" if self.step is None else "leapfrog"

    def start(self, scheme: Scheme, recording: Recording) -> Integrator:
        if self.step is not None:
            return Leapfrog(scheme, recording, self.near_source, self.step)
        if not isinstance(scheme, MultiscaleScheme):
            return RitzModal(scheme, recording)
        if scheme.domain.is_damped:
            return DampedModal(scheme, recording, self.near_source, self.top, self.by_receivers)
        return Modal(scheme, recording, self.near_source)


def choose_strategy(scheme: Scheme, survey: Survey, options: Options, fewest_blocks: int) -> Strategy:
    recording = survey.recording
    shot_bytes = 8 * (3 * recording.receiver_count * len(recording.trace_times))
    shot_bytes += 8 * scheme.dimension * (12 + 6 * len(recording.snapshots))
    require_memory("the traces and snapshots of one shot", shot_bytes, advice="record fewer of them")

    if isinstance(scheme, MultiscaleScheme):
        if options.integrator == "modal" and not are_known(scheme):
            require_modal_memory(scheme.dimension)
        # What the receivers read: of the coefficients, of the modes, and of the near-source correction.
        on_faces = scheme.coarse.modes.size * boundary_size(scheme.coarse.largest_element) * options.near_source
        need = 8 * recording.receiver_count * (3 * scheme.dimension + 2 * on_faces)
        require_memory(f"recording at {recording.receiver_count:,} receivers", need)

    step = _choose_step(scheme, survey, options)
    if step is not None and (missed := between_steps(recording.snapshots, step)).size:
        log.info(
            "The snapshots at %s fall between steps, and are interpolated", ", ".join(f"{t:g}" for t in missed[:5])
        )
    widest = 256 if step is None else 64
    if not isinstance(scheme, MultiscaleScheme):
        widest = 2**15 // scheme.dimension  # sparse products gain nothing once a block leaves the cache
    # Leapfrog is bound by reading its matrices, which a wider block does less often.
    block = min(
        widest, (1 if step is None else 4) * _BLOCK_BYTES // shot_bytes, math.ceil(len(survey.shots) / fewest_blocks)
    )
    if 1 < block < len(survey.shots):
        block = 2 ** int(math.log2(block))  # so that it divides into chunks
    top = _smooth_top(survey)
    one_wavelet = top is not None and len({shot.wavelet for shot in survey.shots}) == 1
    by_receivers = one_wavelet and not recording.snapshots.size and len(survey.shots) > recording.receiver_count
    return Strategy(step, options.near_source, max(block, 1), top, by_receivers)


def _smooth_top(survey: Survey) -> float | None:
    kinds = {(shot.wavelet, has_initial_data(shot)): shot for shot in survey.shots}.values()
    band = frequency_band(kinds)
    return None if band is None or any(map(is_rough, kinds)) else band.top


def projected_seconds(scheme: Scheme, survey: Survey, step: float | None) -> float:
    """Roughly how long leapfrog with this step takes, or the modal integrator without one."""
    shots, end, axes = survey.shots, survey.recording.end, len(scheme.domain.shape)
    if isinstance(scheme, MultiscaleScheme):
        if step is None:
            return 0.0 if are_known(scheme) else decomposition_seconds(scheme.dimension)
        entries = 4 * matrix_entries(scheme.coarse) + 4 * scheme.dimension * band_width(scheme.coarse)
        # Each block reads the matrices from memory once, and each shot multiplies by them.
        return end / step * entries * (math.ceil(len(shots) / 64) * 6e-10 + len(shots) * 4e-11)
    per_step = 3e-5 + 1.5e-8 * axes * scheme.dimension
    if step is not None:
        return len(shots) * end / step * per_step
    vectors = 100 + 2 * end * max(band_of(scheme, shot, end) for shot in (shots[0], shots[-1]))
    fill = 10 if axes < 3 else scheme.dimension ** (1 / 3)  # of the sparse factor, against a step
    return (len(shots) * vectors + 10 * fill) * fill * per_step


def _choose_step(scheme: Scheme, survey: Survey, options: Options) -> float | None:
    if options.integrator == "modal":
        if scheme.domain.is_damped and not isinstance(scheme, MultiscaleScheme):
            raise InputError('the fine scheme has no modal integrator with absorbing sides; use "leapfrog"')
        step, why = None, "as asked" + ("" if options.step is None else "; it is exact in time, and does not use step")
    elif options.step is not None:
        step, why = check_step(scheme, options.step), "as given"
    elif options.integrator == "leapfrog":
        step, why = default_step(scheme, survey), "stable and accurate"
    else:
        step, why = _cheaper_step(scheme, survey)
    log.info("Integrator: %s (%s)", "modal" if step is None else f"leapfrog with step {step:.4g}", why)
    return step


def _cheaper_step(scheme: Scheme, survey: Survey) -> tuple[float | None, str]:
    if scheme.domain.is_damped and not (isinstance(scheme, MultiscaleScheme) and _smooth_top(survey)):
        return default_step(scheme, survey), "with absorbing sides, modes pay only for a basis and smooth wavelets"
    modal = projected_seconds(scheme, survey, None)
    if isinstance(scheme, MultiscaleScheme):
        if not modal:
            return None, "its modes are cached"
        if (memory := decomposition_bytes(scheme.dimension)) > 0.6 * memory_limit():
            return default_step(scheme, survey), f"modal would need {format_bytes(memory)} of memory"
        if modal <= _NOT_WORTH_SAVING_SECONDS:
            return None, f"its modes take only about {format_seconds(modal)}"
    step = default_step(scheme, survey)
    leapfrog = projected_seconds(scheme, survey, step)
    # A basis's modes serve later runs too. The fine grid's do not, and leapfrog is the plainer reference.
    wins = (
        modal < 2 * leapfrog
        if isinstance(scheme, MultiscaleScheme)
        else 2 * modal + _NOT_WORTH_SAVING_SECONDS < leapfrog
    )
    return None if wins else step, f"projected: modal {format_seconds(modal)}, leapfrog {format_seconds(leapfrog)}"
