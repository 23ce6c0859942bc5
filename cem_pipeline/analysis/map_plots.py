"""Pictures of maps and of steady waves. Sizes are in decibels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from cem_pipeline.analysis.axis_units import units_of_result
from cem_pipeline.analysis.drawing import decibel_scale, draw_field, in_decibels, panels
from cem_pipeline.analysis.result_plots import names_of, plane_of, receiver_axis
from cem_pipeline.analysis.transducer_outlines import draw_transducers
from cem_pipeline.model.grid import grid_identity
from cem_pipeline.results.layout import require_variables, result_grid
from cem_pipeline.results.long_names import labels_in
from cem_pipeline.results.solid_motion import at_nodes, cell_means
from cem_pipeline.results.summaries import is_map, is_steady
from cem_pipeline.results.transducer_records import transducers_of
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

_LINE_ASPECT = 0.8


def summary_kinds(result: xr.Dataset) -> tuple[str, ...]:
    """The kinds of picture of a result's maps and steady waves. The first is the default."""
    names = sorted(map(str, result.data_vars))
    steady = sorted(filter(is_steady, names), key=lambda name: name.startswith("traces"))
    has_vector = any(name.startswith("velocity") and name.endswith("amplitude") for name in steady)
    return (*filter(is_map, names), *["velocity_amplitude"] * has_vector, *steady)


def plot_summary(
    results: list[xr.Dataset], kind: str, frequency: float | None, decibels: float, cut: Mapping[str, float] | None
) -> Figure:
    """Draw one shot of a result, or of two on one scale."""
    for result in results[1:]:
        if kind not in summary_kinds(result):
            require_variables(result, "a picture beside a reference", kind)
    titles = [f"{whose}, shot {int(result.shot)}" for whose, result in zip(names_of(results), results, strict=True)]
    if not is_map(kind):
        frequency = float(results[0].frequency[0]) if frequency is None else frequency
        results = [_at_frequency(result, frequency) for result in results]
        tone = units_of_result(results[0]).frequency(frequency).text(frequency)
        titles = [f"{title}, f = {tone}" for title in titles]
    is_phase = kind.endswith("_phase")
    name = "amplitude of the velocity" if kind == "velocity_amplitude" else labels_in(results[0], kind)["long_name"]
    label = f"{name} ({'radians' if is_phase else 'dB'})"
    if kind.startswith("traces"):
        return _plot_at_receivers(results, kind, titles, label, decibels)
    plane = plane_of(results[0], cut)
    if grid_identity(result_grid(results[-1])) != grid_identity(plane.grid):
        raise InputError("the two results lie on different grids, so they cannot stand side by side")
    fields = [_on_cells(result, kind) for result in results]
    scale: dict[str, Any] = {"cmap": "twilight", "norm": Normalize(-np.pi, np.pi)}
    if not is_phase:
        if len(fields) > 1:
            fields.append(np.abs(fields[0] - fields[1]))
            titles.append("difference")
        fields = in_decibels(fields, [plane.take(field) for field in fields])
        scale = decibel_scale(decibels)
    figure, axes = panels(len(fields), plane.aspect)
    for panel, field, title, result in zip(axes, fields, titles, [*results, results[0]], strict=False):
        draw_field(panel, plane, field, title, label, scale)
        draw_transducers(panel, plane, transducers_of(result))
    return figure


def _plot_at_receivers(results: list[xr.Dataset], kind: str, titles: list[str], label: str, decibels: float) -> Figure:
    lines = [result[kind].values for result in results]
    figure, (panel,) = panels(1, _LINE_ASPECT)
    if kind.endswith("_amplitude"):
        lines = [line.clip(min=-decibels) for line in in_decibels(lines, lines)]
    name, unit, places = receiver_axis(results[0])
    for line, title in zip(lines, titles, strict=True):
        if line.shape != places.shape:
            raise InputError("the two results have different receivers, so they cannot stand side by side")
        panel.plot(places, line, ".-", label=title)
    unit.label(panel.xaxis, name)
    panel.set_ylabel(label)
    panel.legend()
    return figure


def _at_frequency(shot: xr.Dataset, frequency: float) -> xr.Dataset:
    frequencies = shot.frequency.values
    matches = np.flatnonzero(np.isclose(frequencies, frequency, rtol=1e-5, atol=0))
    if not matches.size:
        available = ", ".join(f"{each:g}" for each in frequencies)
        raise InputError(f"there is no steady wave at the frequency {frequency:g}; there are {available}")
    return shot.isel(frequency=matches[np.abs(frequencies[matches] - frequency).argmin()])


def _on_cells(shot: xr.Dataset, kind: str) -> Floats:
    """A solid's steady waves lie on the nodes. Their phases cannot be averaged, so a cell takes that of a corner."""
    if is_map(kind) or kind.startswith("pressure"):
        return np.asarray(shot[kind])
    grid = result_grid(shot)
    if kind.endswith("_phase"):
        return np.asarray(at_nodes(shot, kind, grid))[:-1, :-1]
    components = [name for name in summary_kinds(shot) if name in shot and name.startswith("velocity")]
    names = [kind] if kind in shot else [name for name in components if name.endswith("_amplitude")]
    return cell_means(np.linalg.norm([at_nodes(shot, name, grid).values for name in names], axis=0))
