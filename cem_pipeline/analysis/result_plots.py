"""Pictures of a result: snapshots and gathers, alone or beside a reference."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from cem_pipeline.analysis.drawing import Plane, add_colorbar, choose_plane, draw_field, panels, signed_scale
from cem_pipeline.results.comparison import compare
from cem_pipeline.results.layout import require_variables, result_axes, result_grid
from cem_pipeline.results.long_names import labels_of
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

_CLIP = 99.0  # a percentile: the trace at the source would outshine the rest


def plane_of(shot: xr.Dataset, cut: Mapping[str, float] | None) -> Plane:
    grid = result_grid(shot)
    source = {axis: float(shot[f"source_{axis}"].values.flat[0]) for axis in grid.dims if f"source_{axis}" in shot}
    return choose_plane(grid, json.loads(shot.attrs.get("boundary", "{}")), cut, source)


def plot_snapshot(
    shot: xr.Dataset, reference: xr.Dataset | None, field: str, time: float | None, cut: Mapping[str, float] | None
) -> Figure:
    """`shot` and `reference` hold one shot each."""
    results = [_at_time(shot, field, time)]
    plane, time = plane_of(shot, cut), float(results[0].time)
    if reference is not None:
        results.append(_at_time(reference, field, time))
        error = compare(*(result.drop_dims("trace_time", errors="ignore") for result in results))[field].item()
    values = [_field(result, field) for result in results]
    scale = signed_scale(*map(plane.take, values))
    if field == "velocity":
        top = scale["norm"].vmax
        in_channels = top > 10 * np.percentile(plane.take(values[-1]), 90)  # a linear scale would show nothing else
        scale = {"cmap": "magma", "norm": PowerNorm(0.4 if in_channels else 1.0, 0, top)}
    figure, axes = panels(1 if reference is None else 3, plane.aspect)
    name = "pressure" if field == "pressure" else "|velocity|"
    for whose, value, panel in zip(_names(results), values, axes, strict=False):
        draw_field(panel, plane, value, f"{whose} {name}, t = {time:g}", name, scale)
    if reference is not None:
        difference = values[0] - values[1]
        draw_field(axes[2], plane, difference, f"difference ({error:.2%})", name, signed_scale(plane.take(difference)))
    return figure


def plot_gather(shot: xr.Dataset, reference: xr.Dataset | None, variable: str = "traces") -> Figure:
    """Of the first variable whose name starts with `variable`."""
    results = [shot] if reference is None else [shot, reference]
    recorded = sorted(str(name) for name in shot.data_vars if str(name).startswith(variable))
    if (name := next((name for name in recorded if name in results[-1]), None)) is None:
        raise InputError("a gather needs traces; add [receivers] to the workflow")
    traces = [result[name].values for result in results]
    scale = signed_scale(*traces, percentile=_CLIP)
    titles = [f"{whose}, shot {int(result.shot)}" for whose, result in zip(_names(results), results, strict=True)]
    gathers = [(title, gather, scale) for title, gather in zip(titles, traces, strict=True)]
    if reference is not None:
        error = compare(*(result.drop_dims("time", errors="ignore") for result in results))[name].item()
        difference = traces[0] - traces[1]
        gathers.append((f"difference ({error:.2%})", difference, signed_scale(difference, percentile=_CLIP)))
    label, places = _receiver_axis(shot)
    figure, axes = panels(len(gathers), 1.25)
    for (title, gather, scale), panel in zip(gathers, axes, strict=True):
        image = panel.pcolormesh(places, shot.trace_time.values, gather.T, shading="nearest", rasterized=True, **scale)
        panel.set(xlabel=label, ylabel="time (s)", title=title)
        panel.invert_yaxis()
        add_colorbar(panel, image, labels_of(name)["long_name"])
    return figure


def plot_gradient(results: list[xr.Dataset], name: str, cut: Mapping[str, float] | None) -> Figure:
    for result in results:
        require_variables(result, "a picture of a gradient", name)
    plane, fields = plane_of(results[0], cut), [result[name].values for result in results]
    titles, scale = _names(results), signed_scale(*map(plane.take, fields), percentile=_CLIP)
    titles = [f"{whose} gradient" for whose in titles]
    if len(results) > 1:
        titles, fields = (
            [*titles, f"difference ({compare(*results)[name].item():.2%})"],
            [*fields, fields[0] - fields[1]],
        )
    figure, axes = panels(len(fields), plane.aspect)
    for title, field, panel in zip(titles, fields, axes, strict=True):
        draw_field(panel, plane, field, title, labels_of(name)["long_name"], scale)
    return figure


def require_snapshots(result: xr.Dataset, field: str = "pressure") -> None:
    if "time" not in result.dims:
        raise InputError("this result has no snapshots; list some under [time], or plot its gather")
    names = [f"velocity_{axis}" for axis in result_axes(result)] if field == "velocity" else [field]
    require_variables(result, f"a picture of the {field}", *names)


def _names(results: list[xr.Dataset]) -> list[str]:
    """Their schemes, if those tell them apart."""
    schemes = [str(result.attrs.get("scheme", "result")) for result in results]
    return schemes if len(set(schemes)) == len(schemes) else ["result", "reference"]


def _at_time(shot: xr.Dataset, field: str, time: float | None) -> xr.Dataset:
    require_snapshots(shot, field)
    times = shot.time.values
    matches = np.flatnonzero(np.isclose(times, times[-1] if time is None else time, rtol=1e-6, atol=0))
    if not matches.size:
        raise InputError(f"there is no snapshot at {time:g}; there are {', '.join(f'{t:g}' for t in times)}")
    return shot.isel(time=matches[0]).compute(scheduler="synchronous")


def _field(snapshot: xr.Dataset, field: str) -> Floats:
    if field == "pressure":
        return np.asarray(snapshot.pressure)
    squares = np.zeros(result_grid(snapshot).shape)
    for i, axis in enumerate(result_axes(snapshot)):
        faces = snapshot[f"velocity_{axis}"].values
        squares += ((np.delete(faces, 0, i) + np.delete(faces, -1, i)) / 2) ** 2
    return np.sqrt(squares)


def _receiver_axis(shot: xr.Dataset) -> tuple[str, Floats]:
    """The coordinate along which the receivers lie in order, or else their numbers."""
    coordinates = {axis: shot[f"receiver_{axis}"].values for axis in result_axes(shot)}
    axis = max(coordinates, key=lambda axis: np.ptp(coordinates[axis]))
    steps = np.diff(coordinates[axis])
    if steps.size and ((steps > 0).all() or (steps < 0).all()):
        return f"receiver {axis}", coordinates[axis]
    return "receiver", shot.receiver.values
