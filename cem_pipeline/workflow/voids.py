"""Keeping a solid's voids intact while its fields are resampled and smoothed."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from cem_pipeline.support.arrays import Floats, Index, Ints, Mask
from cem_pipeline.support.errors import AccuracyWarning


def samples_in_solid(voids: Mask, nearest: Sequence[Ints], shape: Index) -> Mask:
    """Flag the samples that any solid cell takes. `nearest` has each cell's sample, along each axis."""
    is_taken = np.zeros(shape, bool)
    cells = np.nonzero(~voids)
    is_taken[*(samples[along] for samples, along in zip(nearest, cells, strict=True))] = True
    return is_taken


def smoothed_around(voids: Mask, values: Floats, widths: Floats) -> Floats:
    """Average over the solid cells alone, so that a void keeps its shape and adds nothing to its neighbours."""
    total = ndimage.gaussian_filter(np.where(voids, 0.0, values), widths, mode="nearest")
    weight = ndimage.gaussian_filter(1.0 - voids, widths, mode="nearest")
    return np.asarray(np.divide(total, weight, out=np.zeros(voids.shape), where=~voids))


def warn_of_broken_voids(voids: Mask, nearest: Sequence[Ints]) -> None:
    """Warn if taking the samples `nearest` loses a void, or leaves a crack with bridges that carry waves across it."""
    numbers, count = ndimage.label(voids)
    kept = numbers[np.ix_(*nearest)]
    pieces, _ = ndimage.label(kept)
    owners = np.unique([kept[kept > 0], pieces[kept > 0]], axis=1)[0]  # the void of each piece
    broken = count - np.count_nonzero(np.bincount(owners) == 1)
    if broken:
        warnings.warn(
            f"cells resamples the density from {voids.shape} to {kept.shape}, which loses {broken:,} of its {count:,} "
            "voids or breaks them into pieces; give [grid] at least the cells of the file",
            AccuracyWarning,
            stacklevel=2,
        )
