"""Taking a field's samples to a grid that has other cells."""

import warnings

import numpy as np

from cem_pipeline.support.arrays import Index, Ints
from cem_pipeline.support.errors import AccuracyWarning


def nearest_samples(sample_shape: Index, shape: Index) -> list[Ints]:
    """Return, along each axis of a grid of `shape`, the sample that holds the centre of each cell."""
    indices: list[Ints] = []
    for cells, samples in zip(shape, sample_shape, strict=True):
        indices.append((2 * np.arange(cells) + 1) * samples // (2 * cells))  # (i + ½) samples / cells, exactly
    return indices


def warn_of_moved_edges(sample_shape: Index, shape: Index) -> None:
    """More cells make a labelled picture less exact, unless each pixel gets the same number of them."""
    if any(cells > samples and cells % samples for cells, samples in zip(shape, sample_shape, strict=True)):
        warnings.warn(
            f"cells resamples a picture of labels from {sample_shape} to {shape}, which is no whole multiple, so the "
            "edges between its materials move. No estimate or check sees that error. To split every pixel evenly, "
            "leave out cells and set refine in [grid]",
            AccuracyWarning,
            stacklevel=2,
        )
