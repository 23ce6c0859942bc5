"""Laying a file's samples over the grid: their axes, window and direction, and whether their shape is credible."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cem_pipeline.inputs.readers.common import FileField
from cem_pipeline.inputs.row_length import better_order
from cem_pipeline.model import checks
from cem_pipeline.model.grid import DEPTH_AXES, Grid
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.workflow.schema import FieldTable

_FEW_COLUMNS, _STRETCHED = 4, 10


def arrange(name: str, table: FieldTable, file: FileField, dims: tuple[str, ...]) -> FileField:
    """The samples in the order of `dims`, cut to the window and flipped."""
    samples = _transposed(name, file, table.dims, dims)
    if table.shape and len(table.shape) == len(dims) and (order := better_order(file.values)):
        own = table.dims or file.dims or dims
        warnings.warn(
            f"{name}: shape = {[table.shape[i] for i in order]} with dims = {_toml([own[i] for i in order])} fits "
            f"the file better than shape = {table.shape}, whose rows do not line up. The last axis varies fastest",
            AccuracyWarning,
            stacklevel=2,
        )
    shape = samples.values.shape
    window = [slice(0, count) for count in shape]
    for axis, (start, stop) in table.window.items():
        i = dims.index(checks.one_of(f"axis of {name}.window", axis, dims))
        if not 0 <= start < stop <= shape[i]:
            raise InputError(f"{name}.window: {axis} = [{start}, {stop}] is not within its {shape[i]} samples")
        window[i] = slice(start, stop)
    flipped = [dims.index(checks.one_of(f"axis of {name}.flip", axis, dims)) for axis in table.flip or ()]
    if table.flip is None:
        _require_direction(name, samples, dims)
    origin = {}
    for i, step in samples.spacing.items():
        corner = (samples.origin if (i in flipped) == (i in samples.descending) else samples.heights).get(i)
        if corner is not None:
            origin[i] = corner + step * (shape[i] - window[i].stop if i in flipped else window[i].start)
    return replace(samples, values=np.flip(samples.values[*window], tuple(flipped)), origin=origin)


def _require_direction(name: str, samples: FileField, dims: tuple[str, ...]) -> None:
    ascending = set(samples.descending)
    for i in samples.heights:
        as_depth, as_height = (_toml([dims[j] for j in sorted(axes)]) for axes in (ascending ^ {i}, ascending))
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
    """Any table of numbers can be stretched over a grid, but a list of values or of points was not meant to be."""
    shape = samples.values.shape
    if sorted(shape) == sorted(grid.shape) and shape != grid.shape and table.dims is None:
        raise InputError(
            f"{name} has shape {shape}, which is the grid's {grid.shape} in another order; "
            "name the file's axes with dims"
        )
    if table.shape or table.window or samples.spacing or len(shape) < 2:
        return
    is_list = max(shape) == math.prod(shape)
    insist = f"shape = {list(shape if table.dims is None else (shape[grid.dims.index(a)] for a in table.dims))}"
    is_flattened = math.prod(shape) == math.prod(grid.shape) and sorted(shape) != sorted(grid.shape)
    if is_flattened and (is_list or samples.is_plain_text):
        raise InputError(
            f"{name} has one value for each cell, but in the shape {shape}; set shape = {list(grid.shape)} if it "
            f"lists them with {grid.dims[-1]} fastest, or {insist} to stretch it over the grid"
        )
    long, sizes = int(np.argmax(shape)), np.divide(grid.extent, shape)
    is_narrow = math.prod(shape) <= _FEW_COLUMNS * shape[long] and sizes.max() >= _STRETCHED * sizes.min()
    is_profile = shape != grid.shape and shape[long] == grid.shape[long]
    if is_narrow and not is_profile and (is_list or samples.is_plain_text):
        warnings.warn(
            f"{name} has shape {shape}, like a list of values or of points, and is stretched over the grid. Give a "
            f"list its shape, and a table of points its columns; {insist} says that this is meant",
            AccuracyWarning,
            stacklevel=2,
        )


def _transposed(name: str, samples: FileField, given: Sequence[str] | None, dims: tuple[str, ...]) -> FileField:
    shape = samples.values.shape
    own = tuple(given or samples.dims or dims)
    if given is not None and len(given) != len(shape):
        raise InputError(f"{name} has shape {shape}, but dims names {len(given)} axes")
    # Axes of one sample, such as a single layer or time, are dropped if the grid does not have them.
    kept = list(range(len(shape)))
    if len(shape) > len(dims):
        kept = [i for i in kept if shape[i] > 1 or (len(own) == len(shape) and own[i] in dims)]
        own = tuple(own[i] for i in kept) if len(own) == len(shape) else own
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
    order = [kept[own.index(axis)] for axis in dims]
    values = samples.values.transpose(*order, *(i for i in range(len(shape)) if i not in kept))
    return replace(
        samples,
        values=values.reshape(values.shape[: len(dims)]),
        dims=dims,
        spacing={new: samples.spacing[old] for new, old in enumerate(order) if old in samples.spacing},
        origin={new: samples.origin[old] for new, old in enumerate(order) if old in samples.origin},
        heights={
            new: samples.heights[old]
            for new, old in enumerate(order)
            if old in samples.heights and dims[new] in DEPTH_AXES
        },
        descending=tuple(new for new, old in enumerate(order) if old in samples.descending),
    )


def _toml(names: list[str]) -> str:
    return str(names).replace("'", '"')
