"""Taking leapfrog's error in time out of its traces, so that it can take the longest stable step.

At frequency ω, leapfrog with step τ answers exactly as the true system does at Ω = (2/τ) sin(ωτ/2). So it is driven by
a wavelet that has at ω what the true one has at Ω, and each frequency of its traces is then played at Ω. The mean of
pⁿ⁻½ and pⁿ⁺½ brings the factor cos(ωτ/2) = dΩ/dω that this change of variable needs.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, special

from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.support.arrays import Complexes, Floats

_KEPT = 1.3  # of the band
_FADING_PERIODS = 5.0  # of the band's top, for which the run goes on past its end


def longest_step(band: float) -> float:
    return 0.5 / (np.pi * band)


@dataclass(frozen=True)
class Warp:
    step: float
    band: float  # above which the wavelets have next to nothing
    end: float

    @cached_property
    def times(self) -> Floats:
        """Those at which to record."""
        interval = self.step * max(1, int(0.3 / (self.band * self.step)))
        return interval * np.arange(math.ceil((self.end + _FADING_PERIODS / self.band) / interval) + 1.0)

    def source(self, wavelet: Wavelet) -> Floats:
        """Its value at each step."""
        times = self.step * np.arange(round(self.times[-1] / self.step) + 1.0)
        values, true = wavelet(times) * self._fade(times), self._true(2 * len(times), self.step)
        sent = np.flatnonzero(np.abs(values) > 1e-12 * np.abs(values).max())
        spectrum = np.zeros(len(true), complex)
        for part in np.array_split(sent, len(sent) // 1024 + 1):
            spectrum += np.exp(-1j * np.outer(true, times[part])) @ values[part]
        return np.asarray(fft.irfft(spectrum, 2 * len(times))[: len(times)])

    def traces(self, recorded: Floats, times: Floats) -> Floats:
        """From those at `self.times`, along the last axis."""
        count = 2 * len(self.times)
        true = self._true(count, self.times[1])
        spectra: Complexes = fft.rfft(recorded * self._fade(self.times), count)[..., : len(true)]
        spectra[..., 1:] *= 2
        pieces = np.array_split(times, len(times) // 1024 + 1)
        return np.concatenate([(spectra @ np.exp(1j * np.outer(true, part))).real / count for part in pieces], -1)

    def _true(self, count: int, interval: float) -> Floats:
        """Ω for each frequency of a transform that lies within the band."""
        true = 2 / self.step * np.sin(np.pi * fft.rfftfreq(count, interval) * self.step)
        return np.asarray(true[true <= 2 * np.pi * _KEPT * self.band])

    def _fade(self, times: Floats) -> Floats:
        return np.asarray(special.erfc(7 * ((times - self.end) * self.band / _FADING_PERIODS - 0.55)) / 2)
