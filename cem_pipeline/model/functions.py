"""A user's own function or table as a wavelet that fades out after the run.

A function is sampled, so that it can be recorded and sent to workers.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.wavelets import Samples, Wavelet
from cem_pipeline.support.arrays import Floats

_PAST_THE_END = 1.25  # the samples reach this multiple of the run's end, which leaves room to fade out
_INTERVAL_COUNTS = 2 ** np.arange(9, 17)
_TOLERANCE = 1e-4  # the relative L2 error of linear interpolation
_PROBE_FRACTION = 0.382  # the golden section of an interval, with which a periodic function is unlikely to align
_NEGLIGIBLE = 1e-9  # as a share of the peak
_JUMP = 1e-3  # likewise
_FADING_SAMPLES = 32  # at least
_ROUNDING = 1e-9


def sampled(function: Callable[[Floats], ArrayLike], end: float) -> Samples:
    """Sample a function so finely that linear interpolation is within 1e-4 of it.

    Past the run's `end` the samples fade out, so that cutting them off adds no jump.
    """
    for count in _INTERVAL_COUNTS:
        times = np.linspace(0, _PAST_THE_END * end, count + 1)
        values = _values(function, times)
        probes = times[:-1] + _PROBE_FRACTION * times[1]
        error = np.linalg.norm(np.interp(probes, times, values) - _values(function, probes))
        is_too_coarse = error > _TOLERANCE * np.linalg.norm(values)
        if values.any() and not is_too_coarse:
            break
    return _trimmed(Samples(times, values * _fading(times, end, times[-1])))


class Continued(Samples):
    """A table that stops with a jump after the run. What it does then changes no wave, so it fades out instead."""

    def __init__(self, given: Samples, end: float) -> None:
        # Turned about its last sample, it goes on with the same slope.
        times = np.append(given.time, 2 * given.time[-1] - given.time[-2::-1])
        values = np.append(given.value, 2 * given.value[-1] - given.value[-2::-1])
        stop = min(_PAST_THE_END * end, times[-1])
        kept = times[: np.searchsorted(times, stop) + 1]
        if np.sum(kept > end) < _FADING_SAMPLES:
            kept = np.append(times[times < end], np.linspace(end, stop, _FADING_SAMPLES))
        super().__init__(kept, np.interp(kept, times, values) * _fading(kept, end, stop))
        self.given = given


def continued(wavelet: Wavelet, end: float) -> Wavelet:
    if not isinstance(wavelet, Samples) or not wavelet.time[0] < end <= wavelet.time[-1] * (1 + _ROUNDING):
        return wavelet
    is_cut_off = abs(wavelet.value[-1]) > _JUMP * np.abs(wavelet.value).max()
    return Continued(wavelet, end) if is_cut_off else wavelet


def _fading(times: Floats, end: float, stop: float) -> Floats:
    return np.asarray(np.cos(np.pi / 2 * np.clip((times - end) / (stop - end), 0, 1)) ** 2)


def _trimmed(samples: Samples) -> Samples:
    """Drop the negligible samples at each end, except for the one next to the signal."""
    sizes = np.abs(samples.value)
    signal = np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max())
    kept = slice(max(signal[0] - 1, 0), signal[-1] + 2) if signal.size else slice(2)
    return Samples(samples.time[kept], samples.value[kept])


def _values(function: Callable[[Floats], ArrayLike], times: Floats) -> Floats:
    try:
        values = np.broadcast_to(function(times.copy()), times.shape)
    except (TypeError, ValueError):  # the function takes one number at a time
        values = np.array([function(time) for time in times])
    return checks.real_array("what the wavelet returns", values)
