"""How a survey is integrated: what the user asked for, and what was chosen."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cem_pipeline.model import checks
from cem_pipeline.model.attenuation import Losses
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.assembly.fine import FineScheme
from cem_pipeline.online.assembly.multiscale import MultiscaleScheme
from cem_pipeline.online.assembly.stiffness import SparseStiffness
from cem_pipeline.online.integrators.implicit.integrator import SHOTS_AT_ONCE, ByReceivers, Implicit
from cem_pipeline.online.integrators.implicit.laguerre import Laguerre
from cem_pipeline.online.integrators.implicit.on_basis import BasisStepper
from cem_pipeline.online.integrators.implicit.on_grid import GridStepper
from cem_pipeline.online.integrators.implicit.stepper import Stepper
from cem_pipeline.online.integrators.integrator import Integrator, Listening
from cem_pipeline.online.integrators.leapfrog import Leapfrog
from cem_pipeline.online.integrators.modal import Modal
from cem_pipeline.online.integrators.recorder import Recorder
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.support.fingerprint import fingerprinted

INTEGRATORS = ("auto", "leapfrog", "modal", "implicit")


def repays_compiling(cells: int, steps: float) -> bool:
    """Whether leapfrog on the fine grid takes compiled loops."""
    return cells >= 5000 and cells * steps >= 3e7


@fingerprinted("Options", integrator="integrator", step="step", near_source="near_source")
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

    @property
    def means_leapfrog(self) -> bool:
        return self.integrator == "leapfrog" or (self.integrator == "auto" and self.step is not None)


@dataclass(frozen=True)
class Block:
    """The part of a survey that one task solves."""

    number: int
    shots: slice
    receivers: slice


@dataclass(frozen=True)
class Strategy:
    """What was chosen. An interrupted survey stores it, and resumes with the same."""

    integrator: str
    near_source: bool
    block: int  # the shots of a task
    step: float | None = None  # of leapfrog
    warp: float | None = None  # the band within which leapfrog's error in time is taken out
    band: float | None = None  # the frequency that implicit steps keep, if they are taken
    tolerance: float = 1e-3  # for what they leave out
    is_rough: bool = False  # whether the shots reach beyond the band
    octave: int = 0  # of the basis's tiles
    receiver_block: int | None = None  # the receivers of a task, if they are stepped in place of the shots
    oversampling: int = 1  # of the pressure, where velocities are recorded

    @property
    def written_together(self) -> dict[str, int]:
        """The most shots and receivers that a chunk of the result may span."""
        if self.receiver_block is None:
            return {"shot": self.block}
        return {"shot": min(self.block, SHOTS_AT_ONCE), "receiver": self.receiver_block}

    def blocks(self, survey: Survey) -> list[Block]:
        count, width = survey.recording.receiver_count, self.receiver_block
        lines = [slice(None)] if width is None else [slice(start, start + width) for start in range(0, count, width)]
        shots = [slice(start, start + self.block) for start in range(0, len(survey.shots), self.block)]
        return [Block(i * len(lines) + j, some, line) for i, some in enumerate(shots) for j, line in enumerate(lines)]

    def laguerre(self, end: float) -> Laguerre:
        return Laguerre(2 * np.pi * (self.band or 0.0), end, self.tolerance)

    def start(self, scheme: Scheme, survey: Survey, implicit: type[Implicit] = Implicit) -> Recorder:
        """It needs none of the survey's shots."""
        recording = survey.recording
        make = self._integrators(scheme, recording.end, survey.losses, ByReceivers if self.receiver_block else implicit)
        return Recorder(scheme.domain, survey, self.oversampling, make)

    def _integrators(
        self, scheme: Scheme, end: float, losses: Losses | None, implicit: type[Implicit]
    ) -> Callable[[Listening], Integrator]:
        if (step := self.step) is not None:
            leapfrog = Leapfrog
            if isinstance(scheme, FineScheme) and repays_compiling(scheme.dimension, end / step):
                from cem_pipeline.online.integrators.grid_leapfrog import GridLeapfrog  # Numba is slow to import

                leapfrog = GridLeapfrog
            return lambda listening: leapfrog(scheme, listening, self.near_source, step, self.warp, losses)
        if self.band is None:
            return lambda listening: Modal(scheme, listening, self.near_source)
        stepper = self._stepper(scheme, laguerre := self.laguerre(end), losses)
        return lambda listening: implicit(stepper, listening, self.near_source, laguerre, self.is_rough)

    def _stepper(self, scheme: Scheme, laguerre: Laguerre, losses: Losses | None) -> Stepper:
        if not isinstance(scheme, MultiscaleScheme):
            return GridStepper(scheme, laguerre.rate, losses)
        parts = SparseStiffness(scheme, self.octave, losses)
        return BasisStepper(scheme, parts, laguerre.rate, laguerre.steps, self.is_rough, losses)
