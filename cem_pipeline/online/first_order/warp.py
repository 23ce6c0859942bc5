"""Taking leapfrog's error in time out of its traces, so that it can take the longest stable step.

At frequency ω, leapfrog with step τ answers exactly as the true system does at Ω = (2/τ) sin(ωτ/2). So it is driven by
a wavelet that has at ω what the true one has at Ω, and each frequency of its traces is then played at Ω. The mean of
pⁿ⁻½ and pⁿ⁺½ brings the factor cos(ωτ/2) = dΩ/dω that this change of variable needs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import fft, special

from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.support.arrays import Complexes, Floats, Ints

_KEPT = 1.3  # of the band
_STEP_SHARE = 0.5  # of the step at which the band's top would reach leapfrog's limit, 2/τ
_SAMPLING = 0.3  # of a period of the band's top. What is kept is then warped to below half a turn for each sample
# The run goes on past its end and fades out, so that its transform has no jump.
_FADING_PERIODS = 5.0  # of the band's top
_FADING_MIDDLE = 0.55  # of that time
_FADING_STEEPNESS = 7.0  # which leaves the run's own end untouched to 1e-7
_SILENT = 1e-12  # of a wavelet's peak
_TIMES_AT_ONCE = 1024


def longest_step(band: float) -> float:
    return _STEP_SHARE / (np.pi * band)


@dataclass(frozen=True)
class Clock:
    """Plain time: the sources are sampled at the steps, and the traces are recorded at their own times."""

    step: float

    def source(self, wavelet: Wavelet) -> Callable[[Ints], Floats]:
        """A function from the numbers of steps to the source's strength."""
        return lambda steps: wavelet(self.step * steps)

    def recording_times(self, wanted: Floats) -> Floats:
        return wanted

    def traces(self, recorded: Floats, wanted: Floats) -> Floats:
        """From the traces at the recording times to those at the wanted ones, along the last axis."""
        return recorded


@dataclass(frozen=True)
class WarpedClock(Clock):
    band: float  # above which the wavelets have next to nothing
    end: float

    def source(self, wavelet: Wavelet) -> Callable[[Ints], Floats]:
        times = self.step * np.arange(round(self._times[-1] / self.step) + 1.0)
        values = wavelet(times) * self._fade(times)
        frequencies = self._true_frequencies(2 * len(times), self.step)
        sent = np.flatnonzero(np.abs(values) > _SILENT * np.abs(values).max())
        spectrum = np.zeros(len(frequencies), complex)
        for part in np.array_split(sent, len(sent) // _TIMES_AT_ONCE + 1):
            spectrum += np.exp(-1j * np.outer(frequencies, times[part])) @ values[part]
        return partial(np.take, fft.irfft(spectrum, 2 * len(times))[: len(times)], mode="clip")

    def recording_times(self, wanted: Floats) -> Floats:
        return self._times

    def traces(self, recorded: Floats, wanted: Floats) -> Floats:
        count = 2 * len(self._times)
        frequencies = self._true_frequencies(count, self._times[1])
        spectra: Complexes = fft.rfft(recorded * self._fade(self._times), count)[..., : len(frequencies)]
        spectra[..., 1:] *= 2
        pieces = np.array_split(wanted, len(wanted) // _TIMES_AT_ONCE + 1)
        return np.concatenate(
            [(spectra @ np.exp(1j * np.outer(frequencies, part))).real / count for part in pieces], -1
        )

    @cached_property
    def _times(self) -> Floats:
        interval = self.step * max(1, int(_SAMPLING / (self.band * self.step)))
        return interval * np.arange(math.ceil((self.end + _FADING_PERIODS / self.band) / interval) + 1.0)

    def _true_frequencies(self, count: int, interval: float) -> Floats:
        """Ω for each frequency of a transform, as far as it is kept."""
        true = 2 / self.step * np.sin(np.pi * fft.rfftfreq(count, interval) * self.step)
        return np.asarray(true[true <= 2 * np.pi * _KEPT * self.band])

    def _fade(self, times: Floats) -> Floats:
        past_the_end = (times - self.end) * self.band / _FADING_PERIODS
        return np.asarray(special.erfc(_FADING_STEEPNESS * (past_the_end - _FADING_MIDDLE)) / 2)
