"""The correlations of each shot's wave with its adjoint, from which a gradient follows."""

import io
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias, cast

import numpy as np

from cem_pipeline.online.integrators.implicit.adjoint import Kinds, Waves, send_back
from cem_pipeline.online.integrators.implicit.implicit_integrator import ImplicitResponse
from cem_pipeline.online.integrators.integrator import Pending
from cem_pipeline.online.outputs.output import Observation, Observing
from cem_pipeline.online.outputs.traces import observe_traces
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.support.arrays import Floats

# From the waves to some arrays of correlations, and the scale by which each is to be multiplied.
Correlate: TypeAlias = Callable[[Space, Waves], tuple[Sequence[Floats], Floats]]


class Fit(NamedTuple):
    """How one shot compares with its data."""

    misfit: float
    scale: float  # of its source
    traces: Floats | None  # if they are to be kept
    explained: float = np.nan  # the share of the data's energy that the scaled traces explain, if the scale is fitted


class BlockMisfit(Protocol):
    def evaluate(self, shot: int, traces: Floats) -> tuple[Fit, Floats]:
        """The fit of one of the block's shots, and the misfit's derivative by each sample."""


@dataclass(frozen=True)
class Sums:
    """The correlations are each of `values` times its scale, which keeps single precision in range."""

    values: Sequence[Floats]
    scales: Floats
    fits: list[Fit]  # of the shots in turn

    def compact(self) -> "Sums":
        largest = np.array([np.abs(each).max(initial=0.0) or 1.0 for each in self.values], float)
        values = [np.divide(each, size).astype(np.float32) for each, size in zip(self.values, largest, strict=True)]
        return Sums(values, self.scales * largest, self.fits)


class Total:
    """The sum over blocks in double precision, and each shot's fit."""

    def __init__(self) -> None:
        self.values: list[Floats] = []
        self.fits: dict[int, Fit] = {}

    def add(self, sums: Sums, first_shot: int) -> None:
        self.values = self.values or [np.zeros(each.shape) for each in sums.values]
        for total, values, scale in zip(self.values, sums.values, sums.scales, strict=True):
            total += np.multiply(values, scale, dtype=float)
        self.fits.update(enumerate(sums.fits, first_shot))

    def as_sums(self) -> Sums:
        return Sums(self.values, np.ones(len(self.values)), [self.fits[shot] for shot in sorted(self.fits)])

    def to_bytes(self, stamp: str) -> bytes:
        arrays: dict[str, Any] = {f"sum{number}": values for number, values in enumerate(self.values)}
        arrays |= {f"traces{shot}": fit.traces for shot, fit in self.fits.items() if fit.traces is not None}
        fits = np.array([(shot, fit.misfit, fit.scale, fit.explained) for shot, fit in self.fits.items()])
        file = io.BytesIO()
        np.savez(file, count=len(self.values), fits=fits, stamp=stamp, **arrays)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes | None, stamp: str) -> "Total":
        """An empty total if the content is missing, damaged, or was saved with another `stamp`."""
        total = cls()
        try:
            with np.load(io.BytesIO(content or b"")) as saved:
                if saved["stamp"] == stamp:
                    total.values = [saved[f"sum{number}"] for number in range(saved["count"])]
                    for shot, misfit, scale, *explained in saved["fits"].tolist():  # an older draft lacks the last
                        total.fits[int(shot)] = Fit(misfit, scale, saved.get(f"traces{int(shot)}"), *explained)
        except (EOFError, KeyError, OSError, ValueError, zipfile.BadZipFile):
            return cls()
        return total


@dataclass(frozen=True)
class Correlations(Observing[Sums]):
    """It observes implicit steps, and keeps them all. Each block's data is its misfit."""

    correlate: Correlate
    kinds: Kinds

    def observe(self, observation: Observation) -> Pending[Sums]:
        response = cast(ImplicitResponse, observation.response)
        batch = observation.batch
        misfit: BlockMisfit = observation.data
        history = response.history()
        traces = observe_traces(observation)

        def finish() -> Sums:
            evaluated = [misfit.evaluate(shot, gather) for shot, gather in enumerate(traces(), batch.shots.start)]
            fits, derivatives = zip(*evaluated, strict=True)
            waves = send_back(response, history, batch.station.probe(), batch.sources(derivatives), self.kinds)
            return Sums(*self.correlate(observation.space, waves), list(fits)).compact()

        return finish

    def joined(self, first: Sums, second: Sums) -> Sums:
        total = Total()
        total.add(first, 0)
        total.add(second, len(first.fits))
        return total.as_sums().compact()
