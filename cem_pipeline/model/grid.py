"""The fine grid."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.support.limits import require_memory

DEPTH_AXES = ("z", "depth")

# An axis cannot share its name with anything else in a result or a store.
_TAKEN_NAMES = frozenset(
    ("shot", "time", "receiver", "trace_time", "pressure", "energy", "traces", "kappa", "rho", "mode")
)


@dataclass(frozen=True, init=False)
class Grid:
    """A box of equal cells. Give `extent` or `spacing`; sizes are by axis name, or one number for all axes.

    `dims` is the order of the axes in arrays. It defaults to reverse alphabetical order, as in (z, y, x).
    `origin` is the grid's lowest corner.
    """

    dims: tuple[str, ...]
    shape: Index
    spacing: tuple[float, ...]
    origin: tuple[float, ...]

    def __init__(
        self,
        cells: Mapping[str, int],
        *,
        extent: Mapping[str, float] | float | None = None,
        spacing: Mapping[str, float] | float | None = None,
        origin: Mapping[str, float] | None = None,
        dims: Sequence[str] | None = None,
    ) -> None:
        names = check_dims(sorted(checks.named("cells", cells), reverse=True) if dims is None else dims)
        shape = tuple(checks.whole("cells", count) for count in checks.by_axis("cells", cells, names))
        if dims is None and tuple(cells) != names and tuple(cells.values()) == shape:
            warnings.warn(
                f"arrays on this grid have the axes {names}, and not {tuple(cells)} as cells lists them, so a square "
                "array in that order would be read transposed. Give dims to say which you mean",
                AccuracyWarning,
                stacklevel=2,
            )
        require_memory(f"a medium of {' × '.join(map(str, shape))} cells", 48 * math.prod(shape))
        if extent is not None and spacing is None:
            lengths = checks.for_each_axis("extent", extent, names)
            steps = [checks.positive("extent", size) / n for size, n in zip(lengths, shape, strict=True)]
        elif spacing is not None and extent is None:
            steps = [checks.positive("spacing", step) for step in checks.for_each_axis("spacing", spacing, names)]
        else:
            raise InputError("the grid needs exactly one of extent and spacing")
        corner = checks.by_axis("origin", origin or {names[0]: 0.0}, names, default=0.0)
        object.__setattr__(self, "dims", names)
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "spacing", tuple(steps))
        object.__setattr__(self, "origin", tuple(checks.finite("origin", value) for value in corner))

    @property
    def extent(self) -> tuple[float, ...]:
        """The length of each axis."""
        return tuple(cells * step for cells, step in zip(self.shape, self.spacing, strict=True))

    @property
    def cell_volume(self) -> float:
        """The product of the spacings."""
        return math.prod(self.spacing)

    def centres(self, axis: str) -> Floats:
        """The coordinates of the cell centres along an axis."""
        i = self.dims.index(axis)
        return self.origin[i] + (np.arange(self.shape[i]) + 0.5) * self.spacing[i]

    def faces(self, axis: str) -> Floats:
        """The coordinates of the faces along an axis, both boundaries included."""
        i = self.dims.index(axis)
        return self.origin[i] + np.arange(self.shape[i] + 1) * self.spacing[i]


def check_dims(dims: Sequence[str]) -> tuple[str, ...]:
    names = tuple(dims)
    if not 1 <= len(names) <= 3 or len(set(names)) < len(names):
        raise InputError(f"dims must be one to three different axis names, not {list(names)}")
    for name in names:
        if not (isinstance(name, str) and name.isidentifier()) or name in _TAKEN_NAMES or "_face" in name:
            raise InputError(f"{name!r} cannot name an axis; use a plain name such as 'x'")
    return names


def make_grid(dims: Sequence[str], shape: Sequence[int], spacing: Sequence[float], origin: Sequence[float]) -> Grid:
    """A grid from values in the order of `dims`."""
    return Grid(
        dict(zip(dims, shape, strict=True)),
        spacing=dict(zip(dims, spacing, strict=True)),
        origin=dict(zip(dims, origin, strict=True)),
        dims=dims,
    )


def survey_axes(dims: Sequence[str]) -> tuple[str | None, str | None, str | None]:
    """Those that a survey's files call x, y and depth."""
    depth: str | None = next((axis for axis in DEPTH_AXES if axis in dims), None)
    if depth is None and len(dims) > 1:
        depth = "y" if len(dims) == 2 and "y" in dims else dims[0]
    across = [*sorted(axis for axis in dims if axis != depth), None, None]
    return across[0], across[1], depth


