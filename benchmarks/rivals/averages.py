"""A medium on a rival's coarser or finer cells."""

from collections.abc import Sequence

import numpy as np

from cem_pipeline.support.arrays import Floats


def cell_averages(values: Floats, cells: Sequence[int]) -> Floats:
    """The averages over the cells of another grid on the same box."""
    for axis, (old, new) in enumerate(zip(values.shape, cells, strict=True)):
        edges = np.linspace(0, old, new + 1)[:, None]
        overlap = np.diff(np.clip(edges - np.arange(old), 0, 1), axis=0) * new / old
        values = np.moveaxis(np.tensordot(overlap, values, (1, axis)), 0, axis)
    return values
