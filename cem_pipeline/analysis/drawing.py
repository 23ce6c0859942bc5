"""Drawing fields on labelled axes."""

import io
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from cem_pipeline.analysis.axis_units import Units
from cem_pipeline.model import checks
from cem_pipeline.model.grid import DEPTH_AXES, Grid
from cem_pipeline.support.arrays import Floats, Mask
from cem_pipeline.support.errors import InputError

_DPI = 130
_VOID_COLOUR = "0.35"
_WIDE_ASPECT = 0.5  # panels whose height over width is less than this are stacked
_LOGARITHMIC_CONTRAST = 20  # above this ratio, a linear colour scale would hide the low values
_SILENCE = 1e-30  # of the peak, which stands for zero in decibels
_COLORBAR_WIDTH = 0.04  # as a share of its panel's width


@dataclass(frozen=True)
class Plane:
    """The two axes that a picture shows, and where it cuts the third."""

    grid: Grid
    cut: dict[str, float]
    vertical: str
    horizontal: str
    points_down: bool
    units: Units
    voids: Mask | None = None  # the cells of a solid that every field leaves blank

    def take(self, values: Floats, edges: Mapping[str, Floats] | None = None) -> Floats:
        """Cut an array over all the grid's axes down to (vertical, horizontal).

        `edges` bound the array's entries along each axis. The default is the faces of the cells.
        """
        dims = list(self.grid.dims)
        for axis, position in self.cut.items():
            bounds = self.grid.faces(axis) if edges is None else edges[axis]
            index = np.searchsorted(bounds[1:-1], position, side="right")
            values = np.moveaxis(values, dims.index(axis), 0)[index]
            dims.remove(axis)
        return values if dims[0] == self.vertical else values.T

    @property
    def aspect(self) -> float:
        """The height of the picture over its width."""
        extent = dict(zip(self.grid.dims, self.grid.extent, strict=True))
        return extent[self.vertical] / extent[self.horizontal]

    @property
    def label(self) -> str:
        """The position of the cut, to append to a title."""
        return "".join(f", {axis} = {self.units.length.text(position)}" for axis, position in self.cut.items())


def choose_plane(
    grid: Grid,
    boundary: Mapping[str, str],
    units: Units,
    cut: Mapping[str, float] | None,
    through: Mapping[str, float] | None = None,
) -> Plane:
    """Choose the plane to draw. In 3D, the default cut is across the second axis, at `through` or in the middle."""
    if len(grid.dims) < 2:
        raise InputError("pictures of fields need a 2D or 3D grid")
    if cut and len(cut) != len(grid.dims) - 2:
        raise InputError("a slice fixes one axis of a 3D grid")
    cut = dict(cut) if cut else _default_cut(grid, through or {})
    for axis, position in cut.items():
        checks.one_of("axis", axis, grid.dims)
        low, high = grid.faces(axis)[[0, -1]]
        if not low <= position <= high:
            raise InputError(f"the slice at {axis} = {position:g} is outside the domain, from {low:g} to {high:g}")
    shown = [axis for axis in grid.dims if axis not in cut]
    # Depth is drawn vertically, and x horizontally.
    vertical, horizontal = sorted(shown, key=lambda axis: (axis not in DEPTH_AXES, axis == "x"))
    # A lone free surface belongs at the top of the picture.
    starts_at_surface = boundary.get(f"{vertical}_min") == "free" and boundary[f"{vertical}_max"] != "free"
    return Plane(grid, cut, vertical, horizontal, points_down=vertical in DEPTH_AXES or starts_at_surface, units=units)


def with_voids(plane: Plane, density: Floats) -> Plane:
    """Return the plane of a solid with this density."""
    voids = density == 0
    return replace(plane, voids=voids) if voids.any() else plane


def _default_cut(grid: Grid, through: Mapping[str, float]) -> dict[str, float]:
    if len(grid.dims) < 3:
        return {}
    axis = next(axis for axis in grid.dims[1:] if axis not in DEPTH_AXES)
    position = through.get(axis, np.nan)
    if not np.isfinite(position):
        position = float(grid.faces(axis).mean())
    return {axis: position}


