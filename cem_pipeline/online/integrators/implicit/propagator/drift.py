"""How a step's error adds up over a run, and so how much a propagator may drop. Its probes have the last word."""

import math
from dataclasses import dataclass

from cem_pipeline.online.integrators.implicit.propagator.dropping import Tolerances

_MOST_ERROR = 1.5e-3  # that the traces may gain
_TRACE_ERROR = 0.15  # over a step's error times the steps
_NOISE = 3.0  # times a step's error is what leaks to where a wave hardly comes
_BROADBAND = 2.0  # times the error for such shots: they lie mostly far below the band, where an error shifts more
_OPEN = 6.0  # times less with absorbing boundaries, through which most of a wave leaves long before the run ends
_ERROR_PER_TOLERANCE = 2.7  # a first guess. A high one is cheap, and a miss doubles the cost
_LOOSEST = 1e-4
_TIGHTENING = 8.0  # of the second attempt
_MEMORY_SLACK = 4.0  # times the tolerance of a step
_LEAST_SINGLE = 9e-7  # the tolerance that single precision can meet


@dataclass(frozen=True)
class Drift:
    steps: int
    is_open: bool
    is_broadband: bool

    def of_traces(self, step_error: float) -> float:
        factor = (_BROADBAND if self.is_broadband else 1.0) / (_OPEN if self.is_open else 1.0)
        return _TRACE_ERROR * factor * step_error * self.steps

    def allows(self, step_error: float) -> bool:
        return self.of_traces(step_error) <= _MOST_ERROR

    def noise(self, step_error: float) -> float:
        return _NOISE * step_error / (_OPEN if self.is_open else 1.0)

    def attempts(self) -> list[Tolerances]:
        """They are powers of two, so that runs of about the same length share a propagator."""
        guess = min(_MOST_ERROR / self.of_traces(_ERROR_PER_TOLERANCE), _LOOSEST)
        first = 2.0 ** math.floor(math.log2(guess))
        return [self._tolerances(first), self._tolerances(first / _TIGHTENING)]

    def _tolerances(self, step: float) -> Tolerances:
        return Tolerances(step, _MEMORY_SLACK * step, is_single=step >= _LEAST_SINGLE and not self.is_broadband)
