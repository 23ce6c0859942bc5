"""The trapezoidal rule with step 2/a, for the fine grid or a basis.

The source is always the same two steps. The system is linear and does not change in time, so a wavelet can be
applied to the steps afterwards, and one run serves any wavelet.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from cem_pipeline.online.scheme import Scheme
from cem_pipeline.support.arrays import Floats

# Ahead of a wave the numbers would sink to subnormal ones, on which a processor is many times slower.
HISS = 1e-20


class Stepper(ABC):
    """It may step in unknowns of its own."""

    dtype: type[np.floating] = np.float64
    error = 0.0  # about what its approximations add to a wave
    noise = 0.0  # and to a quiet trace, as a share of the wave at the source

    def __init__(self, scheme: Scheme, rate: float) -> None:
        self.scheme = scheme
        self.rate = rate

    def inward(self, loads: Floats) -> Floats:
        """From the scheme's loads to those of the stepper's unknowns."""
        return loads

    def outward(self, coefficients: Floats) -> Floats:
        """From the stepper's unknowns to the scheme's coefficients."""
        return coefficients

    def flux(self, integral: Floats) -> Floats:
        """The velocity M_v⁻¹R ∫p dt."""
        return self.scheme.flux(integral)

    def outflow(self, velocity_loads: Floats) -> Floats:
        """The transpose of `flux`."""
        return self.scheme.divergence(self.scheme.velocity_mass.solve(velocity_loads))

    def energy(self, pressure: Floats, velocity: Floats) -> Floats:
        return self.scheme.energy(pressure, velocity)

    def resting(self) -> tuple[Floats, Floats] | None:
        """A pressure that drives no flow, and a²M times it, if the steps hold it only nearly."""
        return None

    @abstractmethod
    def steps(self, sources: Iterator[Floats]) -> Iterator[Floats]:
        """p⁰, p¹, … for the source (1, 1, 0, …)/a times the first loads, which are about 1. Each overwrites the last.

        Any further loads do the same from one step later each.
        """
