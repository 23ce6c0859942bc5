"""From time to steps and back, so that long implicit steps leave no error in time.

The trapezoidal rule with step 2/a replaces the Laplace variable s by a (1 − z)/(1 + z), where z delays by one step.
It answers at the phase θ per step exactly as the true system does at ω = a tan(θ/2). The function of time whose
transform is zⁿ/(s + a) is φₙ(t) = (−1)ⁿ e⁻ᵃᵗ Lₙ(2at), with Lₙ a Laguerre polynomial. So if the steps are driven by
a wavelet's coefficients in those functions, they give the coefficients of the true wave.

What happens at frequency ω and time t lies near step t (a² + ω²)/2a. So aT steps hold all frequencies up to a until
the time T, and more before then. A few further steps let the series fade out.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy import fft, special

from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.support.arrays import Floats, slabs

_NODES = 8  # of Gauss's rule, on each half period of the last function
_SPARE_PIECES = 10
# φₙ oscillates up to at = 2n, and then falls like an Airy function, on the scale n^⅓. It is below rounding after:
_AIRY_SCALES = 12
_LEAST_DECAY = 10
# A wave at the run's end spreads over about √(aT) steps. The fading takes this many for each e-fold of accuracy.
# tests/online/test_algebra.py holds the result to the tolerance, from 7 to 1,000 steps.
_FADING_PER_SPREAD = 0.35
_LEAST_FADING = 3
_RESCALE_EVERY = 16  # steps of the recurrence, within which it cannot overflow


@dataclass(frozen=True)
class Laguerre:
    rate: float  # a
    end: float
    tolerance: float  # what the fading may cost a frequency well within the band

    @property
    def steps(self) -> int:
        return math.ceil(self.rate * self.end + self._fading)

    def series(self, wavelet: Wavelet | None) -> Floats:
        """A wavelet's coefficients, 2a ∫ w φₙ dt. None stands for an impulse at time 0."""
        if wavelet is None:
            return 2 * self.rate * self._signs
        last = (2 * self.steps + _AIRY_SCALES * self.steps ** (1 / 3) + _LEAST_DECAY) / self.rate
        # The last function oscillates evenly in √t.
        half_periods = last * np.linspace(0, 1, self.steps + _SPARE_PIECES) ** 2
        edges = np.union1d(half_periods, np.clip(wavelet._knots(), 0, last))
        nodes, weights = legendre.leggauss(_NODES)
        halves = np.diff(edges)[:, None] / 2
        times = edges[:-1, None] + halves * (1 + nodes)
        values = 2 * self.rate * halves * weights * wavelet(times)
        is_sent = values != 0
        sent = values[is_sent]
        return np.array([function @ sent for function in self._functions(times[is_sent])])

    def integral(self, series: Floats) -> Floats:
        """The coefficients of the integral in time."""
        return (2 * np.cumsum(series) - series) / self.rate

    def weights(self, series: Floats, times: Floats) -> Floats:
        """From the steps that the source (1, 1, 0, 0, …) drives, to the answer to `series`, as (step, time)."""
        length = fft.next_fast_len(2 * self.steps, real=True)
        kernel = fft.rfft(self.from_two_steps(series), length)
        weights = np.empty((self.steps, len(times)))
        for some in slabs(len(times), length):
            spectrum = fft.rfft(self.functions(times[some]), length, axis=0) * kernel.conj()[:, None]
            weights[:, some] = fft.irfft(spectrum, length, axis=0)[: self.steps]
        return weights

    def functions(self, times: Floats) -> Floats:
        """Each φₙ, as (step, time), with the last of them faded out."""
        functions = self.delays(times)
        functions *= self._taper[:, None]
        return functions

    def delays(self, delays: Floats) -> Floats:
        """The series of exp(−sτ)/(1 + z) for each delay τ, as (step, delay). Those are the φₙ(τ)."""
        series = np.empty((self.steps, len(delays)))
        for step, function in enumerate(self._functions(delays)):
            series[step] = function
        return series

    def from_two_steps(self, series: Floats) -> Floats:
        """Divide a series by 1 + z."""
        return self._signs * np.cumsum(self._signs * series)

    def _functions(self, times: Floats) -> Iterator[Floats]:
        """Each φₙ in turn. The exponential is kept apart, because it underflows where Lₙ overflows."""
        x = 2 * self.rate * times
        exponent = -self.rate * times
        scale = np.exp(exponent)
        previous = np.zeros_like(x)
        current = np.ones_like(x)
        for n in range(self.steps):
            yield current * scale
            following = ((x - 2 * n - 1) * current - n * previous) / (n + 1)
            previous = current
            current = following
            if n % _RESCALE_EVERY == 0:
                size = np.hypot(previous, current)
                previous = previous / size
                current = current / size
                exponent = exponent + np.log(size)
                scale = np.exp(exponent)

    @property
    def _fading(self) -> float:
        """The number of steps over which the series fades out."""
        return -math.log(self.tolerance) * (_FADING_PER_SPREAD * math.sqrt(self.rate * self.end) + _LEAST_FADING)

    @cached_property
    def _taper(self) -> Floats:
        place = (np.arange(self.steps) - self.rate * self.end) / self._fading
        steepness = math.sqrt(-math.log(self.tolerance))
        return np.asarray(0.5 - 0.5 * special.erf(steepness * (2 * place.clip(0, 1) - 1)) / math.erf(steepness))

    @cached_property
    def _signs(self) -> Floats:
        return 1.0 - 2 * (np.arange(self.steps) % 2)
