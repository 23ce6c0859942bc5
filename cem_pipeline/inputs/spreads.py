"""One set of receivers for all the shots of some gathers, which stays in place or follows the source."""

import numpy as np

from cem_pipeline.inputs.trace_gathers import NEAR
from cem_pipeline.support.arrays import Floats

_EXACT = 1e-9  # in cells


def smallest_spread(sources: Floats, receivers: Floats, cell: Floats, follow: bool | None) -> tuple[Floats, bool]:
    """Return the fewest points that serve every trace, and whether they are relative to the source.

    `sources` and `receivers` are (trace, axis). Positions are moved together only if that leaves fewer points.
    """
    options = [
        (_distinct(receivers - sources if follows else receivers, width * cell), follows)
        for width in (_EXACT, NEAR)
        for follows in (False, True)
        if follow in (None, follows)
    ]
    return min(options, key=lambda option: len(option[0]))


def _distinct(points: Floats, widths: Floats) -> Floats:
    """Return the different points in the order in which they first occur."""
    merged = np.column_stack([_merged(column, width) for column, width in zip(points.T, widths, strict=True)])
    return merged[np.sort(np.unique(merged, axis=0, return_index=True)[1])]


def _merged(values: Floats, width: float) -> Floats:
    """Replace the values within each span of `width` by the middle of those values."""
    levels, level_of_value = np.unique(values, return_inverse=True)
    first = 0
    while first < len(levels):
        stop = int(np.searchsorted(levels, levels[first] + width, side="right"))
        levels[first:stop] = (levels[first] + levels[stop - 1]) / 2 + 0.0
        first = stop
    return levels[level_of_value]
