"""Laying a file's samples over the grid: their axes, window and direction, and whether their shape is credible."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar

import numpy as np

from cem_pipeline.inputs.readers.common import FileField
from cem_pipeline.inputs.readers.map_grids import MapGrid
from cem_pipeline.inputs.row_length import FEW_COLUMNS, better_order, looks_like_table
from cem_pipeline.model import checks
from cem_pipeline.model.grid import DEPTH_AXES, Grid
from cem_pipeline.support.arrays import Index
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.workflow.field_schema import FieldTable
from cem_pipeline.workflow.field_units import unit_mismatch

_STRETCHED_ASPECT = 10  # a narrow array looks like a list if the grid stretches its samples to this aspect ratio

_Value = TypeVar("_Value")


def arrange(name: str, table: FieldTable, file: FileField, dims: tuple[str, ...]) -> FileField:
    """Return the samples in the order of `dims`, cut to the window and flipped."""
    file_dims = _file_dims(name, table, file, dims)
    others = [axis for axis in file_dims or () if axis.removesuffix("_face") not in dims]
    samples = _transposed(name, _one_plane(name, table, file, file_dims, others), file_dims, dims)
    _require_even(name, table, samples, dims)
    _warn_of_axis_order(name, table, file, file_dims or dims)
    _warn_of_slice_axes(name, table, file, dims)
    mismatch = unit_mismatch(name, table, file.unit)
    if mismatch:
        warnings.warn(mismatch, AccuracyWarning, stacklevel=2)

    for key, axes in (("window", table.window), ("flip", table.flip or ())):
        for axis in axes:
            checks.one_of(f"axis of {name}.{key}", axis, (*dims, *others))
    window = [_cut(name, table, axis, count) for axis, count in zip(dims, samples.values.shape, strict=True)]
    flipped = [i for i, axis in enumerate(dims) if axis in (table.flip or ())]
    if table.flip is None:
        _require_direction(name, samples, dims)
    values = samples.volume.cropped(tuple(window), flipped)
    return replace(samples, values=values, origin=_window_origin(samples, window, flipped))


def _file_dims(name: str, table: FieldTable, file: FileField, dims: tuple[str, ...]) -> tuple[str, ...] | None:
    """Return the names of the file's axes, if the table or the file gives them."""
    if table.dims is not None:
        if len(table.dims) != file.values.ndim:
            raise InputError(f"{name} has shape {file.values.shape}, but dims names {len(table.dims)} axes")
        return tuple(table.dims)
    if isinstance(file, MapGrid) and len(dims) == file.values.ndim == 2:  # the rows of a section lie along z
        return dims[::-1] if dims[0] == "x" or dims[1] in DEPTH_AXES else dims
    return file.dims


def _one_plane(
    name: str, table: FieldTable, file: FileField, file_dims: tuple[str, ...] | None, others: list[str]
) -> FileField:
    """Apply the window along the `others`, which are the axes that the grid does not have."""
    if file_dims is None:
        return file
    window = []
    for axis, count in zip(file_dims, file.values.shape, strict=True):
        window.append(_cut(name, table, axis, count) if axis in others else slice(0, count))
    return replace(file, values=file.volume.cropped(tuple(window), ()))


def _cut(name: str, table: FieldTable, axis: str, count: int) -> slice:
    start, stop = table.window.get(axis, (0, count))
    if not 0 <= start < stop <= count:
        raise InputError(f"{name}.window: {axis} = [{start}, {stop}] is not within its {count} samples")
    return slice(start, stop)


def _require_even(name: str, table: FieldTable, samples: FileField, dims: tuple[str, ...]) -> None:
    for i, step in samples.spacing.items():
        if math.isnan(step):
            raise InputError(
                f"{name}: the coordinates of {table.file} along {dims[i]} are not evenly spaced; "
                "interpolate the field onto a regular grid"
            )


def _warn_of_axis_order(name: str, table: FieldTable, file: FileField, file_dims: tuple[str, ...]) -> None:
    """Warn if the values suggest that the table lists the lengths of the axes in the wrong order."""
    if not table.shape or len(table.shape) != len(file_dims) or len(file_dims) > 3:
        return
    order = better_order(file.volume.whole())
    if order:
        better_shape = [table.shape[i] for i in order]
        better_dims = [file_dims[i] for i in order]
        warnings.warn(
            f"{name}: shape = {better_shape} with dims = {_toml(better_dims)} fits "
            f"the file better than shape = {table.shape}, whose rows do not line up. The last axis varies fastest",
            AccuracyWarning,
            stacklevel=3,
        )


def _warn_of_slice_axes(name: str, table: FieldTable, file: FileField, dims: tuple[str, ...]) -> None:
    """Warn if the slices of a stack name axes of the grid, but are laid along others. A map may be a section."""
    own = file.slice_dims
    stacked_along = [axis for axis in dims if axis not in own]
    is_comparable = len(stacked_along) == 1 and len(own) == len(dims) - 1 and not isinstance(file, MapGrid)
    if table.dims is None and is_comparable and own != dims[1:]:
        warnings.warn(
            f"{name}: the slices of {table.file} have the axes {list(own)}, but are laid along {list(dims[1:])}; set "
            f"dims = {_toml([*stacked_along, *own])} to follow them, or dims = {_toml(list(dims))} to keep it so",
            AccuracyWarning,
            stacklevel=3,
        )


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
    if isinstance(samples, MapGrid):
        if samples.descending and not samples.heights:
            rows = dims[samples.descending[0]]
            raise InputError(
                f"{name}: the file's header says that its first row is the northernmost; set flip = {_toml([rows])} "
                f"to put that row at the highest {rows}, or flip = [] to put it at the lowest"
            )
        return  # along a depth, the top row rightly comes first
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


