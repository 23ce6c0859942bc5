"""Generated channels and cracks, and what all generated media share."""

import math
from collections.abc import Sequence

import numpy as np

from cem_pipeline.model import checks
from cem_pipeline.support.arrays import Floats, Index, Mask
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.limits import require_memory

LARGEST_FEATURE = 10_000  # in cells
_LARGEST_SEED = 2**32 - 1
_CHANNEL_COUNT = 7
_INCLUSION_COUNT = 60
_REFERENCE_CELLS = 400  # the widths of channels and inclusions are stated in the cells of a grid this fine
_BYTES_PER_CELL = 9  # a mask, and the field in double precision


def channels(shape: Index, contrast: float = 100.0, seed: int = 0) -> Floats:
    """Generate a field of thin, winding channels along the last axis, and small inclusions.

    The pattern is drawn on the unit box, so a finer grid shows the same medium. Features are at least one cell thick.

    Parameters
    ----------
    shape : tuple of int
        The number of cells along each axis, such as `grid.shape`.
    contrast : float, default 100.0
        The positive value in the channels and inclusions, relative to a background of 1.
    seed : int, default 0
        The seed of the random pattern, 0 or more. A seed gives the same field under every version of NumPy.

    Returns
    -------
    numpy.ndarray
        An array of the given shape, with `contrast` in the features and 1 elsewhere.

    Raises
    ------
    InputError
        If `shape`, `contrast` or `seed` is out of range, or the field would not fit in memory.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> kappa = cem.channels((100, 200), contrast=1e4)
    >>> kappa.shape, float(kappa.min()), float(kappa.max())
    ((100, 200), 1.0, 10000.0)
    """
    shape = checked_shape(shape)
    contrast = checks.positive("contrast", contrast)
    inside = _blank(shape)
    random = random_state(seed)
    lines = [(np.arange(cells) + 0.5) / cells for cells in shape]
    centres = np.meshgrid(*lines, indexing="ij", sparse=True)
    for number in range(_CHANNEL_COUNT):
        inside |= _channel(number, centres, random)
    for _ in range(_INCLUSION_COUNT):
        spans = []
        for line in lines:
            middle = random.uniform(0.04, 0.96)
            half_width = random.uniform(2.0, 5.0)
            spans.append(_within(line - middle, line.size, half_width))
        inside[np.ix_(*spans)] = True
    return np.where(inside, contrast, 1.0)


def _channel(number: int, centres: Sequence[Floats], random: np.random.RandomState) -> Mask:
    """Draw one sinusoidal channel. Each `number` has a strip of the first axis to itself."""
    *across, along = centres
    start = random.uniform(0.04, 0.2)
    stop = random.uniform(0.8, 0.96)
    channel = (along > start) & (along < stop)
    for axis, coordinate in enumerate(across):
        level = (number + random.uniform(0.3, 0.7)) / _CHANNEL_COUNT if axis == 0 else random.uniform(0.1, 0.9)
        amplitude = random.uniform(0.005, 0.03)
        periods = random.uniform(0.5, 2.0)
        phase = random.uniform()
        path = level + amplitude * np.sin(2 * np.pi * (periods * along + phase))
        channel = channel & _within(coordinate - path, coordinate.size, half_width=2.0)
    return channel


def _within(offset: Floats, cells: int, half_width: float) -> Mask:
    """Flag the offsets within `half_width` reference cells, or within half a cell of this grid if that is more."""
    return np.abs(offset) <= max(half_width / _REFERENCE_CELLS, 0.5 / cells)


