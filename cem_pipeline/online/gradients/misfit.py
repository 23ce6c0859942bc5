"""What is sent back from the receivers: the residual against observed data, or a user's own sources."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.online.gradients.observed import Observed
from cem_pipeline.online.outputs.correlations import Fit
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

# From one shot's traces and its observed ones, to its misfit and its adjoint sources.
MisfitFunction: TypeAlias = Callable[[Floats, Floats | None], tuple[float, ArrayLike]]


@dataclass(frozen=True)
class Misfit:
    """Adjoint sources are derivatives by each sample over the trace interval, so least squares has the residual."""

    times: Floats
    observed: Observed | None
    given: Floats | None = None
    function: MisfitFunction | None = None
    reference: Observed | None = None  # the data of a reference medium
    reference_simulated: Observed | None = None  # this space's answer for that. Without it, that is this medium
    fits_scale: bool = False
    kept: Collection[int] = ()  # the shots whose traces a fit keeps

    def of_shots(self, shots: list[int]) -> "Misfit":
        observed, reference, simulated = (data and data.of_shots(shots) for data in self.data)
        return replace(
            self,
            observed=observed,
            given=None if self.given is None else self.given[shots],
            reference=reference,
            reference_simulated=simulated,
            kept=[place for place, shot in enumerate(shots) if shot in self.kept],
        )

    @property
    def data(self) -> tuple[Observed | None, ...]:
        return self.observed, self.reference, self.reference_simulated

    @property
    def nbytes(self) -> int:
        """What the client holds of the data."""
        return sum(each.nbytes for each in (*self.data, self.given) if each is not None)

    @property
    def observed_samples(self) -> int:
        """The most samples that a trace of the data has."""
        return max((len(data.times) for data in self.data if data), default=0)

    def evaluate(self, shot: int, traces: Floats) -> tuple[Fit, Floats]:
        """One shot's fit, and the misfit's derivative by each sample. Samples that are NaN are left out."""
        data = self.observed.gather(shot, self.times) if self.observed else None
        interval = self.times[1]
        scale = 1.0
        if self.given is not None:
            value = np.nan
            sources = self.given[shot]
        elif self.function is not None:
            value, sources = self._of_function(self._corrected(shot, traces), data)
        else:
            assert data is not None
            modelled = self._corrected(shot, traces)
            scale = self._scale(modelled, data)
            residual = scale * modelled - data
            value = np.nansum(residual**2) * interval / 2
            sources = scale * residual  # the misfit is least at this scale, so a change of that adds nothing
        if np.isinf(sources).any():
            raise InputError("the observed data or the adjoint sources hold an infinite value")
        explained = _explained(traces, data) if self.fits_scale and data is not None else np.nan
        fit = Fit(float(value), scale, np.array(traces) if shot in self.kept else None, explained)
        return fit, np.where(np.isnan(sources) | np.isnan(traces), 0.0, interval * sources)

    def sizes(self, shot: int, traces: Floats) -> tuple[float, float]:
        """The norms of a shot's scaled traces and of its residual, where both exist."""
        assert self.observed is not None
        data = self.observed.gather(shot, self.times)
        scaled = np.where(np.isnan(data), np.nan, self._scale(traces, data) * traces)
        return math.sqrt(np.nansum(scaled**2)), math.sqrt(np.nansum((scaled - data) ** 2))

    def products(self, shot: int, traces: Floats) -> Floats:
        """The sums of traces², traces · data and data² of one shot, where both exist."""
        assert self.observed is not None
        data = self.observed.gather(shot, self.times)
        modelled = self._corrected(shot, traces)
        exists = ~np.isnan(modelled - data)
        pairs = (modelled, modelled), (modelled, data), (data, data)
        return np.array([np.sum(first * second, where=exists) for first, second in pairs])

    def _corrected(self, shot: int, traces: Floats) -> Floats:
        """The traces less the error that this space makes in the reference medium."""
        if self.reference is None:
            return traces
        true = self.reference.gather(shot, self.times)
        simulated = self.reference_simulated.gather(shot, self.times) if self.reference_simulated else traces
        return traces - simulated + true / (self._scale(simulated, true) or 1.0)

    def _scale(self, modelled: Floats, data: Floats) -> float:
        if not self.fits_scale:
            return 1.0
        if np.isinf(data).any():
            raise InputError("the observed data holds an infinite value")
        return float(np.nansum(modelled * data) / (np.nansum(modelled**2, where=~np.isnan(data)) or np.inf))

    def is_void(self, shots: int) -> bool:
        """Whether the observed data is all NaN. It reads only up to the first number."""
        data = self.observed
        return data is not None and all(np.isnan(data.gather(shot, self.times)).all() for shot in range(shots))

    def _of_function(self, traces: Floats, data: Floats | None) -> tuple[float, Floats]:
        assert self.function is not None
        returned = self.function(traces.copy(), data)
        if not isinstance(returned, tuple | list) or len(returned) != 2 or np.ndim(returned[0]):
            raise InputError("the function of adjoint_sources must return a pair: the misfit, and the sources")
        sources = checks.real_array("the adjoint sources", returned[1])
        if sources.shape != traces.shape:
            raise InputError(f"the adjoint sources have shape {sources.shape}, but the traces {traces.shape}")
        if (np.isnan(sources) & ~np.isnan(traces if data is None else traces - data)).any():
            raise InputError("the adjoint sources are NaN where the traces and the data are not")
        return returned[0], sources


def _explained(traces: Floats, data: Floats) -> float:
    """The share of the data's energy that the best multiple of the traces explains, or NaN if there is no data.

    The traces are those before any correction, since a recorded reference fits the data whatever the wavelet is.
    """
    exists = ~np.isnan(traces - data)
    ours = traces[exists]
    theirs = data[exists]
    if not theirs.any():
        return np.nan
    return float(ours @ theirs / (np.linalg.norm(ours) * np.linalg.norm(theirs) or np.inf)) ** 2