def check_shape(name: str, table: FieldTable, samples: FileField, whole_file: FileField | None, grid: Grid) -> None:
    """Check that the samples were meant as a grid. A list of values or of points could be stretched over it too."""
    shape = samples.values.shape
    if sorted(shape) == sorted(grid.shape) and shape != grid.shape and table.dims is None:
        raise InputError(
            f"{name} has shape {shape}, which is the grid's {grid.shape} in another order; "
            "name the file's axes with dims"
        )
    if table.shape or samples.spacing or len(shape) < 2:
        return
    if whole_file is not None:
        if _is_table(whole_file):  # a narrow window of a wide grid is none
            _warn_of_table(name, samples, "the file's shape")
        return
    is_list = max(shape) == math.prod(shape)
    counts = dict(zip(grid.dims, shape, strict=True))
    file_shape = list(shape) if table.dims is None else [counts.get(axis, 1) for axis in table.dims]
    insist = f"shape = {file_shape}"
    is_flattened = math.prod(shape) == math.prod(grid.shape) and sorted(shape) != sorted(grid.shape)
    if is_flattened and (is_list or samples.is_plain_text):
        raise InputError(
            f"{name} has one value for each cell, but in the shape {shape}; set shape = {list(grid.shape)} if it "
            f"lists them with {grid.dims[-1]} fastest, or {insist} to stretch it over the grid"
        )
    longest = int(np.argmax(shape))
    sample_sizes = np.divide(grid.extent, shape)
    is_narrow = math.prod(shape) <= FEW_COLUMNS * shape[longest]
    is_stretched = sample_sizes.max() >= _STRETCHED_ASPECT * sample_sizes.min()
    is_profile = shape != grid.shape and shape[longest] == grid.shape[longest]
    if is_narrow and is_stretched and not is_profile and (is_list or samples.is_plain_text):
        warnings.warn(
            f"{name} has shape {shape}, like a list of values or of points, and is stretched over the grid. Give a "
            f"list its shape, and a table of points its columns; {insist} says that this is meant",
            AccuracyWarning,
            stacklevel=2,
        )
    else:
        _warn_of_table(name, samples, insist)


def _is_table(samples: FileField) -> bool:
    return samples.is_plain_text and samples.values.ndim == 2 and looks_like_table(samples.volume.whole())


def _warn_of_table(name: str, samples: FileField, insist: str) -> None:
    if _is_table(samples):
        warnings.warn(
            f"{name} has shape {samples.values.shape}, like a list of values or of points, but is read as a grid, so "
            f"any coordinates in it become values. Give a table of points its columns, or pick a log's column with "
            f"variable; {insist} says that it is a grid",
            AccuracyWarning,
            stacklevel=3,
        )


def _transposed(name: str, samples: FileField, file_dims: tuple[str, ...] | None, dims: tuple[str, ...]) -> FileField:
    """Return the samples, and what the file states of their axes, in the order of `dims`."""
    order = _axis_order(name, samples.values.shape, file_dims, dims)
    heights = _reordered(samples.heights, order)
    return replace(
        samples,
        values=samples.volume.transposed(order),
        dims=dims,
        spacing=_reordered(samples.spacing, order),
        origin=_reordered(samples.origin, order),
        length_units=_reordered(samples.length_units, order),
        heights={i: top for i, top in heights.items() if dims[i] in DEPTH_AXES},
        descending=tuple(new for new, old in enumerate(order) if old in samples.descending),
    )


def _reordered(by_axis: Mapping[int, _Value], order: list[int]) -> dict[int, _Value]:
    return {new: by_axis[old] for new, old in enumerate(order) if old in by_axis}


def _axis_order(name: str, shape: Index, file_dims: tuple[str, ...] | None, dims: tuple[str, ...]) -> list[int]:
    """Return the file's axis for each of `dims`."""
    own = file_dims or dims
    # Axes of one sample, such as a single layer or time, are dropped if the grid does not have them.
    kept = list(range(len(shape)))
    if len(shape) > len(dims):
        are_all_named = len(own) == len(shape)
        kept = [i for i in kept if shape[i] > 1 or (are_all_named and own[i] in dims)]
        if are_all_named:
            own = tuple(own[i] for i in kept)
    if len(kept) != len(dims):
        advice = "set shape or dims"
        if len(kept) > len(dims):
            advice = _advice_on_extra_axes([axis for axis in own if axis not in dims] if file_dims else [])
        raise InputError(f"{name} has shape {shape}, but the grid has the {len(dims)} axes {list(dims)}; {advice}")
    own = tuple(axis.removesuffix("_face") for axis in own)
    if sorted(own) != sorted(dims):
        raise InputError(
            f"{name} has the axes {list(own)}, but the grid has {list(dims)}; "
            "set dims in [grid], or rename the file's axes with the field's dims"
        )
    return [kept[own.index(axis)] for axis in dims]


def _advice_on_extra_axes(extra: list[str]) -> str:
    if not extra:
        return "name all of the file's axes with dims, and cut the extra ones to one sample with window"
    cuts = ", ".join(f"{axis} = [0, 1]" for axis in extra)
    return f"keep one sample of each other axis, as in window = {{ {cuts} }}, or rename the file's axes with dims"


def _toml(names: list[str]) -> str:
    return str(names).replace("'", '"')
