"""Pictures of a solid: its fields, and its snapshots with the P and the S waves apart."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from cem_pipeline.analysis.drawing import Plane, draw_field, panels, positive_scale, signed_scale
from cem_pipeline.analysis.medium_plots import draw_survey
from cem_pipeline.analysis.result_plots import at_time, error_between, magnitude_scale, names_of, plane_of
from cem_pipeline.model.elasticity import VOIGT
from cem_pipeline.results.layout import require_variables, result_grid
from cem_pipeline.results.long_names import labels_of
from cem_pipeline.results.solid_motion import MOTIONS, at_nodes, cell_means, curl, divergence, solid_components
from cem_pipeline.support.arrays import Floats

_PARTS = {"divergence": divergence, "curl": curl}
_TITLES = {"divergence": "P waves", "curl": "S waves", "velocity": "|velocity|", "displacement": "|displacement|"}
_MEDIUM_FIELDS = ("angle", "vs", "vp", "density", *VOIGT)  # the most telling first
_MOST_PANELS = 3
_CLIP_PERCENTILE = 99.8  # derivatives peak at a source and at the tip of a crack
_FAINTEST_PART = 0.1  # of the other's colour scale, so that rounding does not pass for a wave


def snapshot_kinds(result: xr.Dataset) -> tuple[str, ...]:
    """The kinds of picture of a solid's snapshots. The first is the default."""
    components = solid_components(result)
    singles = tuple(f"{kind}_{axis}" for kind in MOTIONS for axis in sorted(components))
    return (*singles, *MOTIONS) if len(components) == 1 else ("waves", *_PARTS, *MOTIONS, *singles)


def quantities_of(kind: str) -> list[str]:
    """What a kind of picture shows, in a panel each."""
    return list(_PARTS) if kind == "waves" else [kind]


def plot_solid(
    plane: Plane, fields: Mapping[str, Floats], edges: Mapping[str, Floats] | None, survey: xr.Dataset | None
) -> Figure:
    """Draw those of a solid's fields that vary, or else the most telling one."""
    is_solid = fields["density"] > 0
    present = [name for name in _MEDIUM_FIELDS if name in fields]
    shown = [name for name in present if np.ptp(fields[name][is_solid])][:_MOST_PANELS] or present[:1]
    figure, axes = panels(len(shown), plane.aspect)
    for name, panel in zip(shown, axes, strict=True):
        values = fields[name]
        scale = positive_scale(values[is_solid])
        if name == "angle":  # a tensor repeats after half a turn, and so do these colours
            values = values % 180
            scale = {"cmap": "hsv", "norm": Normalize(0, 180)}
        draw_field(panel, plane, values, "medium", labels_of(name)["long_name"], scale)
    draw_survey(figure, axes, plane, edges, survey)
    return figure


def plot_solid_snapshot(
    shot: xr.Dataset, reference: xr.Dataset | None, kind: str, time: float | None, cut: Mapping[str, float] | None
) -> Figure:
    """Draw a kind of picture at one time. `shot` and `reference` hold one shot each."""
    results = [at_time(shot, time)]
    plane = plane_of(shot, cut)
    time = float(results[0].time)
    quantities = quantities_of(kind)
    whose = [""]
    if reference is not None:
        results.append(at_time(reference, time))
        whose = [f"{name} " for name in names_of(results)]
    values = {quantity: [on_cells(result, quantity) for result in results] for quantity in quantities}
    scales = colour_scales(values)
    drawn = []  # the arguments of each panel
    for quantity, fields in values.items():
        for name, field in zip(whose, fields, strict=True):
            drawn.append(
                (field, name + title_of(quantity, plane.units.moment(time)), label_of(quantity), scales[quantity])
            )
        if reference is not None:
            motion = _motion_of(quantity)
            title = f"difference ({error_between(results, motion, ignored_dim='trace_time'):.2%} in the {motion})"
            difference = fields[0] - fields[1]
            drawn.append((difference, title, label_of(quantity), signed_scale(difference, percentile=_CLIP_PERCENTILE)))
    figure, axes = panels(len(drawn), plane.aspect, rows=1 if reference is None else len(quantities))
    for panel, arguments in zip(axes, drawn, strict=True):
        draw_field(panel, plane, *arguments)
    return figure


def on_cells(snapshot: xr.Dataset, quantity: str) -> Floats:
    """Return a component, a magnitude or a part of the motion at the cell centres, with NaN in the voids."""
    grid = result_grid(snapshot)
    is_single = quantity not in (*_PARTS, *MOTIONS)
    axes = solid_components(snapshot) or grid.dims
    names = [quantity] if is_single else [f"{_motion_of(quantity)}_{axis}" for axis in axes]
    require_variables(snapshot, f"a picture of the {quantity}", *names)
    motion = [at_nodes(snapshot, name, grid).compute(scheduler="synchronous").values for name in names]
    if quantity in _PARTS:
        values = _PARTS[quantity](motion, grid)
    elif is_single:
        values = cell_means(motion[0])
    else:
        values = np.linalg.norm([cell_means(component) for component in motion], axis=0)
    return np.where(snapshot.density.values > 0, values, np.nan) if "density" in snapshot else values


def colour_scales(values: Mapping[str, list[Floats]]) -> dict[str, dict[str, Any]]:
    """Choose a colour scale for the fields of each quantity."""
    scales = {}
    for quantity, fields in values.items():
        is_magnitude = quantity in MOTIONS
        scales[quantity] = (
            magnitude_scale(fields) if is_magnitude else signed_scale(*fields, percentile=_CLIP_PERCENTILE)
        )
    if len(scales) > 1:
        least = _FAINTEST_PART * max(scale["norm"].vmax for scale in scales.values())
        scales = {name: signed_scale(np.array([least, scale["norm"].vmax])) for name, scale in scales.items()}
    return scales


def title_of(quantity: str, moment: str) -> str:
    return f"{_TITLES.get(quantity, quantity)}, {moment}"


def label_of(quantity: str) -> str:
    if quantity in _PARTS:
        return f"{quantity} of the velocity"
    return _TITLES.get(quantity) or labels_of(quantity)["long_name"]


def _motion_of(quantity: str) -> str:
    return "velocity" if quantity in _PARTS else quantity.partition("_")[0]
