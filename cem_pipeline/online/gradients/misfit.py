"""What is sent back from the receivers: the residual against observed data, or a user's own sources."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.online.gradients.observed import Observed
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

    def of_shots(self, shots: list[int]) -> "Misfit":
        observed = self.observed and self.observed.of_shots(shots)
        return Misfit(self.times, observed, None if self.given is None else self.given[shots], self.function)

    def evaluate(self, shot: int, traces: Floats) -> tuple[float, Floats]:
        """Its value, and its derivative by each sample. What is NaN is left out."""
        data, interval = self.observed.gather(shot, self.times) if self.observed else None, self.times[1]
        if self.given is not None:
            value, sources = np.nan, self.given[shot]
        elif self.function is not None:
            value, returned = self.function(traces, data)
            sources = checks.real_array("the adjoint sources", returned)
            if sources.shape != traces.shape:
                raise InputError(f"the adjoint sources have shape {sources.shape}, but the traces {traces.shape}")
        else:
            assert data is not None
            sources = traces - data
            value = np.nansum(sources**2) * interval / 2
        if np.isinf(sources).any():
            raise InputError("the observed data or the adjoint sources hold an infinite value")
        return float(value), np.where(np.isnan(sources) | np.isnan(traces), 0.0, interval * sources)
