"""Drawing fields on labelled axes."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from cem_pipeline.model import checks
from cem_pipeline.model.grid import DEPTH_AXES, Grid
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError


@dataclass(frozen=True)
class Plane:
    """The two axes that a picture shows, and where it cuts the third."""

    grid: Grid
    cut: dict[str, float]
    vertical: str
    horizontal: str
    points_down: bool

    def take(self, values: Floats, edges: Mapping[str, Floats] | None = None) -> Floats:
        """From an array over all axes to (vertical, horizontal). `edges` are the cells', by default."""
        dims = list(self.grid.dims)
        for axis, position in self.cut.items():
            bounds = self.grid.faces(axis) if edges is None else edges[axis]
            values = np.moveaxis(values, dims.index(axis), 0)[np.searchsorted(bounds[1:-1], position, side="right")]
            dims.remove(axis)
        return values if dims[0] == self.vertical else values.T

    @property
    def aspect(self) -> float:
        extent = dict(zip(self.grid.dims, self.grid.extent, strict=True))
        return extent[self.vertical] / extent[self.horizontal]

    @property
    def label(self) -> str:
        return "".join(f", {axis} = {position:g}" for axis, position in self.cut.items())


def choose_plane(
    grid: Grid, boundary: Mapping[str, str], cut: Mapping[str, float] | None, through: Mapping[str, float] | None = None
) -> Plane:
    """In three dimensions the default cut is across the second axis, at `through` or else in the middle."""
    if len(grid.dims) < 2:
        raise InputError("pictures of fields need two or three axes")
    if cut and len(cut) != len(grid.dims) - 2:
        raise InputError("a slice fixes one axis of a three-dimensional grid")
    if not cut and len(grid.dims) == 3:
        axis = next(axis for axis in grid.dims[1:] if axis not in DEPTH_AXES)
        position = (through or {}).get(axis, np.nan)
        cut = {axis: position if np.isfinite(position) else float(grid.faces(axis).mean())}
    for axis, position in (cut or {}).items():
        low, high = grid.faces(checks.one_of("axis", axis, grid.dims))[[0, -1]]
        if not low <= position <= high:
            raise InputError(f"the slice at {axis} = {position:g} is outside the domain, from {low:g} to {high:g}")
    shown = [axis for axis in grid.dims if axis not in (cut or {})]
    vertical, horizontal = sorted(shown, key=lambda axis: (axis not in DEPTH_AXES, axis == "x"))
    down = vertical in DEPTH_AXES or (boundary.get(f"{vertical}_min") == "free" != boundary[f"{vertical}_max"])
    return Plane(grid, dict(cut or {}), vertical, horizontal, down)


class _Picture(Figure):
    """It shows in a notebook, whatever Matplotlib's backend is."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=100, bbox_inches="tight")
        return image.getvalue()


def panels(count: int, aspect: float) -> tuple[Figure, list[Axes]]:
    """Side by side, or one above the other if they are wide."""
    if aspect < 0.5:
        figure = _Picture((11, count * (9 * max(aspect, 0.15) + 0.9)), dpi=130, layout="constrained")
        return figure, list(figure.subplots(count, 1, squeeze=False).flat)
    figure = _Picture((5 * count, 3.5 * min(aspect, 1.6) + 0.7), dpi=130, layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False).flat)


def signed_scale(*fields: Floats, percentile: float = 100.0) -> dict[str, Any]:
    sizes = [np.append(np.abs(field[np.isfinite(field)]), 0.0) for field in fields]  # a user may have masked some
    limit = max(float(np.percentile(size, percentile)) or float(size.max()) for size in sizes)
    return {"cmap": "RdBu_r", "norm": Normalize(-(limit or 1.0), limit or 1.0)}


def positive_scale(*fields: Floats) -> dict[str, Any]:
    low, high = min(float(np.nanmin(f)) for f in fields), max(float(np.nanmax(f)) for f in fields)
    return {"cmap": "viridis", "norm": LogNorm(low, high) if high > 20 * low > 0 else Normalize(low, high)}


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
    across, up = (
        plane.grid.faces(axis) if edges is None else edges[axis] for axis in (plane.horizontal, plane.vertical)
    )
    image = axes.pcolormesh(across, up, plane.take(values, edges), rasterized=True, **scale)
    axes.set(xlabel=plane.horizontal, ylabel=plane.vertical, aspect="equal", title=title + plane.label)
    axes.set_xlim(*plane.grid.faces(plane.horizontal)[[0, -1]])
    axes.set_ylim(*plane.grid.faces(plane.vertical)[[-1, 0] if plane.points_down else [0, -1]])
    axes.ticklabel_format(scilimits=(-2, 6))  # or the labels of millimetres run together
    add_colorbar(axes, image, quantity, min(0.04, 0.06 * plane.aspect))
    return image


def add_colorbar(axes: Axes, image: Any, quantity: str, width: float = 0.04) -> None:
    axes.figure.colorbar(image, cax=axes.inset_axes((1 + width / 2, 0, width, 1)), label=quantity)
