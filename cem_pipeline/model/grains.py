"""A generated polycrystal: Voronoi grains, each of which is turned at random."""

import math

import numpy as np

from cem_pipeline.model import checks
from cem_pipeline.model.presets import LARGEST_FEATURE, checked_shape, random_state, require_cells
from cem_pipeline.support.arrays import Floats, Index

_MARGIN = 2.0  # in grains; the centres reach this far beyond the grid, so that its sides cut through grains
_BALL_VOLUME = {2: math.pi / 4, 3: math.pi / 6}  # at a diameter of 1, by the number of axes
_HALF_TURN = 180.0  # degrees, after which every stiffness tensor repeats
_BYTES_PER_CELL = 24


def grains(shape: Index, *, grain_size: float = 16.0, seed: int = 0) -> Floats:
    """Generate the angles of a polycrystal without texture: Voronoi grains, each of which is turned at random.

    The image is like a sawn sample, whose sides cut through grains. Sizes are in cells, so a larger grid shows more of
    the same metal.

    Parameters
    ----------
    shape : tuple of int
        The number of cells along each axis of a 2D or 3D grid, such as `grid.shape`.
    grain_size : float, default 16.0
        The diameter in cells of a disc with the grains' mean area, or of a ball with their mean volume; 2 or more.
    seed : int, default 0
        The seed of the random pattern, 0 or more.

    Returns
    -------
    numpy.ndarray
        The angle of each cell's grain in degrees, for the `angle` of a `Solid`. The angles are uniform from 0 to 180.

    Raises
    ------
    InputError
        If an argument is out of range, or the field would not fit in memory.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> grid = cem.Grid({"z": 100, "x": 100}, spacing=5e-5)
    >>> austenite = {"c11": 204.6e9, "c12": 137.7e9, "c22": 204.6e9, "c66": 126.2e9}
    >>> cem.Solid(stiffness=austenite, angle=cem.grains(grid.shape, grain_size=12), density=7900.0, grid=grid)
    <Solid (z: 100, x: 100), in-plane waves, speeds 2.06e+03 to 6.14e+03>
    """
    from scipy.spatial import KDTree

    shape = checked_shape(shape, least_axes=2)
    grain_size = checks.between("grain_size", grain_size, 2, LARGEST_FEATURE)
    random = random_state(seed)
    require_cells(shape, _BYTES_PER_CELL)

    ndim = len(shape)
    margin = _MARGIN * grain_size
    box = np.add(shape, 2 * margin)
    count = round(np.prod(box / grain_size) / _BALL_VOLUME[ndim])
    tree = KDTree(box * random.uniform(size=(count, ndim)) - margin)
    angles = random.uniform(0, _HALF_TURN, count)
    field = np.empty(shape)
    centres = np.moveaxis(np.indices((1, *shape[1:])), 0, -1)[0] + 0.5  # of the cells in the first row
    for row in field:
        row[...] = angles[tree.query(centres)[1]]
        centres[..., 0] += 1
    return field
