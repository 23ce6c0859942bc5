"""Recorded traces as the signals of a transducer's elements."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.wavelets import Samples
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.progress import log

_JUMP = 1e-3  # of the loudest sample
_FADED_PERIODS = 1.5
_MOST_FADED = 0.25  # of the record
_FEWEST_SAMPLES = 8


class Recorded(Samples):
    """A spline joins its samples, since straight lines would add frequencies that the record never had."""

    def __call__(self, time: ArrayLike) -> Floats:
        return np.asarray(np.nan_to_num(self._spline(time)))

    def _slope(self, time: Floats) -> Floats:
        return np.asarray(np.nan_to_num(self._spline(time, 1)))

    def _top_frequency(self) -> float | None:
        return self._top

    @cached_property
    def _top(self) -> float | None:
        return super()._top_frequency()

    @cached_property
    def _spline(self) -> Any:
        from scipy.interpolate import make_interp_spline  # which is slow to import

        spline = make_interp_spline(self.time, self.value, 5)
        spline.extrapolate = False
        return spline


def recorded_signals(traces: xr.DataArray) -> list[Recorded]:
    """A record that starts or stops while it is loud is faded there, since no grid carries a jump."""
    if traces.sizes.get("shot") == 1:
        traces = traces.squeeze("shot")
    name = next((dim for dim in ("trace_time", "time") if dim in traces.dims and dim in traces.coords), None)
    if name is None or traces.ndim != 2 or traces.sizes[name] < _FEWEST_SAMPLES:
        raise InputError(
            f"signals need one dimension for the elements, and a trace_time or time coordinate of {_FEWEST_SAMPLES} or "
            f"more samples, but they have {dict(traces.sizes)}; select one shot"
        )
    times = checks.real_array("the signals' times", traces[name].values)
    values = checks.real_array("signals", traces.transpose(..., name).values)
    if not np.isfinite(values).all() or not values.any():
        raise InputError("signals must be finite, and not all zero")
    Samples(times, values[0])  # which checks the times
    period = 2 * np.pi * np.linalg.norm(values) / (np.linalg.norm(np.gradient(values, times, axis=1)) or np.inf)
    faded = min(_FADED_PERIODS * period or np.inf, _MOST_FADED * np.ptp(times))
    for end, word in ((0, "start"), (-1, "stop")):
        fading = np.sin(np.pi / 2 * np.minimum(np.abs(times - times[end]) / faded, 1.0)) ** 2
        if np.abs(values[:, end]).max() > _JUMP * np.abs(values).max():
            log.info("The signals %s with a jump, so they are faded there over a time of %.3g", word, faded)
            values = values * fading
    return [Recorded(times, row) for row in values]