def cracks(
    shape: Index, contrast: float = 100.0, seed: int = 0, count: int = 20, *, length: float | None = None
) -> Floats:
    """Generate a field of flat cracks, one cell thick, that cross to form a connected network.

    The cracks are segments in 2D and discs in 3D, at random places and angles in the unit box. For the open cracks of a
    solid, give a `contrast` of 0 and a `length`, and multiply the density by the field.

    Parameters
    ----------
    shape : tuple of int
        The number of cells along each axis, such as `grid.shape`.
    contrast : float, default 100.0
        The value in the cracks, 0 or more, relative to a background of 1.
    seed : int, default 0
        The seed of the random pattern, 0 or more. A seed gives the same field under every version of NumPy.
    count : int, default 20
        The number of cracks, 1 or more. The more there are, the smaller they are, so that each crosses about as many
        others.
    length : float, optional
        The length of every crack in cells, from 2 to 10,000. The cracks then connect only if they are long or many.

    Returns
    -------
    numpy.ndarray
        An array of the given shape, with `contrast` in the cracks and 1 elsewhere.

    Raises
    ------
    InputError
        If an argument is out of range, or the field would not fit in memory.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> kappa = cem.cracks((200, 200), contrast=1e4, count=30)
    >>> kappa.shape, float(kappa.min()), float(kappa.max())
    ((200, 200), 1.0, 10000.0)
    >>> density = 2700.0 * cem.cracks((200, 200), contrast=0.0, count=30, length=16)
    """
    shape = checked_shape(shape)
    contrast = checks.finite("contrast", contrast)
    if contrast < 0:
        raise InputError(f"contrast must be positive, or 0 for the open cracks of a solid, not {contrast:g}")
    count = checks.whole("count", count)
    random = random_state(seed)
    inside = _blank(shape)
    ndim = len(shape)
    density = 3.0 if ndim < 3 else 1.0  # count · radius^ndim, high enough for the cracks to connect
    radius = (density / count) ** (1 / ndim)
    box = np.ones(ndim)
    if length is not None:
        radius = checks.between("length", length, 2, LARGEST_FEATURE) / 2
        box = np.array(shape, float)
    for _ in range(count):
        centre = box * random.uniform(size=ndim)
        normal = random.normal(size=ndim)
        _add_crack(inside, np.divide(shape, box), centre, normal, radius)
    return np.where(inside, contrast, 1.0)


def _add_crack(inside: Mask, cells: Floats, centre: Floats, normal: Floats, radius: float) -> None:
    """Set the cells of one crack, looking only at its bounding box. `cells` counts those in a unit of length."""
    starts = np.clip(np.ceil((centre - radius) * cells - 0.5), 0, inside.shape).astype(int)
    stops = np.clip(np.ceil((centre + radius) * cells - 0.5), 0, inside.shape).astype(int)
    lines = []
    for start, stop, count, middle in zip(starts, stops, cells, centre, strict=True):
        lines.append((np.arange(start, stop) + 0.5) / count - middle)
    offsets = np.ix_(*lines)
    across = sum(offset * component for offset, component in zip(offsets, normal, strict=True))
    # This is the least thickness at which the cells join by their faces.
    in_plane = np.abs(across) <= np.abs(normal / cells).sum() / 2
    in_ball = sum(offset**2 for offset in offsets) <= radius**2
    box = tuple(map(slice, starts, stops))
    inside[box] |= in_plane & in_ball


def random_state(seed: int) -> np.random.RandomState:
    """RandomState's stream is frozen, so a seed gives the same medium under every version of NumPy."""
    seed = checks.whole("seed", seed, least=0)
    if seed > _LARGEST_SEED:
        raise InputError(f"seed must be at most {_LARGEST_SEED}, not {seed}")
    return np.random.RandomState(seed)


def checked_shape(shape: Index, least_axes: int = 1) -> Index:
    is_listed = isinstance(shape, tuple | list) or (isinstance(shape, np.ndarray) and shape.ndim == 1)
    if not is_listed or not least_axes <= len(shape) <= 3:
        raise InputError(f"shape must list the cells along {least_axes} to 3 axes, such as (100, 200), not {shape!r}")
    return tuple(checks.whole("each entry of shape", cells) for cells in shape)


def require_cells(shape: Index, bytes_per_cell: float) -> None:
    size = " × ".join(map(str, shape))
    require_memory(f"a field of {size} cells", bytes_per_cell * math.prod(map(float, shape)))


def _blank(shape: Index) -> Mask:
    require_cells(shape, _BYTES_PER_CELL)
    return np.zeros(shape, bool)
