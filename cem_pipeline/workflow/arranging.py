"""Laying a file's samples over the grid: their axes, window and direction, and whether their shape is credible."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cem_pipeline.inputs.readers.common import FileField
from cem_pipeline.inputs.row_length import better_order
from cem_pipeline.model import checks
from cem_pipeline.model.grid import DEPTH_AXES, Grid
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.workflow.field_schema import FieldTable

# An array looks like a list if it is this narrow, and the grid stretches its samples to this aspect ratio or more.
_FEW_COLUMNS = 4
_STRETCHED_ASPECT = 10


def arrange(name: str, table: FieldTable, file: FileField, dims: tuple[str, ...]) -> FileField:
    """Return the samples in the order of `dims`, cut to the window and flipped."""
    samples = _transposed(name, file, table.dims, dims)
    _warn_of_axis_order(name, table, file, dims)
    window = _window(name, table, samples.values.shape, dims)
    flipped = [dims.index(checks.one_of(f"axis of {name}.flip", axis, dims)) for axis in table.flip or ()]
    if table.flip is None:
        _require_direction(name, samples, dims)
    values = samples.volume.cropped(tuple(window), flipped)
    return replace(samples, values=values, origin=_window_origin(samples, window, flipped))


def _warn_of_axis_order(name: str, table: FieldTable, file: FileField, dims: tuple[str, ...]) -> None:
    """Warn if the values suggest that the table lists the lengths of the axes in the wrong order."""
    if not table.shape or len(table.shape) != len(dims):
        return
    order = better_order(file.volume.whole())
    if order:
        file_dims = table.dims or file.dims or dims
        better_shape = [table.shape[i] for i in order]
        better_dims = [file_dims[i] for i in order]
        warnings.warn(
            f"{name}: shape = {better_shape} with dims = {_toml(better_dims)} fits "
            f"the file better than shape = {table.shape}, whose rows do not line up. The last axis varies fastest",
            AccuracyWarning,
            stacklevel=3,
        )


def _window(name: str, table: FieldTable, shape: tuple[int, ...], dims: tuple[str, ...]) -> list[slice]:
    window = [slice(0, count) for count in shape]
    for axis, (start, stop) in table.window.items():
        i = dims.index(checks.one_of(f"axis of {name}.window", axis, dims))
        if not 0 <= start < stop <= shape[i]:
            raise InputError(f"{name}.window: {axis} = [{start}, {stop}] is not within its {shape[i]} samples")
        window[i] = slice(start, stop)
    return window


def _window_origin(samples: FileField, window: list[slice], flipped: list[int]) -> dict[int, float]:
    """Return the corner of the flipped window, along each axis for which the file's coordinates give it."""
    origin = {}
    for i, step in samples.spacing.items():
        # Coordinates that descend after the flip give a corner only if they are heights, which then become depths.
        ascends = (i in flipped) == (i in samples.descending)
        corner = samples.origin.get(i) if ascends else samples.heights.get(i)
        if corner is not None:
            skipped = samples.values.shape[i] - window[i].stop if i in flipped else window[i].start
            origin[i] = corner + step * skipped
    return origin


def _require_direction(name: str, samples: FileField, dims: tuple[str, ...]) -> None:
    """Ask for `flip` if an axis of the file is a height, or if its coordinates descend."""
    if samples.heights:
        i = next(iter(samples.heights))
        descending = set(samples.descending)
        as_depth = _toml([dims[j] for j in sorted(descending ^ {i})])
        as_height = _toml([dims[j] for j in sorted(descending)])
        raise InputError(
            f'{name}: the file\'s {dims[i]} is a height (positive = "up"), but here it points down; set '
            f"flip = {as_depth} to make it a depth, or flip = {as_height} to keep it a height"
        )
    if samples.descending:
        raise InputError(
            f"{name}: the file's coordinates along {dims[samples.descending[0]]} descend; set flip = "
            f"{_toml([dims[i] for i in samples.descending])} to make them ascend, or flip = [] to keep their order"
        )


