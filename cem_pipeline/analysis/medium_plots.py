"""Pictures of a medium with its survey, and of a basis."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cem_pipeline.analysis.axis_units import units_of_medium
from cem_pipeline.analysis.drawing import (
    Plane,
    choose_plane,
    draw_field,
    panels,
    positive_scale,
    signed_scale,
    with_voids,
)
from cem_pipeline.analysis.transducer_outlines import draw_transducers
from cem_pipeline.model import checks
from cem_pipeline.model.solid import Solid
from cem_pipeline.online.spaces.basis_space import EnrichedSpace
from cem_pipeline.online.spaces.solid_basis_space import SolidBasisSpace
from cem_pipeline.results.solid_motion import cell_means
from cem_pipeline.results.transducer_records import transducers_of
from cem_pipeline.store.basis import Basis
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.errors import InputError


def plot_medium(plane: Plane, speed: Floats, edges: Mapping[str, Floats] | None, survey: xr.Dataset | None) -> Figure:
    """Draw the wave speed, with the coarse grid's `edges` and the survey's positions if they are given."""
    figure, (axes,) = panels(1, plane.aspect)
    draw_field(axes, plane, speed, "medium", "wave speed", positive_scale(speed))
    draw_survey(figure, [axes], plane, edges, survey)
    return figure


def draw_survey(
    figure: Figure, axes: list[Axes], plane: Plane, edges: Mapping[str, Floats] | None, survey: xr.Dataset | None
) -> None:
    """Add the coarse grid's `edges` and the survey's positions to each panel, if they are given."""
    for panel in axes:
        if edges is not None:
            _draw_coarse_grid(panel, plane, edges, "white")
        if survey is None:
            continue
        transducers = transducers_of(survey)
        draw_transducers(panel, plane, transducers)
        if not any(each.receives for each in transducers):
            shot = survey.attrs.get("receivers_of_shot")
            label = "receivers" if shot is None else f"receivers of shot {shot}"
            _draw_positions(panel, plane, survey, "receiver", label=label, marker="v", colour="orange")
        if not _has_only_transducer_shots(survey):
            _draw_positions(panel, plane, survey, "source", label="shots", marker="*", colour="red")
    if survey is not None:
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)


def _has_only_transducer_shots(survey: xr.Dataset) -> bool:
    """Whether each shot is an element or a beam, which needs no mark beside its transducer."""
    marks = [survey[name].notnull().values for name in ("element", "beam_speed") if name in survey.coords]
    return bool(marks and np.any(marks, axis=0).all())


def _draw_positions(
    axes: Axes, plane: Plane, survey: xr.Dataset, kind: str, label: str, marker: str, colour: str
) -> None:
    if f"{kind}_{plane.vertical}" not in survey.coords:
        return
    across = survey[f"{kind}_{plane.horizontal}"]
    up = survey[f"{kind}_{plane.vertical}"]
    axes.plot(across, up, marker, color=colour, markersize=4, label=label, clip_on=False)


def plot_gaps(basis: Basis, cut: Mapping[str, float] | None) -> Figure:
    """Draw each element's spectral gap, and its number of modes if those differ."""
    plane = choose_plane(basis.medium.grid, basis.medium.boundary, units_of_medium(basis.medium), cut)
    edges = basis._store.manifest.edges()
    gaps = basis.spectral_gaps.values
    modes = basis.modes.values
    if not np.isfinite(gaps).any():
        raise InputError("this basis keeps every mode of every element, so it has no spectral gaps")
    gaps = np.where(np.isfinite(gaps), gaps, np.nan)
    modes_differ = np.ptp(modes) > 0
    figure, axes = panels(2 if modes_differ else 1, plane.aspect)
    draw_field(axes[0], plane, gaps, f"spectral gap (least: {np.nanmin(gaps):.3g})", "Λ", positive_scale(gaps), edges)
    if modes_differ:
        draw_field(axes[1], plane, modes, "modes", "number of modes", {"cmap": "cividis"}, edges)
    return figure


