"""The correlations of each shot's wave with its adjoint, from which a gradient follows."""

import io
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias, cast

import numpy as np

from cem_pipeline.model.attenuation import Relaxations
from cem_pipeline.online.integrators.implicit.adjoint import Waves, send_back
from cem_pipeline.online.integrators.implicit.implicit_integrator import ImplicitResponse
from cem_pipeline.online.integrators.integrator import Pending
from cem_pipeline.online.outputs.output import Observation, Observing
from cem_pipeline.online.outputs.traces import observe_traces
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.support.arrays import Floats

# From the waves to their correlations as (kind, entry), and the scale by which each kind is to be multiplied.
Correlate: TypeAlias = Callable[[Space, Waves], tuple[Floats, Floats]]


class BlockMisfit(Protocol):
    def evaluate(self, shot: int, traces: Floats) -> tuple[float, Floats]:
        """The misfit of one of the block's shots, and its derivative by each sample."""


@dataclass(frozen=True)
class Sums:
    """The correlations are `values` times `scales`, which keeps single precision in range."""

    values: Floats  # (kind, entry)
    scales: Floats
    misfits: list[float]  # of the shots in turn

    def compact(self) -> "Sums":
        largest = np.abs(self.values).max(axis=1).clip(min=1e-300)
        return Sums((self.values / largest[:, None]).astype(np.float32), self.scales * largest, self.misfits)


class Total:
    """The sum over blocks in double precision, and each shot's misfit."""

    def __init__(self) -> None:
        self.values: Floats = np.empty(0)
        self.misfits: dict[int, float] = {}

    def add(self, sums: Sums, first_shot: int) -> None:
        if not self.values.size:
            self.values = np.zeros(sums.values.shape)
        for total, values, scale in zip(self.values, sums.values, sums.scales, strict=True):
            total += np.multiply(values, scale, dtype=float)
        self.misfits.update(enumerate(sums.misfits, first_shot))

    def as_sums(self) -> Sums:
        return Sums(self.values, np.ones(len(self.values)), [self.misfits[shot] for shot in sorted(self.misfits)])

    def to_bytes(self, stamp: str) -> bytes:
        file = io.BytesIO()
        np.savez(file, values=self.values, misfits=np.array(list(self.misfits.items())), stamp=stamp)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes | None, stamp: str) -> "Total":
        """An empty total if the content is missing, damaged, or was saved with another `stamp`."""
        total = cls()
        try:
            with np.load(io.BytesIO(content or b"")) as saved:
                if saved["stamp"] == stamp:
                    total.values = saved["values"]
                    total.misfits = {int(shot): value for shot, value in saved["misfits"].tolist()}
        except (EOFError, KeyError, OSError, ValueError, zipfile.BadZipFile):
            return cls()
        return total


@dataclass(frozen=True)
class Correlations(Observing[Sums]):
    """It observes implicit steps, and keeps them all. Each block's data is its misfit."""

    correlate: Correlate
    q: Relaxations | None

    def observe(self, observation: Observation) -> Pending[Sums]:
        response = cast(ImplicitResponse, observation.response)
        batch = observation.batch
        misfit: BlockMisfit = observation.data
        history = response.history()
        traces = observe_traces(observation)

        def finish() -> Sums:
            evaluated = [misfit.evaluate(shot, gather) for shot, gather in enumerate(traces(), batch.shots.start)]
            values, derivatives = zip(*evaluated, strict=True)
            waves = send_back(response, history, batch.station.probe(), batch.sources(derivatives), self.q)
            return Sums(*self.correlate(observation.space, waves), list(values)).compact()

        return finish

    def joined(self, first: Sums, second: Sums) -> Sums:
        total = Total()
        total.add(first, 0)
        total.add(second, len(first.misfits))
        return total.as_sums().compact()
