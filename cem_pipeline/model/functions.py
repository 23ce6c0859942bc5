"""A user's own function of time as a wavelet. It is sampled, so that it can be recorded and sent to workers."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.wavelets import Samples
from cem_pipeline.support.arrays import Floats

_PAST_THE_END = 1.25


def sampled(function: Callable[[Floats], ArrayLike], end: float) -> Samples:
    """So finely that straight lines are within 1e-4 of it. Past the end it is faded out, which adds no jump."""
    for count in 2 ** np.arange(9, 17):
        times = np.linspace(0, _PAST_THE_END * end, count + 1)
        values, between = _values(function, times), times[:-1] + 0.382 * times[1]
        error = np.linalg.norm(np.interp(between, times, values) - _values(function, between))
        if values.any() and not error > 1e-4 * np.linalg.norm(values):
            break
    whole = Samples(times, values * np.cos(np.pi / 2 * np.clip((times / end - 1) / (_PAST_THE_END - 1), 0, 1)) ** 2)
    sent = np.flatnonzero(np.abs(whole.value) > 1e-9 * np.abs(whole.value).max())
    kept = slice(max(sent[0] - 1, 0), sent[-1] + 2) if sent.size else slice(2)
    return Samples(times[kept], whole.value[kept])


def _values(function: Callable[[Floats], ArrayLike], times: Floats) -> Floats:
    try:
        values = np.broadcast_to(function(times.copy()), times.shape)
    except (TypeError, ValueError):  # it takes one number at a time
        values = np.array([function(time) for time in times])
    return checks.real_array("what the wavelet returns", values)
