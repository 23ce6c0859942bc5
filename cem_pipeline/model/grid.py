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
_MEDIUM_BYTES_PER_CELL = 1  # a floor, because a large medium is read in parts. Whatever loads one checks its own need
_COORDINATE_TOLERANCE = 1e-2  # how far a coordinate may lie from its cell's centre, in cells
_MOST_ROUNDING = 0.25  # the coarsest rounding of coordinates that still tells the cells apart, in cells
# The significant digits to try for a step, each with the spread that it may leave, in units of the rounding.
_STEP_DIGITS_AND_SLACK = {1: 1.001, 2: 1.001, 3: 1.001, 4: 1.001, 5: 1.001, 6: 1.001, 7: 1.001, 15: 2.0}


@dataclass(frozen=True, init=False)
class Grid:
    """A Cartesian grid of equal cells in 1D, 2D or 3D.

    Give exactly one of `extent` and `spacing`. Their unit is the grid's unit of length, which may be any unit that is
    consistent with the medium's.

    Parameters
    ----------
    cells : mapping of str to int
        The number of cells along each axis, by axis name, such as `{"z": 100, "x": 200}`.
    extent : float or mapping of str to float, optional
        The length of each axis, by axis name, or one length for all axes.
    spacing : float or mapping of str to float, optional
        The length of a cell along each axis, by axis name, or one length for all axes.
    origin : mapping of str to float, optional
        The coordinates of the grid's lowest corner, by axis name. An axis that is left out starts at 0.
    dims : sequence of str, optional
        The order of the axes in arrays. The default is reverse alphabetical order, as in (z, y, x).

    Attributes
    ----------
    dims : tuple of str
        The names of the axes. Every other tuple of the grid is in this order.
    shape : tuple of int
        The number of cells along each axis.
    spacing : tuple of float
        The length of a cell along each axis.
    origin : tuple of float
        The coordinates of the lowest corner.

    Raises
    ------
    InputError
        If both or neither of `extent` and `spacing` are given, a size is not positive, an axis is missing or has a
        reserved name such as "time", or a medium on the grid would not fit in memory.

    Warns
    -----
    AccuracyWarning
        If `dims` is left out, `cells` lists the axes in another order than the default, and both orders give the same
        shape. An array in the order of `cells` would then be read transposed.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> grid = cem.Grid({"z": 2, "x": 4}, spacing=10.0)
    >>> grid.dims, grid.shape, grid.extent
    (('z', 'x'), (2, 4), (20.0, 40.0))
    >>> grid.centres("x")
    array([ 5., 15., 25., 35.])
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
        size = " × ".join(map(str, shape))
        require_memory(f"a medium of {size} cells", _MEDIUM_BYTES_PER_CELL * math.prod(shape))
        steps = _cell_lengths(names, shape, extent, spacing)
        corner = checks.by_axis("origin", origin, names, default=0.0) if origin else [0.0] * len(names)
        object.__setattr__(self, "dims", names)
        object.__setattr__(self, "shape", shape)
        object.__setattr__(self, "spacing", steps)
        object.__setattr__(self, "origin", tuple(checks.finite("origin", value) for value in corner))

    @property
    def extent(self) -> tuple[float, ...]:
        """The length of each axis, in the order of `dims` and in the grid's unit of length."""
        return tuple(cells * step for cells, step in zip(self.shape, self.spacing, strict=True))

    @property
    def cell_volume(self) -> float:
        """The volume of one cell, which is the product of the spacings: an area in 2D, and a length in 1D."""
        return math.prod(self.spacing)

    def centres(self, axis: str) -> Floats:
        """Return the coordinates of the cell centres along an axis.

        Parameters
        ----------
        axis : str
            The name of the axis, which is one of `dims`.

        Returns
        -------
        numpy.ndarray
            The ascending coordinates, of shape (cells,), in the grid's unit of length.
        """
        i = self.dims.index(axis)
        return self.origin[i] + (np.arange(self.shape[i]) + 0.5) * self.spacing[i]

    def faces(self, axis: str) -> Floats:
        """Return the coordinates of the cell faces along an axis, both boundaries included.

        Parameters
        ----------
        axis : str
            The name of the axis, which is one of `dims`.

        Returns
        -------
        numpy.ndarray
            The ascending coordinates, of shape (cells + 1,), in the grid's unit of length.
        """
        i = self.dims.index(axis)
        return self.origin[i] + np.arange(self.shape[i] + 1) * self.spacing[i]


def _cell_lengths(
    dims: Sequence[str],
    shape: Index,
    extent: Mapping[str, float] | float | None,
    spacing: Mapping[str, float] | float | None,
) -> tuple[float, ...]:
    if extent is not None and spacing is None:
        lengths = checks.for_each_axis("extent", extent, dims)
        return tuple(checks.positive("extent", length) / cells for length, cells in zip(lengths, shape, strict=True))
    if spacing is not None and extent is None:
        steps = checks.for_each_axis("spacing", spacing, dims)
        return tuple(checks.positive("spacing", step) for step in steps)
    raise InputError("the grid needs exactly one of extent and spacing")


def check_dims(dims: Sequence[str]) -> tuple[str, ...]:
    names = tuple(dims)
    if not 1 <= len(names) <= 3 or len(set(names)) < len(names):
        raise InputError(f"dims must be one to three different axis names, not {list(names)}")
    for name in names:
        if not (isinstance(name, str) and name.isidentifier()) or name in _TAKEN_NAMES or "_face" in name:
            raise InputError(f"{name!r} cannot name an axis; use a plain name such as 'x'")
    return names


