"""Choosing how a survey is integrated, from projected time and memory."""

import math
from dataclasses import dataclass

from cem_pipeline.errors import InputError
from cem_pipeline.limits import format_bytes, format_seconds, memory_limit, require_memory
from cem_pipeline.model import checks
from cem_pipeline.model.survey import Recording, Survey
from cem_pipeline.online.assembler import band_width, matrix_entries
from cem_pipeline.online.integrator import Integrator
from cem_pipeline.online.leapfrog import Leapfrog, between_steps
from cem_pipeline.online.modal import Modal
from cem_pipeline.online.multiscale import MultiscaleScheme
from cem_pipeline.online.normal_modes import are_known, decomposition_bytes, decomposition_seconds
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.online.step_size import check_step, default_step
from cem_pipeline.progress import log

INTEGRATORS = ("auto", "leapfrog", "modal")

_BLOCK_BYTES = 64 * 10**6
_ALWAYS_MODAL_SECONDS = 10.0


@dataclass(frozen=True)
class Options:
    """What the user asked for."""

    integrator: str = "auto"
    step: float | None = None
    near_source: bool = True

    def check(self, scheme_name: str) -> None:
        checks.one_of("integrator", self.integrator, INTEGRATORS)
        if self.step is not None:
            checks.positive("step", self.step)
        if scheme_name == "fine" and self.integrator == "modal":
            raise InputError('the fine scheme is too large to diagonalise; use integrator = "leapfrog"')


@dataclass(frozen=True)
class Strategy:
    """What was chosen. An interrupted survey resumes with the same."""

    step: float | None  # None for the modal integrator
    near_source: bool
    block: int  # shots that advance together

    @property
    def integrator(self) -> str:
        return "modal" if self.step is None else "leapfrog"

    def start(self, scheme: Scheme, recording: Recording) -> Integrator:
        if self.step is None:
            assert isinstance(scheme, MultiscaleScheme)
            return Modal(scheme, recording, self.near_source)
        return Leapfrog(scheme, recording, self.near_source, self.step)


def choose_strategy(scheme: Scheme, survey: Survey, options: Options, fewest_blocks: int) -> Strategy:
    recording = survey.recording
    shot_bytes = 8 * (3 * recording.receiver_count * len(recording.trace_times))
    shot_bytes += 8 * scheme.dimension * (12 + 6 * len(recording.snapshots))
    require_memory("the traces and snapshots of one shot", shot_bytes, advice="record fewer of them")

    step = _choose_step(scheme, survey, options)
    if step is not None and (missed := between_steps(recording.snapshots, step)).size:
        log.info(
            "The snapshots at %s fall between steps, and are interpolated", ", ".join(f"{t:g}" for t in missed[:5])
        )
    if isinstance(scheme, MultiscaleScheme):
        widest = 256 if step is None else 64
    else:
        widest = 2**15 // scheme.dimension  # sparse products gain nothing once a block leaves the cache
    block = min(widest, 3 * _BLOCK_BYTES // shot_bytes, math.ceil(len(survey.shots) / fewest_blocks))
    if 1 < block < len(survey.shots):
        block = 2 ** int(math.log2(block))  # so that it divides into chunks
    return Strategy(step, options.near_source, max(block, 1))


def leapfrog_seconds(scheme: Scheme, survey: Survey, step: float) -> float:
    shots, steps = len(survey.shots), survey.recording.end / step
    if not isinstance(scheme, MultiscaleScheme):
        return steps * shots * scheme.dimension * len(scheme.domain.shape) * 1e-8
    entries = 4 * matrix_entries(scheme.coarse) + 4 * scheme.dimension * band_width(scheme.coarse)
    # Each block reads the matrices from memory once, and each shot multiplies by them.
    return steps * entries * (math.ceil(shots / 64) * 4e-10 + shots * 4e-11)


def _choose_step(scheme: Scheme, survey: Survey, options: Options) -> float | None:
    def leapfrog(why: str, step: float) -> float:
        log.info("Integrator: leapfrog with step %.4g (%s)", step, why)
        return step

    def modal(why: str) -> None:
        log.info("Integrator: modal (%s)", why)

    if options.integrator == "modal":
        modal("as asked" + ("" if options.step is None else "; it is exact in time, and does not use step"))
        return None
    if options.step is not None:
        return leapfrog("as given", check_step(scheme, options.step))
    if options.integrator == "leapfrog" or not isinstance(scheme, MultiscaleScheme):
        return leapfrog("stable and accurate", default_step(scheme, survey))

    memory, seconds = decomposition_bytes(scheme.dimension), decomposition_seconds(scheme.dimension)
    if are_known(scheme):
        modal("its modes are cached")
        return None
    if memory > 0.6 * memory_limit():
        return leapfrog(f"modal would need {format_bytes(memory)} of memory", default_step(scheme, survey))
    if seconds <= _ALWAYS_MODAL_SECONDS:
        modal(f"its modes take only about {format_seconds(seconds)}")
        return None
    step = default_step(scheme, survey)
    stepping = leapfrog_seconds(scheme, survey, step)
    projected = f"projected: modal {format_seconds(seconds)}, leapfrog {format_seconds(stepping)}"
    if seconds > 2 * stepping:  # modes get credit for serving later runs too
        return leapfrog(projected, step)
    modal(projected)
    return None
