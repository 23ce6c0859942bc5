"""A user's own function of time as a wavelet. It is sampled, so that it can be recorded and sent to workers."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.wavelets import Samples
from cem_pipeline.support.arrays import Floats

_PAST_THE_END = 1.25  # the samples reach this multiple of the run's end, which leaves room to fade out
_INTERVAL_COUNTS = 2 ** np.arange(9, 17)
_TOLERANCE = 1e-4  # the relative L2 error of linear interpolation
_PROBE_FRACTION = 0.382  # the golden section of an interval, with which a periodic function is unlikely to align
_NEGLIGIBLE = 1e-9  # as a share of the peak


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
    faded_share = np.clip((times / end - 1) / (_PAST_THE_END - 1), 0, 1)
    taper = np.cos(np.pi / 2 * faded_share) ** 2
    return _trimmed(Samples(times, values * taper))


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
