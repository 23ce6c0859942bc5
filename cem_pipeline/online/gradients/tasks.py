"""The tasks of a gradient, and the sum of what they return."""

import io
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cem_pipeline.basis.coarse_grid import Block
from cem_pipeline.model.shot import Shot
from cem_pipeline.model.survey import Survey
from cem_pipeline.online.assembly.multiscale import MultiscaleScheme
from cem_pipeline.online.gradients.misfit import Misfit
from cem_pipeline.online.gradients.on_basis import Pattern, Share, correlate_modes, sums_on_cells
from cem_pipeline.online.gradients.on_grid import correlate_cells
from cem_pipeline.online.integrators.implicit.adjoint import Reversible
from cem_pipeline.online.integrators.implicit.on_basis import BasisStepper
from cem_pipeline.online.integrators.integrator import Doubts
from cem_pipeline.online.integrators.recorder import Recorder
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.online.surveys.strategy import Strategy
from cem_pipeline.support.arrays import Floats, Index


@dataclass
class Sums:
    """Over some blocks. The correlations are `values` times `scales`, which keeps single precision in range."""

    values: Floats
    scales: Floats
    misfits: dict[int, float] = field(default_factory=dict)  # by shot
    doubts: Doubts = field(default_factory=Doubts)

    def add(self, other: "Sums") -> None:
        if not self.values.size:
            self.values, self.scales = np.zeros(other.values.shape), np.ones(len(other.scales))
        for total, scale, values, theirs in zip(self.values, self.scales, other.values, other.scales, strict=True):
            total += np.multiply(values, theirs / scale, dtype=float)
        self.misfits |= other.misfits
        self.doubts |= other.doubts

    def compact(self) -> "Sums":
        largest = np.abs(self.values).max(axis=1).clip(min=1e-300)
        return Sums(
            (self.values / largest[:, None]).astype(np.float32), self.scales * largest, self.misfits, self.doubts
        )

    def to_bytes(self, stamp: str) -> bytes:
        file, misfits = io.BytesIO(), np.array(list(self.misfits.items()))
        np.savez(file, values=self.values, scales=self.scales, misfits=misfits, stamp=stamp)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes | None, stamp: str) -> "Sums":
        """Empty ones if the content is missing, damaged, or was saved with another `stamp`."""
        try:
            with np.load(io.BytesIO(content or b"")) as saved:
                if saved["stamp"] == stamp:
                    misfits = {int(shot): value for shot, value in saved["misfits"].tolist()}
                    return cls(saved["values"], saved["scales"], misfits)
        except (EOFError, KeyError, OSError, ValueError, zipfile.BadZipFile):
            pass
        return cls(np.empty(0), np.empty(0))


class Worker:
    """`pattern` is None on the fine grid."""

    def __init__(
        self, make_scheme: Callable[[], Scheme], survey: Survey, strategy: Strategy, pattern: Pattern | None
    ) -> None:
        self._scheme, self._survey, self._strategy, self._pattern = make_scheme(), survey, strategy, pattern

    def correlate(self, first: int, shots: Sequence[Shot], misfit: Misfit) -> Sums:
        """For a block of shots, numbered from `first`."""
        recorder, total = self._recorder, Sums.from_bytes(None, "")
        for batch, integrator in (
            [(None, recorder.plain)] if self._survey.recording.is_plain else recorder.batches(shots)
        ):
            assert isinstance(integrator, Reversible)
            numbers = range(len(shots))[batch.shots if batch else slice(None)]
            (solution,) = integrator.solutions(some := shots[numbers.start : numbers.stop], slice(None))
            traces = recorder.mixed(batch, some, solution.traces) if batch else solution.traces
            values, sources = zip(*map(misfit.evaluate, numbers, traces), strict=True)
            if batch:
                sources = tuple(mix.T @ each for mix, each in zip(batch.mixes, sources, strict=True))
            del traces
            sums = self._sums(integrator, np.array(sources))
            misfits = {first + number: value for number, value in zip(numbers, values, strict=True)}
            total.add(Sums(*sums, misfits, solution.doubts))
        return total.compact()

    def on_cells(self, tile: Block, shares: dict[Index, Share]) -> dict[Index, Floats]:
        assert isinstance(self._scheme, MultiscaleScheme)
        return sums_on_cells(self._scheme.basis, tile, shares)

    def _sums(self, integrator: Reversible, sources: Floats) -> tuple[Floats, Floats]:
        waves, stepper = integrator.sent_back(sources, self._survey.losses), integrator.stepper
        if self._pattern is None:
            return correlate_cells(self._scheme, waves), np.ones(len(waves.scales))
        assert isinstance(stepper, BasisStepper)
        return correlate_modes(self._pattern, stepper.places, waves), waves.scales / stepper.rate**2

    @cached_property
    def _recorder(self) -> Recorder:
        return self._strategy.start(self._scheme, self._survey, Reversible)
