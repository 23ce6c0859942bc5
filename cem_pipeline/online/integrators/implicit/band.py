"""Which frequencies the implicit integrator has to keep, and how much of a shot lies beyond those that it does."""

import numpy as np
from scipy import fft

from cem_pipeline.model.accuracy.spectrum import wavelet_spectrum
from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.online.integrators.implicit.laguerre import Laguerre
from cem_pipeline.online.integrators.modal.oscillators import response
from cem_pipeline.support.arrays import Floats

_WHOLLY_KEPT = 0.8  # of the band. Above that, a wave has begun to fade by the end of the run
_KAISER_BETA = 16  # its side lobes are below 1e-6, so strong low frequencies do not hide faint high ones
_MAIN_LOBE = 6  # bins of that window. Those next to half a turn mix in frequencies without bound


def needed_band(wavelet: Wavelet, end: float, share: float, most: float) -> float:
    """The frequency above which lies `share` of what the wavelet sends during the run. It is exact up to `most`."""
    frequencies, energies, _ = wavelet_spectrum(wavelet, end, most)
    return float(np.count_nonzero(np.cumsum(energies[::-1]) > share**2) * frequencies[1])


def share_beyond(laguerre: Laguerre, echoes: Floats, wavelet: Wavelet | None) -> float:
    """The root of the share of a load's energy that goes into waves above the band.

    `echoes` holds Fᵀxⁿ for each step. Its spectrum is how strongly the load drives each frequency.
    """
    count = laguerre.steps
    moments = laguerre.from_two_steps(echoes) * np.kaiser(2 * count - 1, _KAISER_BETA)[count - 1 :]
    moments[0] *= 2
    phases = np.pi * (np.arange(count - _MAIN_LOBE) + 0.5) / count
    strengths = np.maximum(fft.dct(moments, 3)[: len(phases)], 0)
    frequencies = laguerre.rate * np.tan(phases / 2)
    energies = strengths / np.cos(phases / 2) ** 2
    energies *= np.abs(response(wavelet, frequencies, np.array([laguerre.end]))[:, 0]) ** 2
    beyond = energies[frequencies > _WHOLLY_KEPT * laguerre.rate].sum()
    return float(np.sqrt(beyond / (energies.sum() or 1.0)))
