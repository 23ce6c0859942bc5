"""Generated trabecular bone: a foam whose walls are bent, and have partly wasted away."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cem_pipeline.model import checks
from cem_pipeline.model.presets import LARGEST_FEATURE, checked_shape, random_state, require_cells
from cem_pipeline.support.arrays import Floats, Index

# The foam is drawn on samples of its own, and then interpolated to the cells. These lengths are in samples.
_THICKNESS = 2.15
_WALL_WIDTH = 0.8
_ROUNDING = 0.7
_MARGIN = 4

# These are relative to the spacing of the marrow's cavities.
_BENDING = 0.1
_WASTED_PATCH = 0.45

_WASTING = 0.4  # the standard deviation of the logarithm of a wall's strength
_SPACING = {2: 1.3, 3: 1.7}  # fitted for each number of axes, so that the mean thickness is the one asked for
_BYTES_PER_CELL = 32
_BYTES_PER_SAMPLE = 48


def trabecular_bone(
    shape: Index, *, fraction: float = 0.25, thickness: float = 4.0, seed: int = 0
) -> NDArray[np.uint8]:
    """Generate a segmented image of trabecular bone: curved plates and struts, with marrow between them.

    The bone has no preferred direction. Sizes are in cells, so a larger grid shows more of the same kind of bone.

    Parameters
    ----------
    shape : tuple of int
        The number of cells along each axis of a 2D or 3D grid, such as `grid.shape`.
    fraction : float, default 0.25
        The share of the cells that are bone (BV/TV), from 0.05 to 0.6.
    thickness : float, default 4.0
        The approximate mean thickness of a trabecula (Tb.Th) in cells, from 2 to 10,000.
    seed : int, default 0
        The seed of the random pattern, 0 or more.

    Returns
    -------
    numpy.ndarray
        Labels of type uint8 in the given shape: 0 for marrow and 1 for bone. `map_labels` gives them values.

    Raises
    ------
    InputError
        If an argument is out of range, or the image would not fit in memory.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> labels = cem.trabecular_bone((200, 200), thickness=5)
    >>> float(labels.mean())
    0.25
    >>> velocity = cem.map_labels(labels, {0: 1450.0, 1: 3300.0})
    """
    shape = checked_shape(shape, least_axes=2)
    fraction = checks.between("fraction", fraction, 0.05, 0.6)
    thickness = checks.between("thickness", thickness, 2, LARGEST_FEATURE)
    random = random_state(seed)
    samples_per_cell = _THICKNESS / thickness
    require_cells(shape, _BYTES_PER_CELL + _BYTES_PER_SAMPLE * samples_per_cell ** len(shape))

    samples = tuple(math.ceil(cells * samples_per_cell) + 2 * _MARGIN for cells in shape)
    # Walls overlap where they meet, so the marrow's share falls exponentially with their number.
    spacing = _SPACING[len(shape)] * _THICKNESS / -math.log(1 - fraction)
    walls = _foam(samples, spacing, random)
    walls *= np.exp(_WASTING * _smooth_noise(samples, _WASTED_PATCH * spacing, random))
    # Blurring rounds the cavities and strengthens the junctions, which remain as struts where a wall has wasted.
    walls = ndimage.gaussian_filter(walls, _ROUNDING)
    centres = [_MARGIN + (np.arange(cells) + 0.5) * samples_per_cell for cells in shape]
    strength = _interpolated(walls, centres)
    is_bone = strength > np.quantile(strength, 1 - fraction)
    return np.ascontiguousarray(is_bone, np.uint8)


def _foam(shape: Index, spacing: float, random: np.random.RandomState) -> Floats:
    """Return a field that is 1 on the bent walls between random cavities, and falls to 0 away from them."""
    from scipy.spatial import KDTree

    ndim = len(shape)
    # One cavity lies anywhere in each box of a lattice, which reaches beyond the samples on every side.
    boxes = [math.ceil(count / spacing) + 4 for count in shape]
    corners = np.indices(boxes).reshape(ndim, -1).T - 1 - random.uniform(size=ndim)
    cavities = spacing * (corners + random.uniform(size=corners.shape))
    tree = KDTree(cavities)

    points = np.moveaxis(np.indices(shape, dtype=float), 0, -1)
    for axis in range(ndim):
        points[..., axis] += _BENDING * spacing * _smooth_noise(shape, spacing / 2, random)
    walls = np.empty(shape)
    for row, row_points in enumerate(points):
        distances, nearest = tree.query(row_points, k=2)
        apart = np.linalg.norm(cavities[nearest[..., 1]] - cavities[nearest[..., 0]], axis=-1)
        from_wall = (distances[..., 1] ** 2 - distances[..., 0] ** 2) / (2 * apart)
        walls[row] = np.exp(-((from_wall / _WALL_WIDTH) ** 2))
    return walls


def _smooth_noise(shape: Index, length: float, random: np.random.RandomState) -> Floats:
    """Return a random field of about unit variance, whose values are independent at `length` apart."""
    knots = random.normal(size=[math.ceil(count / length) + 4 for count in shape])
    places = [1 + random.uniform() + np.arange(count) / length for count in shape]
    return _interpolated(knots, places)


def _interpolated(values: Floats, places: Sequence[Floats]) -> Floats:
    """Evaluate the cubic spline through an array at fractional indices, which are listed for each axis."""
    from scipy.interpolate import make_interp_spline

    for axis, indices in enumerate(places):
        spline = make_interp_spline(np.arange(values.shape[axis]), values, axis=axis)
        values = spline(indices)
    return values
