"""Pictures of a result: snapshots and gathers, alone or beside a reference."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from cem_pipeline.analysis.axis_units import Unit, units_of_result
from cem_pipeline.analysis.drawing import (
    Plane,
    add_colorbar,
    choose_plane,
    draw_field,
    panels,
    signed_scale,
    with_voids,
)
from cem_pipeline.results.comparison import compare
from cem_pipeline.results.layout import require_variables, result_axes, result_grid
from cem_pipeline.results.long_names import labels_in, labels_of
from cem_pipeline.results.solid_motion import solid_components, vector_traces
from cem_pipeline.results.summaries import is_steady, is_summary
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

_CLIP_PERCENTILE = 99.0  # without clipping, the values at the source would outshine the rest
_GATHER_ASPECT = 1.25


def plane_of(shot: xr.Dataset, cut: Mapping[str, float] | None) -> Plane:
    """Choose the plane in which to draw a shot's fields. In 3D, the default one passes through the source."""
    grid = result_grid(shot)
    source = {axis: float(shot[f"source_{axis}"].values.flat[0]) for axis in grid.dims if f"source_{axis}" in shot}
    boundary = json.loads(shot.attrs.get("boundary", "{}"))
    plane = choose_plane(grid, boundary, units_of_result(shot), cut, source)
    has_density = solid_components(shot) and "density" in shot and shot.density.dims == grid.dims
    return with_voids(plane, shot.density.values) if has_density else plane


def plot_snapshot(
    shot: xr.Dataset, reference: xr.Dataset | None, field: str, time: float | None, cut: Mapping[str, float] | None
) -> Figure:
    """Draw the pressure or the velocity's magnitude at one time. `shot` and `reference` hold one shot each."""
    results = [at_time(shot, time)]
    plane = plane_of(shot, cut)
    time = float(results[0].time)
    if reference is not None:
        results.append(at_time(reference, time))
    values = [_field(result, field) for result in results]
    if reference is not None:
        error = error_between(results, field, ignored_dim="trace_time")
    shown = [plane.take(value) for value in values]
    scale = magnitude_scale(shown) if field == "velocity" else signed_scale(*shown)
    figure, axes = panels(1 if reference is None else 3, plane.aspect)
    name = "pressure" if field == "pressure" else "|velocity|"
    titles = [name] if reference is None else [f"{whose} {name}" for whose in names_of(results)]
    for title, value, panel in zip(titles, values, axes, strict=False):
        draw_field(panel, plane, value, f"{title}, {plane.units.moment(time)}", name, scale)
    if reference is not None:
        difference = values[0] - values[1]
        draw_field(axes[2], plane, difference, f"difference ({error:.2%})", name, signed_scale(plane.take(difference)))
    return figure


def magnitude_scale(magnitudes: list[Floats]) -> dict[str, Any]:
    """Return a colour scale from zero for the velocity's magnitude."""
    top = signed_scale(*magnitudes)["norm"].vmax
    # If the velocity is concentrated in thin channels, a linear scale would show nothing else.
    is_concentrated = top > 10 * np.nanpercentile(magnitudes[-1], 90)
    gamma = 0.4 if is_concentrated else 1.0
    return {"cmap": "magma", "norm": PowerNorm(gamma, 0, top)}


def plot_gather(shot: xr.Dataset, reference: xr.Dataset | None, gain: float, variable: str = "traces") -> Figure:
    """Draw the gather of the first variable that both results hold, and whose name starts with `variable`.

    Of a solid, both components of its motion are drawn, on one scale.
    """
    results = [shot] if reference is None else [shot, reference]
    recorded = [name for name in gathers_in_time(shot) if name.startswith(variable)]
    shared = [name for name in recorded if name in results[-1]]
    if not shared:
        raise InputError("a gather needs traces; add [receivers] and [time] to the workflow")
    names = shared[:1]
    if solid_components(shot) and "traces" not in shared:
        names = next(iter(vector_traces(shared).values()), names)
    times = shot.trace_time.values
    gathers = {name: [gained(each[name].values, each.trace_time.values, gain) for each in results] for name in names}
    common_scale = signed_scale(*(each for own in gathers.values() for each in own), percentile=_CLIP_PERCENTILE)
    drawn = []  # the variable, the title, the values and the scale of each panel
    for name, own in gathers.items():
        for whose, result, gather in zip(names_of(results), results, own, strict=True):
            drawn.append((name, with_gain(f"{whose}, shot {int(result.shot)}", gain), gather, common_scale))
        if reference is not None:
            title = f"difference ({error_between(results, name, ignored_dim='time'):.2%})"
            difference = own[0] - own[1]
            drawn.append((name, title, difference, signed_scale(difference, percentile=_CLIP_PERCENTILE)))
    label, unit, places = receiver_axis(shot)
    unit_of_time = units_of_result(shot).time(times[-1])
    figure, axes = panels(len(drawn), _GATHER_ASPECT, rows=1 if reference is None else len(names))
    for (name, title, gather, scale), panel in zip(drawn, axes, strict=True):
        image = panel.pcolormesh(places, times, gather.T, shading="nearest", rasterized=True, **scale)
        panel.set_title(title)
        unit.label(panel.xaxis, label)
        unit_of_time.label(panel.yaxis, "time")
        panel.invert_yaxis()
        add_colorbar(panel, image, labels_in(shot, name)["long_name"])
    return figure