class _Picture(Figure):
    """A figure that shows in a notebook, whatever Matplotlib's backend is."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100, bbox_inches="tight")
        return image.getvalue()


def panels(count: int, aspect: float, rows: int = 1) -> tuple[Figure, list[Axes]]:
    """Make a figure with `count` panels side by side in `rows`, or one above the other if they are wide."""
    # Sizes are in inches, and the added constants leave room for titles and labels.
    if aspect < _WIDE_ASPECT:
        panel_height = 9 * max(aspect, 0.15) + 0.9
        figure = _Picture((11, count * panel_height), dpi=_DPI, layout="constrained")
        return figure, list(figure.subplots(count, 1, squeeze=False).flat)
    panel_height = 3.5 * min(aspect, 1.6) + 0.7
    figure = _Picture((5 * count / rows, rows * panel_height), dpi=_DPI, layout="constrained")
    return figure, list(figure.subplots(rows, count // rows, squeeze=False).flat)


def signed_scale(*fields: Floats, percentile: float = 100.0) -> dict[str, Any]:
    """Return a colour scale that is symmetric about zero, and reaches a percentile of each field's magnitudes."""
    limit = max(_magnitude(field, percentile) for field in fields) or 1.0
    return {"cmap": "RdBu_r", "norm": Normalize(-limit, limit)}


def _magnitude(field: Floats, percentile: float) -> float:
    """Return a percentile of the field's magnitudes, or the largest of them if that percentile is zero."""
    finite = field[np.isfinite(field)]  # a user may have masked some values, or all
    sizes = np.append(np.abs(finite), 0.0)
    return float(np.percentile(sizes, percentile)) or float(sizes.max())


def positive_scale(*fields: Floats) -> dict[str, Any]:
    """Return a colour scale that spans the fields, and is logarithmic if their contrast is high."""
    low = min(float(np.nanmin(field)) for field in fields)
    high = max(float(np.nanmax(field)) for field in fields)
    is_high_contrast = low > 0 and high > _LOGARITHMIC_CONTRAST * low
    return {"cmap": "viridis", "norm": LogNorm(low, high) if is_high_contrast else Normalize(low, high)}


def in_decibels(sizes: list[Floats], shown: list[Floats]) -> list[Floats]:
    """Return sizes as levels below the largest of those that are shown."""
    peak = max(_magnitude(part, 100.0) for part in shown) or 1.0
    return [20 * np.log10(np.maximum(part / peak, _SILENCE)) for part in sizes]


def decibel_scale(decibels: float) -> dict[str, Any]:
    return {"cmap": "inferno", "norm": Normalize(-decibels, 0)}


def draw_field(
    axes: Axes,
    plane: Plane,
    values: Floats,
    title: str,
    quantity: str,
    scale: Mapping[str, Any],
    edges: Mapping[str, Floats] | None = None,
) -> Any:
    """Draw an array over all the grid's axes. Returns the image, for an animation to update."""
    across = plane.grid.faces(plane.horizontal)
    up = plane.grid.faces(plane.vertical)
    mesh = (across, up) if edges is None else (edges[plane.horizontal], edges[plane.vertical])
    if plane.voids is not None and edges is None:
        values = np.where(plane.voids, np.nan, values)
        scale = {**scale, "cmap": colormaps[scale["cmap"]].with_extremes(bad=_VOID_COLOUR)}
        _outline_voids(axes, plane, plane.voids)
    image = axes.pcolormesh(*mesh, plane.take(values, edges), rasterized=True, **scale)
    axes.set(aspect="equal", title=title + plane.label)
    axes.set_xlim(across[0], across[-1])
    if plane.points_down:
        axes.set_ylim(up[-1], up[0])
    else:
        axes.set_ylim(up[0], up[-1])
    axes.ticklabel_format(scilimits=(-2, 6))  # or the labels of small numbers run together
    if np.abs(axes.get_xlim()).max() >= 1e5:  # and so do those of map coordinates
        axes.locator_params(axis="x", nbins=3)
    plane.units.length.label(axes.xaxis, plane.horizontal)
    plane.units.length.label(axes.yaxis, plane.vertical)
    add_colorbar(axes, image, quantity, min(_COLORBAR_WIDTH, 0.06 * plane.aspect))  # thinner beside a flat panel
    return image


def _outline_voids(axes: Axes, plane: Plane, voids: Mask) -> None:
    """A line keeps a crack in sight that is thinner than a pixel."""
    if min(voids.shape) > 1:
        centres = plane.grid.centres(plane.horizontal), plane.grid.centres(plane.vertical)
        axes.contour(*centres, plane.take(voids.astype(float)), [0.5], colors=_VOID_COLOUR, linewidths=0.5)


def add_colorbar(axes: Axes, image: Any, quantity: str, width: float = _COLORBAR_WIDTH) -> None:
    bar_axes = axes.inset_axes((1 + width / 2, 0, width, 1))
    axes.figure.colorbar(image, cax=bar_axes, label=quantity)
