"""What is derived from the motion in a solid's result: its vectors, its norm, and its P and S parts."""

from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from cem_pipeline.model.elasticity import is_shear_horizontal, normal_axis, tensor_axes
from cem_pipeline.model.grid import Grid
from cem_pipeline.results.layout import result_axes
from cem_pipeline.support.arrays import Floats, neighbour_means
from cem_pipeline.support.errors import InputError

MOTIONS = ("velocity", "displacement")
_NODE_TOLERANCE = 1e-2  # in cells


def solid_components(result: xr.Dataset) -> tuple[str, ...]:
    """The axes along which a result's solid moves. A fluid has none.

    xarray may have wiped the attributes, and then the variables tell.
    """
    waves = result.attrs.get("waves")
    if waves is None and ("vs" in result or "c11" in result):
        waves = "sh" if is_shear_horizontal(set(map(str, result.data_vars))) else "in-plane"
    if waves is None:
        return ()
    axes = result_axes(result)
    return (normal_axis(axes),) if waves == "sh" else axes


def vector_traces(names: Iterable[str]) -> dict[str, list[str]]:
    """Group the traces that are components of one vector, under a name such as "traces_velocity"."""
    names = list(names)
    groups = {f"traces_{kind}": [name for name in names if name.startswith(f"traces_{kind}_")] for kind in MOTIONS}
    return {vector: components for vector, components in groups.items() if len(components) > 1}


def node_weights(density: Floats) -> Floats:
    """The mean density of the four cells around each node, which weights the norm of a motion."""
    return cell_means(np.pad(density, 1))


def cell_means(on_nodes: Floats) -> Floats:
    return neighbour_means(neighbour_means(on_nodes, 0), 1)


def at_nodes(snapshot: xr.Dataset, name: str, grid: Grid) -> xr.Variable:
    """A component on the corners of the grid's cells. Cropping the cells leaves all the nodes."""
    values = snapshot[name]
    for axis, step in zip(grid.dims, grid.spacing, strict=True):
        try:
            values = values.sel({f"{axis}_face": grid.faces(axis)}, method="nearest", tolerance=_NODE_TOLERANCE * step)
        except (KeyError, ValueError):
            raise InputError(f"{name} lacks some corners of the cells; keep all of {axis}_face") from None
    return values.variable.transpose(..., *(f"{axis}_face" for axis in grid.dims))


def divergence(motion: Sequence[Floats], grid: Grid) -> Floats:
    """The part that P waves carry, at the cell centres. `motion` is on the nodes, in the order of the grid's axes."""
    return _slope(motion[0], 0, grid) + _slope(motion[1], 1, grid)


def curl(motion: Sequence[Floats], grid: Grid) -> Floats:
    """Likewise the part that S waves carry. It is positive for a turn from x toward the other axis."""
    first, second = tensor_axes(grid.dims)
    return _slope(motion[second], first, grid) - _slope(motion[first], second, grid)


def _slope(on_nodes: Floats, axis: int, grid: Grid) -> Floats:
    return neighbour_means(np.diff(on_nodes, axis=axis), 1 - axis) / grid.spacing[axis]