def make_grid(dims: Sequence[str], shape: Sequence[int], spacing: Sequence[float], origin: Sequence[float]) -> Grid:
    """Make a grid from values in the order of `dims`."""
    return Grid(
        dict(zip(dims, shape, strict=True)),
        spacing=dict(zip(dims, spacing, strict=True)),
        origin=dict(zip(dims, origin, strict=True)),
        dims=dims,
    )


def survey_axes(dims: Sequence[str]) -> tuple[str | None, str | None, str | None]:
    """Return the axes that a survey's files call x, y and depth, with None for each that the grid lacks."""
    depth: str | None = next((axis for axis in DEPTH_AXES if axis in dims), None)
    if depth is None and len(dims) > 1:
        depth = "y" if len(dims) == 2 and "y" in dims else dims[0]
    horizontal = sorted(axis for axis in dims if axis != depth)
    x_axis = horizontal[0] if horizontal else None
    y_axis = horizontal[1] if len(horizontal) > 1 else None
    return x_axis, y_axis, depth


def grid_identity(grid: Grid) -> list[object]:
    """Describe the grid for a fingerprint, rounded so that extent, spacing and coordinates give the same one."""
    # Adding 0.0 turns -0.0, which would hash differently, into 0.0.
    corner = [round(start / step, 4) + 0.0 for start, step in zip(grid.origin, grid.spacing, strict=True)]
    return [grid.dims, grid.shape, [f"{step:.9e}" for step in grid.spacing], corner]


def even_line(coordinates: Floats) -> tuple[float, float, float] | None:
    """Return the first and the last of evenly spaced coordinates and their step, or None if they are uneven.

    The step is negative if the coordinates descend.
    """
    if coordinates.size < 2 or coordinates.dtype.kind not in "iuf":
        return None
    first = float(coordinates[0])
    last = float(coordinates[-1])
    step = (last - first) / (coordinates.size - 1)
    deviations = coordinates - (first + step * np.arange(coordinates.size))
    if step and np.abs(deviations).max() <= _COORDINATE_TOLERANCE * abs(step):
        return first, last, step
    rounding = _rounding(coordinates)
    if 0 < rounding <= _MOST_ROUNDING * abs(step):
        return _line_before_rounding(coordinates, rounding)
    return None


def _line_before_rounding(coordinates: Floats, rounding: float) -> tuple[float, float, float] | None:
    """Recover evenly spaced coordinates that their floating-point type has rounded.

    Single precision rounds a UTM northing to half a metre. Of the steps that would round to these coordinates, the one
    with the fewest digits is taken to be the one that was meant.
    """
    places = np.arange(coordinates.size)
    offsets = coordinates.astype(float) - float(coordinates[0])
    fitted_step = np.polyfit(places, offsets, 1)[0]
    for digits, slack in _STEP_DIGITS_AND_SLACK.items():
        step = float(f"{fitted_step:.{digits}g}")
        implied_firsts = coordinates - step * places
        if np.ptp(implied_firsts) <= slack * rounding:
            first = float(implied_firsts.min() + implied_firsts.max()) / 2
            return first, first + step * (coordinates.size - 1), step
    return None


def _rounding(coordinates: Floats) -> float:
    """Return the gap between neighbouring numbers of the coordinates' type, at the largest coordinate."""
    return float(np.spacing(np.abs(coordinates).max())) if coordinates.dtype.kind == "f" else 0.0


def grid_of(name: str, array: xr.DataArray) -> Grid:
    """Return the grid whose cell centres are the array's coordinates."""
    dims = [str(axis) for axis in array.dims]
    spacing = []
    origin = []
    for axis in dims:
        line = even_line(array[axis].values) if axis in array.coords else None
        if line is None or line[2] < 0:
            raise InputError(f"{name} needs evenly spaced, ascending coordinates along {axis!r}, or a grid")
        first, _, step = line
        spacing.append(step)
        origin.append(first - step / 2)
    return make_grid(dims, array.shape, spacing, origin)


def on_cells(name: str, values: ArrayLike, grid: Grid) -> Floats:
    """Turn a number, an array or a DataArray into one finite value per cell."""
    if isinstance(values, xr.DataArray) and values.ndim:
        check_aligned(name, values, grid)
        values = values.transpose(*grid.dims)
    array = checks.real_array(name, values)
    if array.ndim and array.shape != grid.shape:
        raise InputError(f"{name} has shape {array.shape}, but the grid has {grid.shape} cells in {grid.dims}")
    return require_finite(name, np.broadcast_to(array, grid.shape), grid.dims)


def require_finite(name: str, values: Floats, dims: Sequence[str]) -> Floats:
    faulty = ~np.isfinite(values)
    if faulty.any():
        raise InputError(f"{name} must be finite, but {checks.first_fault(values, faulty, dims)}")
    return values


def check_aligned(name: str, array: xr.DataArray, grid: Grid) -> None:
    """Check that a DataArray lies on the grid, with its axes in any order."""
    if set(array.dims) != set(grid.dims):
        raise InputError(f"{name} has the axes {array.dims}, but the grid has {grid.dims}")
    for axis, cells, step in zip(grid.dims, grid.shape, grid.spacing, strict=True):
        if axis not in array.coords or array.sizes[axis] != cells:
            continue
        centres = array[axis].values
        tolerance = np.clip(_rounding(centres), _COORDINATE_TOLERANCE * step, _MOST_ROUNDING * step)
        if np.abs(centres - grid.centres(axis)).max() > tolerance:
            raise InputError(f"the coordinates of {name} along {axis!r} are not the grid's cell centres")
