"""From the directions of a scan's voxels to axes named x, y and z, with their spacing and origin."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.readers.common import FileField
from cem_pipeline.inputs.readers.coordinates import axis_of, placed
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

_OBLIQUE_TOLERANCE = 1e-4  # smaller parts of a voxel's side, relative to its length, count as zero
_MOST_SHEAR = 0.1  # in degrees


def in_scanner(field: FileField, steps: Floats, first: Floats, unit: str, own_dims: str) -> FileField:
    """Give a scan the scanner's axes if its voxels line up with them, and else `own_dims` with an origin of zero.

    Row i of `steps` leads from one voxel to the next along axis i, and `first` is the centre of the first voxel.
    """
    sizes = np.linalg.norm(steps, axis=1)
    if not (np.isfinite(sizes).all() and np.isfinite(first).all()):
        raise ValueError("the size or the position of its voxels is not finite")
    along = np.abs(steps).argmax(axis=1)
    if is_oblique(steps):
        field = with_oblique_caution(replace(field, dims=tuple(own_dims)), steps)
        lines = [size * np.arange(count) for size, count in zip(sizes, field.values.shape, strict=True)]
    else:
        field = replace(field, dims=tuple("xyz"[j] for j in along))
        lines = [first[j] + steps[i, j] * np.arange(field.values.shape[i]) for i, j in enumerate(along)]
    axes = {i: axis_of(np.round(line, 12), unit) for i, line in enumerate(lines)}
    return placed(field, {i: axis for i, axis in axes.items() if axis is not None})


def is_oblique(steps: Floats) -> bool:
    counts = np.abs(steps) > _OBLIQUE_TOLERANCE * np.linalg.norm(steps, axis=1, keepdims=True)
    return bool((counts.sum(axis=1) != 1).any() or (counts.sum(axis=0) > 1).any())


def with_oblique_caution(field: FileField, steps: Floats) -> FileField:
    shear = _shear(steps)
    if shear > _MOST_SHEAR:
        return field.cautioned(
            f"is sheared by {shear:.3g}°, as by a gantry tilt, and is read as if it were not; resample it"
        )
    message = "is oblique to the scanner's axes, so x, y and z are those of its own voxels, from an origin of zero"
    return field.cautioned(f"{message}; name its axes with dims to confirm that", unless=("dims",))


def require_unsheared(path: Path, steps: Floats) -> None:
    shear = _shear(steps)
    if shear > _MOST_SHEAR:
        raise InputError(
            f"the slices of {path} are sheared by {shear:.3g}°, as by a gantry tilt, so its voxels are no boxes; "
            "resample it onto a rectangular grid, for example in 3D Slicer"
        )


def _shear(steps: Floats) -> float:
    """Return how far the sides of a voxel are from right angles, in degrees."""
    sizes = np.linalg.norm(steps, axis=1)
    directions = steps[sizes > 0] / sizes[sizes > 0, None]
    cosines = np.triu(directions @ directions.T, 1)
    return float(np.degrees(np.arcsin(min(np.abs(cosines).max(initial=0), 1))))