def plot_function(
    basis: Basis, element: Mapping[str, int] | None, mode: int, cut: Mapping[str, float] | None
) -> Figure:
    """Draw one basis function, and how it falls off layer by layer."""
    medium = basis.medium
    grid = medium.grid
    coarse = basis._store.coarse
    edges = basis._store.manifest.edges()
    if element:
        index = tuple(checks.by_axis("element", element, grid.dims))
    else:
        index = tuple(count // 2 for count in coarse.shape)
    if not all(0 <= i < count for i, count in zip(index, coarse.shape, strict=True)):
        raise InputError(f"there is no element {element}; the coarse grid has {basis.elements}, counted from 0")
    if not 0 <= mode < coarse.modes[index]:
        raise InputError(f"there is no mode {mode}; this element has {coarse.modes[index]}, counted from 0")
    coefficients = np.zeros((coarse.dimension, 1))
    coefficients[coarse.own_unknowns(index).start + mode] = 1.0

    centre = {axis: float(edges[axis][i : i + 2].mean()) for axis, i in zip(grid.dims, index, strict=True)}
    plane = choose_plane(grid, medium.boundary, units_of_medium(medium), cut, centre)
    figure, axes = panels(2, 1.0)
    space: EnrichedSpace | SolidBasisSpace
    if isinstance(medium, Solid):
        space = SolidBasisSpace(basis._store)
        space.basis.verify()
        plane = with_voids(plane, medium.fields["density"])
        size = np.linalg.norm([cell_means(part[0]) for part in space.flux_fields(coefficients).values()], axis=0)
        draw_field(axes[0], plane, size, f"displacement ψ of mode {mode}", "|displacement|", {"cmap": "magma"})
    else:
        space = EnrichedSpace(basis._store)
        space.basis.verify()
        pressure = space.pressure_field(coefficients)[0][space.domain.interior()]
        draw_field(axes[0], plane, pressure, f"pressure q of mode {mode}", "pressure", signed_scale(pressure))
    _draw_coarse_grid(axes[0], plane, edges, "grey")
    patch_bounds = {}
    for axis, elements in zip(grid.dims, coarse.patch(index).ranges, strict=True):
        patch_bounds[axis] = edges[axis][[elements.start, elements.stop]]
    _zoom(axes[0], plane, patch_bounds)
    _draw_decay(axes[1], _energy_by_layer(space, index, mode))
    return figure


def _energy_by_layer(space: EnrichedSpace | SolidBasisSpace, index: Index, mode: int) -> Floats:
    """Return the squared a-norm of a function in each ring of elements around its own."""
    energy = np.zeros(space.coarse.layers + 1)
    for other in space.coarse.patch(index):
        part = space.basis.part(index, other)[:, mode]
        gram = space.basis.contents.element(other).flux_gram
        layer = np.abs(np.subtract(other, index)).max()
        energy[layer] += part @ gram @ part
    return energy


def _draw_decay(axes: Axes, energy: Floats) -> None:
    """Draw the share of a function's norm in each layer, given its energy in each."""
    layers = np.flatnonzero(energy > 0)
    axes.semilogy(layers, np.sqrt(energy[layers] / energy.sum()), "o-")
    axes.set(xlabel="layer", ylabel="share of the a-norm of ψ", title="decay", xticks=range(len(energy)))


def _zoom(axes: Axes, plane: Plane, bounds: Mapping[str, Floats]) -> None:
    """Show only the part of the domain that lies within `bounds`."""
    left, right = plane.grid.faces(plane.horizontal)[[0, -1]]
    low, high = plane.grid.faces(plane.vertical)[[0, -1]]
    across = np.clip(bounds[plane.horizontal], left, right)
    up = np.clip(bounds[plane.vertical], low, high)
    if np.ptp(across) and np.ptp(up):  # an element in an absorbing pad may lie outside the picture
        axes.set(xlim=tuple(across), ylim=tuple(up[::-1] if plane.points_down else up))


def _draw_coarse_grid(axes: Axes, plane: Plane, edges: Mapping[str, Floats], colour: str) -> None:
    for draw, axis in ((axes.axvline, plane.horizontal), (axes.axhline, plane.vertical)):
        for position in edges[axis]:
            draw(position, color=colour, linewidth=0.4, alpha=0.7)
