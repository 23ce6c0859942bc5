"""Pictures of a medium with its survey, and of a basis."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cem_pipeline.analysis.drawing import Plane, choose_plane, draw_field, panels, positive_scale, signed_scale
from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid
from cem_pipeline.online.assembly.multiscale import EnrichedScheme
from cem_pipeline.store.basis import Basis
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError


def plot_medium(plane: Plane, speed: Floats, edges: Mapping[str, Floats] | None, survey: xr.Dataset | None) -> Figure:
    figure, (axes,) = panels(1, plane.aspect)
    draw_field(axes, plane, speed, "medium", "wave speed", positive_scale(speed))
    if edges is not None:
        _draw_coarse_grid(axes, plane, edges, "white")
    if survey is not None:
        for name, label, marker, colour in (("receiver", "receivers", "v", "orange"), ("source", "shots", "*", "red")):
            if f"{name}_{plane.vertical}" in survey.coords:
                across, up = survey[f"{name}_{plane.horizontal}"], survey[f"{name}_{plane.vertical}"]
                if across.ndim > 1:  # those of the first shot
                    across, up = across[0], up[0]
                axes.plot(across, up, marker, color=colour, markersize=4, label=label, clip_on=False)
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def plot_gaps(basis: Basis, cut: Mapping[str, float] | None) -> Figure:
    plane, edges = choose_plane(basis.medium.grid, basis.medium.boundary, cut), basis._store.manifest.edges()
    gaps, modes = basis.spectral_gaps.values, basis.modes.values
    if not np.isfinite(gaps).any():
        raise InputError("this basis keeps every mode of every element, so it has no spectral gaps")
    gaps = np.where(np.isfinite(gaps), gaps, np.nan)
    figure, axes = panels(2 if np.ptp(modes) else 1, plane.aspect)
    draw_field(axes[0], plane, gaps, f"spectral gap (least: {np.nanmin(gaps):.3g})", "Λ", positive_scale(gaps), edges)
    if np.ptp(modes):
        draw_field(axes[1], plane, modes, "modes", "number of modes", {"cmap": "cividis"}, edges)
    return figure


def plot_function(
    basis: Basis, element: Mapping[str, int] | None, mode: int, cut: Mapping[str, float] | None
) -> Figure:
    """One basis function's pressure and velocity, and how its energy falls off layer by layer."""
    scheme, grid = EnrichedScheme(basis._store), basis.medium.grid
    coarse, edges = scheme.coarse, basis._store.manifest.edges()
    index = tuple(checks.by_axis("element", element, grid.dims) if element else (n // 2 for n in coarse.shape))
    if not all(0 <= i < count for i, count in zip(index, coarse.shape, strict=True)):
        raise InputError(f"there is no element {element}; the coarse grid has {basis.elements}, counted from 0")
    if not 0 <= mode < coarse.modes[index]:
        raise InputError(f"there is no mode {mode}; this element has {coarse.modes[index]}, counted from 0")
    _ = scheme.basis.contents.revision  # which checks that the records belong together
    coefficients = np.zeros((coarse.dimension, 1))
    coefficients[coarse.own_unknowns(index).start + mode] = 1.0

    energy = np.zeros(coarse.layers + 1)
    for other in coarse.patch(index):
        z, gram = scheme.basis.part(index, other)[:, mode], scheme.basis.contents.element(other).velocity_gram
        energy[np.abs(np.subtract(other, index)).max()] += z @ gram @ z

    centre = {axis: float(edges[axis][i : i + 2].mean()) for axis, i in zip(grid.dims, index, strict=True)}
    plane = choose_plane(grid, basis.medium.boundary, cut, centre)
    figure, axes = panels(2, 1.0)
    pressure = scheme.pressure_field(coefficients)[0][scheme.domain.interior()]
    draw_field(axes[0], plane, pressure, f"pressure q of mode {mode}", "pressure", signed_scale(pressure))
    _draw_coarse_grid(axes[0], plane, edges, "grey")
    _zoom(
        axes[0],
        plane,
        grid,
        {axis: edges[axis][[r.start, r.stop]] for axis, r in zip(grid.dims, coarse.patch(index).ranges, strict=True)},
    )
    layers = np.flatnonzero(energy > 0)
    axes[1].semilogy(layers, np.sqrt(energy[layers] / energy.sum()), "o-")
    axes[1].set(xlabel="layer", ylabel="share of the a-norm of ψ", title="decay", xticks=range(coarse.layers + 1))
    return figure


def _zoom(axes: Axes, plane: Plane, grid: Grid, bounds: Mapping[str, Floats]) -> None:
    across, up = (np.clip(bounds[axis], *grid.faces(axis)[[0, -1]]) for axis in (plane.horizontal, plane.vertical))
    if np.ptp(across) and np.ptp(up):  # an element in an absorbing pad may lie outside the picture
        axes.set(xlim=tuple(across), ylim=tuple(up[::-1] if plane.points_down else up))


def _draw_coarse_grid(axes: Axes, plane: Plane, edges: Mapping[str, Floats], colour: str) -> None:
    for draw, axis in ((axes.axvline, plane.horizontal), (axes.axhline, plane.vertical)):
        for position in edges[axis]:
            draw(position, color=colour, linewidth=0.4, alpha=0.7)
