"""B-scans: the envelope of one trace for each shot, side by side."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from cem_pipeline.analysis.axis_units import Unit, units_of_result
from cem_pipeline.analysis.drawing import add_colorbar, decibel_scale, in_decibels, panels
from cem_pipeline.analysis.result_plots import gained, gathers_in_time, is_in_order, with_gain
from cem_pipeline.model.transducers import Transducer, focusing_delays, steering_delays
from cem_pipeline.results.layout import result_axes
from cem_pipeline.results.long_names import labels_in
from cem_pipeline.results.transducer_records import transducers_of
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

_ASPECT = 1.0


def plot_bscan(result: xr.Dataset, gain: float, decibels: float) -> Figure:
    """A beam has the sum of its traces. Any other shot has the trace of the receiver that is nearest to it."""
    from scipy.signal import hilbert  # which is slow to import

    names = gathers_in_time(result)
    if not names or "receiver" not in result.dims:
        raise InputError("a B-scan needs traces in time; add [receivers] and [time] to the workflow")
    name = "traces" if "traces" in names else names[-1]
    listener = next((each.transducer for each in transducers_of(result) if each.receives), None)
    times = result.trace_time.values
    shots = (result[name].isel(shot=number) for number in range(result.sizes["shot"]))
    lines = np.array([_line(gather, result_axes(result), listener) for gather in shots])
    # The padding keeps the loud start of a trace from wrapping around to its end.
    envelopes = gained(np.abs(hilbert(lines, 2 * times.size))[:, : times.size], times, gain)
    (levels,) = in_decibels([envelopes], [envelopes])
    label, unit, places = _shot_axis(result)
    figure, (panel,) = panels(1, _ASPECT)
    image = panel.pcolormesh(places, times, levels.T, shading="nearest", rasterized=True, **decibel_scale(decibels))
    panel.set_title(with_gain("B-scan", gain))
    unit.label(panel.xaxis, label)
    units_of_result(result).time(times[-1]).label(panel.yaxis, "time")
    panel.invert_yaxis()
    add_colorbar(panel, image, f"{labels_in(result, name)['long_name']} (dB)")
    return figure


def _line(gather: xr.DataArray, axes: tuple[str, ...], listener: Transducer | None) -> Floats:
    source = np.array([gather[f"source_{axis}"].values.item() for axis in axes])
    receivers = np.transpose([gather[f"receiver_{axis}"].values for axis in axes])
    if not np.isfinite(source).all():
        raise InputError("a B-scan needs a position for each shot, and a field or initial data has none")
    if "beam_speed" not in gather.coords or np.isnan(gather.beam_speed):
        nearest = np.linalg.norm(receivers - source, axis=1).argmin()
        return np.asarray(np.nan_to_num(gather[nearest].compute(scheduler="synchronous").values))
    traces = np.nan_to_num(gather.compute(scheduler="synchronous").values)
    if listener is None:
        return np.asarray(traces.sum(axis=0))
    elements = np.transpose([listener.positions[axis] for axis in axes])
    if np.linalg.norm(elements.mean(axis=0) - source) > min(listener.width, default=np.inf) / 2:  # another one sent it
        return np.asarray(traces.sum(axis=0))
    delays = _delays(gather, axes, listener)
    # Time counts from the firing of the middle element, so that an echo comes at the same time in every beam.
    distances = np.linalg.norm(elements - source, axis=1)
    middle = delays[np.isclose(distances, distances.min(), rtol=1e-6, atol=0)].mean()
    times = gather.trace_time.values
    pairs = zip(delays[gather.receiver.values], traces, strict=True)
    return np.asarray(sum(np.interp(times + 2 * middle - delay, times, trace, 0.0, 0.0) for delay, trace in pairs))


def _delays(gather: xr.DataArray, axes: tuple[str, ...], transducer: Transducer) -> Floats:
    """Those with which it sent this beam, and with which it also receives it."""
    speed = float(gather.beam_speed)
    if "steer" in gather.coords and np.isfinite(gather.steer):
        return np.asarray(steering_delays(transducer, float(gather.steer), speed)[0])
    return np.asarray(focusing_delays(transducer, {axis: float(gather[f"focus_{axis}"]) for axis in axes}, speed)[0])


def _shot_axis(result: xr.Dataset) -> tuple[str, Unit, Floats]:
    """A label, its unit and the shots' places: the first coordinate by which they lie in order, or their numbers."""
    if "steer" in result.coords and is_in_order(result.steer.values):
        return "steering angle", Unit("degrees"), result.steer.values
    for kind in ("focus", "source"):
        names = [f"{kind}_{axis}" for axis in result_axes(result) if f"{kind}_{axis}" in result.coords]
        ordered = [name for name in names if is_in_order(result[name].values)]
        if ordered:
            name = max(ordered, key=lambda name: np.ptp(result[name].values))
            return name.replace("_", " ", 1), units_of_result(result).length, result[name].values
    return "shot", Unit(), result.shot.values
