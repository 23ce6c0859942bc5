"""The trapezoidal rule with step 2/a.

The source is always the same two steps. The system is linear and does not change in time, so a wavelet can be
applied to the steps afterwards, and one run serves any wavelet.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cem_pipeline.online.integrators.observers import Readings, observe_steps
from cem_pipeline.support.arrays import Floats

# Ahead of a wave the numbers would sink to subnormal ones, on which a processor is many times slower.
DENORMAL_GUARD = 1e-20


class RestingMode(NamedTuple):
    """The states that K leaves at rest, as columns in a stepper's unknowns."""

    shape: Floats
    inertia: Floats  # a²M times it


class Stepper(ABC):
    """It may step in unknowns of its own. Threads share it, so `steps` keeps all that changes to itself."""

    dtype: type[np.floating] = np.float64
    error = 0.0  # about what its approximations add to a wave
    noise = 0.0  # and to a quiet trace, as a share of the wave at the source

    def resting_mode(self) -> RestingMode | None:
        """The one that the steps hold only nearly, if there is one."""
        return None

    def inward(self, loads: Floats) -> Floats:
        """From the system's loads to those of the stepper's unknowns."""
        return loads

    def outward(self, state: Floats) -> Floats:
        """From the stepper's unknowns to the system's."""
        return state

    @abstractmethod
    def steps(self, sources: Iterator[Floats]) -> Iterator[Floats]:
        """x⁰, x¹, … for the source (1, 1, 0, …)/a times the first loads, which are about 1. Each overwrites the last.

        Any further loads do the same from one step later each.
        """

    def read(self, loads: Floats, readings: Readings) -> None:
        """Take steps of which nothing else is wanted. A stepper may then skip some."""
        observe_steps(self.steps(iter([loads])), len(readings.values), [readings])
