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
        """One shot's misfit, and its derivative by each sample. Samples that are NaN are left out."""
        data = self.observed.gather(shot, self.times) if self.observed else None
        interval = self.times[1]
        if self.given is not None:
            value = np.nan
            sources = self.given[shot]
        elif self.function is not None:
            value, sources = self._of_function(traces, data)
        else:
            assert data is not None
            sources = traces - data
            value = np.nansum(sources**2) * interval / 2
        if np.isinf(sources).any():
            raise InputError("the observed data or the adjoint sources hold an infinite value")
        return float(value), np.where(np.isnan(sources) | np.isnan(traces), 0.0, interval * sources)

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