def grid_identity(grid: Grid) -> list[object]:
    """The grid for a fingerprint, rounded so that extent, spacing and coordinates give the same one."""
    corner = [round(start / step, 4) + 0.0 for start, step in zip(grid.origin, grid.spacing, strict=True)]
    return [grid.dims, grid.shape, [f"{step:.9e}" for step in grid.spacing], corner]


def even_line(coordinates: Floats) -> tuple[float, float, float] | None:
    """The first and last of evenly spaced coordinates, and their step, negative if they descend; else None."""
    if coordinates.size < 2 or coordinates.dtype.kind not in "iuf":
        return None
    first, last, places = float(coordinates[0]), float(coordinates[-1]), np.arange(coordinates.size)
    step = (last - first) / (coordinates.size - 1)
    if step and np.abs(coordinates - (first + step * places)).max() <= 1e-2 * abs(step):
        return first, last, step
    if not 0 < (rounding := _rounding(coordinates)) <= abs(step) / 4:
        return None
    # Single precision rounds a UTM northing to half a metre. The plainest step that rounds like this was meant.
    fitted = np.polyfit(places, coordinates.astype(float) - first, 1)[0]
    for digits, slack in [*((digits, 1.001) for digits in range(1, 8)), (15, 2.0)]:
        step = float(f"{fitted:.{digits}g}")
        if np.ptp(firsts := coordinates - step * places) <= slack * rounding:
            first = float(firsts.min() + firsts.max()) / 2
            return first, first + step * (coordinates.size - 1), step
    return None


def _rounding(coordinates: Floats) -> float:
    """The gap between neighbouring numbers of their type."""
    return float(np.spacing(np.abs(coordinates).max())) if coordinates.dtype.kind == "f" else 0.0


def grid_of(name: str, array: xr.DataArray) -> Grid:
    """The grid whose cell centres are the array's coordinates."""
    dims = [str(axis) for axis in array.dims]
    spacing, origin = [], []
    for axis in dims:
        line = even_line(array[axis].values) if axis in array.coords else None
        if line is None or line[2] < 0:
            raise InputError(f"{name} needs evenly spaced, ascending coordinates along {axis!r}, or a grid")
        first, _, step = line
        spacing.append(step)
        origin.append(first - step / 2)
    return make_grid(dims, array.shape, spacing, origin)


def on_cells(name: str, values: ArrayLike, grid: Grid) -> Floats:
    """A number, an array or a DataArray as one finite value per cell."""
    if isinstance(values, xr.DataArray) and values.ndim:
        values = _aligned(name, values, grid)
    array = checks.real_array(name, values)
    if array.ndim and array.shape != grid.shape:
        raise InputError(f"{name} has shape {array.shape}, but the grid has {grid.shape} cells in {grid.dims}")
    return require_finite(name, np.broadcast_to(array, grid.shape), grid.dims)


def require_finite(name: str, values: Floats, dims: Sequence[str]) -> Floats:
    if (faulty := ~np.isfinite(values)).any():
        raise InputError(f"{name} must be finite, but {checks.first_fault(values, faulty, dims)}")
    return values


def _aligned(name: str, array: xr.DataArray, grid: Grid) -> xr.DataArray:
    if set(array.dims) != set(grid.dims):
        raise InputError(f"{name} has the axes {array.dims}, but the grid has {grid.dims}")
    for axis, cells, step in zip(grid.dims, grid.shape, grid.spacing, strict=True):
        if axis not in array.coords or array.sizes[axis] != cells:
            continue
        centres = array[axis].values
        if np.abs(centres - grid.centres(axis)).max() > np.clip(_rounding(centres), 1e-2 * step, step / 4):
            raise InputError(f"the coordinates of {name} along {axis!r} are not the grid's cell centres")
    return array.transpose(*grid.dims)