def gathers_in_time(result: xr.Dataset) -> list[str]:
    return sorted(name for name in map(str, result.data_vars) if name.startswith("traces") and not is_steady(name))


def gained(traces: Floats, times: Floats, gain: float) -> Floats:
    """Multiply by that power of time, which is 1 at the last sample."""
    return traces * (times / times[-1]) ** gain if gain else traces


def with_gain(title: str, gain: float) -> str:
    return f"{title}, gain {gain:g}" if gain else title


def plot_gradient(results: list[xr.Dataset], name: str, cut: Mapping[str, float] | None) -> Figure:
    """Draw the gradient `name` of one result, or of two with their difference."""
    for result in results:
        require_variables(result, "a picture of a gradient", name)
    plane = plane_of(results[0], cut)
    fields = [result[name].values for result in results]
    shown = [plane.take(field) for field in fields]
    scale = signed_scale(*shown, percentile=_CLIP_PERCENTILE)
    titles = [f"{whose} gradient" for whose in names_of(results)]
    if len(results) > 1:
        error = compare(*results)[name].item()
        titles.append(f"difference ({error:.2%})")
        fields.append(fields[0] - fields[1])
    figure, axes = panels(len(fields), plane.aspect)
    for title, field, panel in zip(titles, fields, axes, strict=True):
        draw_field(panel, plane, field, title, labels_of(name)["long_name"], scale)
    return figure


def require_snapshots(result: xr.Dataset) -> None:
    if "time" not in result.dims:
        raise InputError("this result has no snapshots; list some under [time], or plot its gather")


def error_between(results: list[xr.Dataset], name: str, ignored_dim: str) -> float:
    """Return the first result's error in `name` against the second, without comparing anything along `ignored_dim`."""
    in_time = (result.drop_vars(list(filter(is_summary, result.data_vars))) for result in results)
    ours, theirs = (result.drop_dims(ignored_dim, errors="ignore") for result in in_time)
    errors = compare(ours, theirs)
    if name not in errors:
        raise InputError(f"the two results do not both hold the whole {name}, so they cannot stand side by side")
    return float(errors[name].item())


def names_of(results: list[xr.Dataset]) -> list[str]:
    """Name the results by their schemes, if those tell them apart."""
    schemes = [str(result.attrs.get("scheme", "result")) for result in results]
    return schemes if len(set(schemes)) == len(schemes) else ["result", "reference"]


def at_time(shot: xr.Dataset, time: float | None) -> xr.Dataset:
    require_snapshots(shot)
    times = shot.time.values
    wanted = times[-1] if time is None else time
    matches = np.flatnonzero(np.isclose(times, wanted, rtol=1e-6, atol=0))
    if not matches.size:
        available = ", ".join(f"{snapshot:g}" for snapshot in times)
        raise InputError(f"there is no snapshot at {time:g}; there are {available}")
    return shot.drop_dims("frequency", errors="ignore").isel(time=matches[0]).compute(scheduler="synchronous")


def _field(snapshot: xr.Dataset, field: str) -> Floats:
    """Return the pressure, or the velocity's magnitude, at the cell centres."""
    names = [f"velocity_{axis}" for axis in result_axes(snapshot)] if field == "velocity" else [field]
    require_variables(snapshot, f"a picture of the {field}", *names)
    if field == "pressure":
        return np.asarray(snapshot.pressure)
    squares = np.zeros(result_grid(snapshot).shape)
    for i, axis in enumerate(result_axes(snapshot)):
        faces = snapshot[f"velocity_{axis}"].values
        at_centres = (np.delete(faces, 0, i) + np.delete(faces, -1, i)) / 2
        squares += at_centres**2
    return np.sqrt(squares)


def receiver_axis(shot: xr.Dataset) -> tuple[str, Unit, Floats]:
    """Return a label, its unit and the receivers' places: their coordinates if they lie in order, or their numbers."""
    coordinates = {axis: shot[f"receiver_{axis}"].values for axis in result_axes(shot)}
    axis = max(coordinates, key=lambda axis: np.ptp(coordinates[axis]))
    if is_in_order(coordinates[axis]):
        return f"receiver {axis}", units_of_result(shot).length, coordinates[axis]
    return "receiver", Unit(), shot.receiver.values


def is_in_order(places: Floats) -> bool:
    steps = np.diff(np.ravel(places))
    return bool(steps.size and ((steps > 0).all() or (steps < 0).all()))
