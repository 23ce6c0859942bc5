"""Generated media."""

import math

import numpy as np

from cem_pipeline.model import checks
from cem_pipeline.support.arrays import Floats, Index, Mask
from cem_pipeline.support.limits import require_memory

_REFERENCE_CELLS = 400


def channels(shape: Index, contrast: float = 100.0, seed: int = 0) -> Floats:
    """Thin winding channels along the last axis, and small inclusions: `contrast` in them and 1 elsewhere.

    The pattern is drawn on the unit box, so a finer grid shows the same medium. Features are at least one
    cell thick.
    """
    contrast = checks.positive("contrast", contrast)
    inside = _blank(shape)
    # RandomState's stream is frozen, so a seed gives the same medium under every NumPy.
    draw = np.random.RandomState(checks.whole("seed", seed, least=0)).uniform
    *across, along = centres = np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij", sparse=True)

    def within(offset: Floats, cells: int, half_width: float) -> Mask:
        return np.abs(offset) <= max(half_width / _REFERENCE_CELLS, 0.5 / cells)

    channel_count = 7
    for number in range(channel_count):
        channel = (along > draw(0.04, 0.2)) & (along < draw(0.8, 0.96))
        for axis, coordinate in enumerate(across):
            level = (number + draw(0.3, 0.7)) / channel_count if axis == 0 else draw(0.1, 0.9)
            path = level + draw(0.005, 0.03) * np.sin(2 * np.pi * (draw(0.5, 2.0) * along + draw()))
            channel = channel & within(coordinate - path, shape[axis], 2.0)
        inside |= channel
    for _ in range(60):
        spans = [within(c.ravel() - draw(0.04, 0.96), c.size, draw(2.0, 5.0)) for c in centres]
        inside[np.ix_(*spans)] = True
    return np.where(inside, contrast, 1.0)


def cracks(shape: Index, contrast: float = 100.0, seed: int = 0, count: int = 20) -> Floats:
    """Flat cracks, one cell thick, that cross into a connected network: `contrast` in them and 1 elsewhere.

    They are `count` segments, or discs with three axes, at random places and angles in the unit box. The more there
    are, the smaller they are, so that each crosses about as many others.
    """
    contrast, count = checks.positive("contrast", contrast), checks.whole("count", count)
    random = np.random.RandomState(checks.whole("seed", seed, least=0))
    cells, inside = np.array(shape), _blank(shape)
    radius = ((3.0 if len(shape) < 3 else 1.0) / count) ** (1 / len(shape))
    for _ in range(count):
        centre, normal = random.uniform(size=len(shape)), random.normal(size=len(shape))
        low, high = (np.clip(np.ceil((centre + side * radius) * cells - 0.5), 0, cells).astype(int) for side in (-1, 1))
        offsets = np.ix_(
            *((np.arange(a, b) + 0.5) / n - c for a, b, n, c in zip(low, high, shape, centre, strict=True))
        )
        across = sum(offset * component for offset, component in zip(offsets, normal, strict=True))
        # This is the least thickness at which the cells join by their faces.
        within = np.abs(across) <= np.abs(normal / cells).sum() / 2
        inside[tuple(map(slice, low, high))] |= within & (sum(offset**2 for offset in offsets) <= radius**2)
    return np.where(inside, contrast, 1.0)


def _blank(shape: Index) -> Mask:
    require_memory(f"a field of {' × '.join(map(str, shape))} cells", 9 * math.prod(map(float, shape)))
    return np.zeros(shape, bool)