def check_shape(name: str, table: FieldTable, samples: FileField, grid: Grid) -> None:
    """Check that the samples were meant as a grid. A list of values or of points could be stretched over it too."""
    shape = samples.values.shape
    if sorted(shape) == sorted(grid.shape) and shape != grid.shape and table.dims is None:
        raise InputError(
            f"{name} has shape {shape}, which is the grid's {grid.shape} in another order; "
            "name the file's axes with dims"
        )
    if table.shape or table.window or samples.spacing or len(shape) < 2:
        return
    is_list = max(shape) == math.prod(shape)
    file_shape = list(shape) if table.dims is None else [shape[grid.dims.index(axis)] for axis in table.dims]
    insist = f"shape = {file_shape}"
    is_flattened = math.prod(shape) == math.prod(grid.shape) and sorted(shape) != sorted(grid.shape)
    if is_flattened and (is_list or samples.is_plain_text):
        raise InputError(
            f"{name} has one value for each cell, but in the shape {shape}; set shape = {list(grid.shape)} if it "
            f"lists them with {grid.dims[-1]} fastest, or {insist} to stretch it over the grid"
        )
    longest = int(np.argmax(shape))
    sample_sizes = np.divide(grid.extent, shape)
    is_narrow = math.prod(shape) <= _FEW_COLUMNS * shape[longest]
    is_stretched = sample_sizes.max() >= _STRETCHED_ASPECT * sample_sizes.min()
    is_profile = shape != grid.shape and shape[longest] == grid.shape[longest]
    if is_narrow and is_stretched and not is_profile and (is_list or samples.is_plain_text):
        warnings.warn(
            f"{name} has shape {shape}, like a list of values or of points, and is stretched over the grid. Give a "
            f"list its shape, and a table of points its columns; {insist} says that this is meant",
            AccuracyWarning,
            stacklevel=2,
        )


def _transposed(name: str, samples: FileField, given: Sequence[str] | None, dims: tuple[str, ...]) -> FileField:
    """Return the samples, and what the file states of their axes, in the order of `dims`."""
    order = _axis_order(name, samples, given, dims)
    heights = _reordered(samples.heights, order)
    return replace(
        samples,
        values=samples.volume.transposed(order),
        dims=dims,
        spacing=_reordered(samples.spacing, order),
        origin=_reordered(samples.origin, order),
        heights={i: top for i, top in heights.items() if dims[i] in DEPTH_AXES},
        descending=tuple(new for new, old in enumerate(order) if old in samples.descending),
    )


def _reordered(by_axis: Mapping[int, float], order: list[int]) -> dict[int, float]:
    return {new: by_axis[old] for new, old in enumerate(order) if old in by_axis}


def _axis_order(name: str, samples: FileField, given: Sequence[str] | None, dims: tuple[str, ...]) -> list[int]:
    """Return the file's axis for each of `dims`. `given` holds the user's names for the file's axes."""
    shape = samples.values.shape
    own = tuple(given or samples.dims or dims)
    if given is not None and len(given) != len(shape):
        raise InputError(f"{name} has shape {shape}, but dims names {len(given)} axes")
    # Axes of one sample, such as a single layer or time, are dropped if the grid does not have them.
    kept = list(range(len(shape)))
    if len(shape) > len(dims):
        are_all_named = len(own) == len(shape)
        kept = [i for i in kept if shape[i] > 1 or (are_all_named and own[i] in dims)]
        if are_all_named:
            own = tuple(own[i] for i in kept)
    if len(kept) != len(dims):
        raise InputError(
            f"{name} has shape {shape}, but the grid has the {len(dims)} axes {list(dims)}; set shape or dims"
        )
    own = tuple(axis.removesuffix("_face") for axis in own)
    if sorted(own) != sorted(dims):
        raise InputError(
            f"{name} has the axes {list(own)}, but the grid has {list(dims)}; "
            "set dims in [grid], or rename the file's axes with the field's dims"
        )
    return [kept[own.index(axis)] for axis in dims]


def _toml(names: list[str]) -> str:
    return str(names).replace("'", '"')
