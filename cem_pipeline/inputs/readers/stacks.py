"""A volume from slices that are read one by one, and may differ in their palettes and calibrations."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.common import (
    COLOUR_LABELS,
    SINGLE_LABELS,
    Caution,
    FileField,
    Shades,
    require_room_for_parts,
    volume_in_file,
)
from cem_pipeline.inputs.readers.pixels import NO_COLOUR, colours_of
from cem_pipeline.model.units import size_in
from cem_pipeline.support.arrays import Index, Window
from cem_pipeline.support.errors import InputError

_BYTE_VALUES = 256


def slice_paths(pattern: Path) -> tuple[Path, ...]:
    """Return the files that match a pattern, in the order of the numbers that its * stands for."""
    start, _, end = pattern.name.partition("*")
    numbered = []
    for path in pattern.parent.glob("[!.]*"):
        match = re.fullmatch(rf"{re.escape(start)}.*?(\d+)\D*{re.escape(end)}", path.name)
        if match:
            numbered.append((int(match[1]), path))
    if not numbered:
        raise InputError(f"no file matches {pattern} with a number in place of the *")
    numbers, paths = zip(*sorted(numbered), strict=True)
    steps = np.diff(numbers)
    smallest_step = steps.min(initial=numbers[-1])
    irregular = np.flatnonzero((steps != smallest_step) | (steps == 0))
    if irregular.size:
        i = irregular[0]
        raise InputError(f"{pattern}: a slice is missing or doubled, as {paths[i + 1].name} follows {paths[i].name}")
    return paths


def stacked(path: Path, names: Sequence[str], read_slice: Callable[[int], FileField]) -> FileField:
    """Stack the named slices along a new first axis. A large stack stays in its files."""
    shape, item_bytes = _size_of(read_slice(0))
    require_room_for_parts(path, (len(names), *shape), item_bytes, (1, *shape))  # before all the others are read

    def checked_slice(number: int) -> FileField:
        field = read_slice(number)
        if field.values.shape != shape:
            found = list(field.values.shape)
            raise InputError(f"{path}: {names[number]} has shape {found}, but {names[0]} has {list(shape)}")
        return field

    numbers = range(len(names))
    fields = [replace(field, values=np.empty(0, field.values.dtype)) for field in map(checked_slice, numbers)]
    _require_alike(path, names, fields)
    common = _common_meaning(fields, map(checked_slice, numbers))

    def numbers_of(field: FileField, window: Window) -> NDArray[Any]:
        values = field.volume.read(window)
        if common.is_colour:
            return colours_of(field, values)
        return field.calibration(values) if field.calibration and not common.calibration else values

    def read(window: Window) -> NDArray[Any]:
        parts = [numbers_of(checked_slice(number), window[1:]) for number in numbers[window[0]]]
        return np.asanyarray(np.ma.stack(parts).astype(common.values.dtype))

    volume = volume_in_file(path, (len(names), *shape), common.values.dtype.itemsize, read, (1, *shape))
    # A stack takes no spacing from its slices, but their direction and the order of their axes must still be checked.
    first = fields[0]
    return replace(
        common,
        values=volume,
        spacing={axis + 1: step for axis, step in first.spacing.items() if np.isnan(step)},
        descending=tuple(axis + 1 for axis in first.descending),
        heights={axis + 1: top for axis, top in first.heights.items()},
        slice_dims=tuple(axis for axis, count in zip(first.dims or (), shape, strict=False) if count > 1),
    )


def _require_alike(path: Path, names: Sequence[str], fields: list[FileField]) -> None:
    """Refuse slices that state different things, since the first one speaks for the stack."""
    first = fields[0]
    for name, field in zip(names, fields, strict=True):
        if field.dims != first.dims and set(field.dims or ()) == set(first.dims or ()):
            difference = "the order of their axes"
        elif set(field.descending) != set(first.descending):
            difference = "the direction of their coordinates"
        elif field.unit and first.unit and field.unit != first.unit and size_in(field.unit, first.unit) != 1:
            difference = f"their units, {field.unit} and {first.unit}"
        else:
            continue
        raise InputError(f"{path}: {name} and {names[0]} differ in {difference}; save all the slices alike")


def _size_of(field: FileField) -> tuple[Index, int]:
    return field.values.shape, field.values.dtype.itemsize


def _common_meaning(fields: list[FileField], slices: Iterable[FileField]) -> FileField:
    """Return what holds for the whole stack. Like those of `fields`, its values are empty and only give a type.

    `slices` have their values, and are read only if their palettes differ.
    """
    first = fields[0]
    dtypes = {field.values.dtype for field in fields}
    cautions = tuple(dict.fromkeys(caution for field in fields for caution in field.cautions))
    calibration = first.calibration
    if any(field.calibration != calibration for field in fields):  # so each slice's own is applied as it is read
        calibration = None
        dtypes.add(np.dtype(float))
    shades = first.shades
    is_colour = any(field.is_colour for field in fields)  # a slice of a colour stack may happen to be all grey
    if not is_colour and any(field.shades != shades for field in fields):
        shades = _common_shades(slices)
        is_colour = shades is None
    if is_colour:
        shades = None
        dtypes.add(np.dtype(np.int32))
        cautions = tuple(caution for caution in cautions if SINGLE_LABELS not in caution.unless)
        if not any(field.is_colour for field in fields):
            message = "has slices with different palettes or bit depths, so it is read by colour, and not by index"
            cautions += (
                Caution(f'{message}; write the labels as colours, such as "#ffffff"', unless=(COLOUR_LABELS,)),
            )
    return type(first)(  # a stack of maps has its rows as each map has
        np.empty(0, np.result_type(*dtypes)),
        unit=first.unit,
        is_image=first.is_image,
        is_colour=is_colour,
        shades=shades,
        calibration=calibration,
        cautions=cautions,
    )


def _common_shades(slices: Iterable[FileField]) -> Shades | None:
    """Return one palette for all the slices, or None unless each number that they use goes with one colour."""
    pairs: set[tuple[int, int]] = set()
    for field in slices:
        if field.values.dtype not in (np.uint8, np.bool_):
            return None
        counts = sum(np.bincount(np.ravel(part), minlength=_BYTE_VALUES) for part in field.volume.parts())
        used = np.flatnonzero(counts)
        pairs.update(zip(used.tolist(), np.ma.getdata(colours_of(field, used)).tolist(), strict=True))
    by_number = dict(pairs)
    if len(set(by_number.values())) < len(pairs):
        return None
    return Shades(tuple(by_number.get(number, NO_COLOUR) for number in range(max(by_number) + 1)))
