"""From a field's table to an array on the grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cem_pipeline.inputs.datasets import marmousi2
from cem_pipeline.inputs.field_files import read_field_file
from cem_pipeline.inputs.readers.common import FileField, ReadOptions
from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.labels import LabelTable
from cem_pipeline.model.volume import Volume, is_large
from cem_pipeline.support.arrays import Floats, Mask
from cem_pipeline.support.errors import InputError, unknown_name
from cem_pipeline.support.limits import require_memory
from cem_pipeline.workflow.arranging import arrange, check_shape
from cem_pipeline.workflow.field_schema import FieldTable
from cem_pipeline.workflow.file_tags import settled, with_direction
from cem_pipeline.workflow.generated import GENERATOR_ARGUMENTS, GENERATORS, generate
from cem_pipeline.workflow.label_keys import (
    absent_keys,
    distinct,
    label_table,
    listed,
    warn_of_absent_keys,
    warn_of_filled_ends,
)
from cem_pipeline.workflow.regions import draw_regions
from cem_pipeline.workflow.resampling import nearest_samples, warn_of_moved_edges
from cem_pipeline.workflow.voids import samples_in_solid, smoothed_around, warn_of_broken_voids

_PRESETS = (*GENERATORS, "marmousi2")
_FILE_KEYS = {"format", *(option.name for option in fields(ReadOptions))}
_SAMPLE_KEYS = {"dims", "window", "flip", "no_data", "fill", "labels"}
_USUAL_MARKS = (999.25, 9999, 32767, 32768, 65535, 99999, 999999)  # no-data values, with either sign
_CLEAR_OF_MARK = 0.9  # a usual mark counts as one only if all other values are below this fraction of it
_LARGEST_LABEL = 255  # that an 8-bit image can hold
_MOST_LABELS = 32  # an image with more levels shows a quantity
_LARGEST_VALUE = 1e19  # no-data marks such as 1e20 and 9.97e36 lie beyond
_WORKING_BYTES = 64  # for each sample of a slab, while it is converted and checked
_VOID_BYTES = 6  # for each sample, while the voids are numbered


class Sign(Enum):
    """The values that a field may have. Any others in its file are gaps."""

    ANY = "finite"
    NOT_NEGATIVE = "finite and not negative"  # in a solid, where 0 means a void or a fluid
    POSITIVE = "positive and finite"

    def excludes(self, values: Floats | float) -> Mask:
        if self is Sign.POSITIVE:
            return np.less_equal(values, 0)
        return np.less(values, 0 if self is Sign.NOT_NEGATIVE else -np.inf)

    def checked(self, name: str, value: float) -> float:
        """Only a positive field has its numbers checked here. A solid checks its own, outside the voids."""
        return checks.positive(name, value) if self is Sign.POSITIVE else value


@dataclass(frozen=True)
class FieldSource:
    """A field's table, with its samples if it comes from a file or a data set."""

    name: str
    table: FieldTable
    samples: FileField | None
    voids: Mask | None = None  # the cells of a solid in which its values do not count
    marks_voids: bool = False  # whether its own zeros are voids, as those of a solid's density are
    may_be_infinite: bool = False
    whole_file: FileField | None = None  # its samples before they were cut to the window

    def allowing_infinity(self) -> "FieldSource":
        """Return this field with infinity as one of its values, as it is for a lossless quality."""
        return replace(self, may_be_infinite=True)

    def ignoring(self, voids: Mask) -> "FieldSource":
        """Return this field, with anything allowed in those cells."""
        return replace(self, voids=voids if voids.any() else None)

    def arranged(self, dims: tuple[str, ...]) -> "FieldSource":
        """Return this field with its samples in the order of `dims`, and cut to the window."""
        if self.samples is None:
            return self
        samples = arrange(self.name, with_direction(self.table, self.samples), self.samples, dims)
        return replace(self, samples=samples, whole_file=self.samples if self.table.window else None)

    def values(self, grid: Grid, *, resample: bool, sign: Sign) -> Floats:
        """Return an arranged field as an array. With `resample`, samples of another shape are taken to the grid's."""
        values = self.volume(grid, resample=resample, sign=sign).whole()
        if self.voids is not None and values.shape == grid.shape:
            return np.where(self.voids, 0.0, values)
        return values

    def volume(self, grid: Grid, *, resample: bool, sign: Sign) -> Volume:
        """Like `values`, but the field is computed only as it is read. Presets and smoothing make it whole."""
        table = self.table
        values = self._unscaled(grid, resample, sign)
        if table.scale is not None and sign is not Sign.ANY:
            checks.positive(f"{self.name}.scale", table.scale)
        if table.scale is not None or table.power != 1:
            values = values.map(self._scaled)
        if resample and values.shape not in ((), grid.shape):
            nearest = nearest_samples(values.shape, grid.shape)
            if self.marks_voids and np.less(grid.shape, values.shape).any():
                require_memory(f"finding the voids in the file of {self.name}", _VOID_BYTES * values.size)
                warn_of_broken_voids(values.map(lambda part: part == 0).whole(), nearest)
            if table.labels is not None:
                warn_of_moved_edges(values.shape, grid.shape)
            values = values.resampled(nearest)
        if table.smooth and values.shape == grid.shape:
            widths = np.minimum(table.smooth / np.array(grid.spacing), grid.shape)
            values = Volume.of(self._smoothed(values.whole(), widths))
        return draw_regions(self.name, values, table.regions, grid).held_if_small()

    def _checked(self, name: str, value: float, sign: Sign) -> float:
        return value if self.may_be_infinite and value == np.inf else sign.checked(name, value)

    def _smoothed(self, values: Floats, widths: Floats) -> Floats:
        if self.may_be_infinite and np.isinf(values).any():
            raise InputError(
                f"{self.name} cannot be smoothed, since it is infinite in places; draw the lossless parts with "
                "regions, which come after smooth, or give alpha in its place"
            )
        voids = values == 0 if self.marks_voids else self.voids
        if voids is None:
            return np.asarray(ndimage.gaussian_filter(values, widths, mode="nearest"))
        return smoothed_around(voids, values, widths)

    def _outside_voids(self, values: Volume) -> Volume:
        """Put zeros in place of the samples that no solid cell takes, so that they are no gaps."""
        if self.voids is None:
            return values
        is_taken = samples_in_solid(self.voids, nearest_samples(values.shape, self.voids.shape), values.shape)
        return values.map(lambda part, taken: np.where(taken, part, 0.0), Volume.of(is_taken))

    def _scaled(self, values: Floats) -> Floats:
        table = self.table
        with np.errstate(all="ignore"):  # the medium reports any value that this makes invalid, with its place
            if table.scale is not None:
                values = table.scale * values
            return values**table.power

    def _unscaled(self, grid: Grid, resample: bool, sign: Sign) -> Volume:
        """Return the values of the samples, the number or the preset, before scale and power."""
        table = self.table
        if self.samples is not None:
            shape = self.samples.values.shape
            what = f"converting {self.name} in slices of {' × '.join(map(str, shape[1:]))} samples"
            require_memory(what, _WORKING_BYTES * math.prod(shape[1:]), advice="cut it down with window")
            if resample or self.samples.values.shape == grid.shape:
                check_shape(self.name, table, self.samples, self.whole_file, grid)
            if table.labels is not None:
                return self._from_labels(self.samples, table.labels, sign)
            return self._without_gaps(self.samples, grid.dims, sign)
        if table.value is not None:
            return Volume.of(np.array(self._checked(self.name, table.value, sign), float))
        generated = generate(self.name, table, grid.shape)
        if table.labels is None:
            return Volume.of(generated)
        return self._from_labels(FileField(generated), table.labels, sign)

    def _from_labels(self, samples: FileField, labels: dict[str, float], sign: Sign) -> Volume:
        """Give each label its value. A single label gets it even if the file marks gaps with that label."""
        checked = {key: self._checked(f"{self.name}.labels.{key}", value, sign) for key, value in labels.items()}
        table = label_table(self.name, checked, samples)
        values = self._outside_voids(samples.volume.map(table.values))
        if self.table.fill is not None:
            warn_of_filled_ends(self.name, table, samples)
        elif np.isnan(values.extremes).any():
            unlisted = samples.volume.map(lambda part, found: part[np.isnan(found)], values)
            index, _ = values.find(np.isnan)
            is_missing = np.ma.is_masked(samples.volume.cell(index))
            reason = " (what the file marks as missing or as padding lies in no range)" if is_missing else ""
            raise InputError(
                f"{self.name}.labels gives no value for {listed(distinct(unlisted.parts()), samples)}{reason}; "
                "add them, or give them all one value with fill"
            )
        self._warn_of_absent_labels(samples, labels, table)
        return self._filled(values, sign)

    def _warn_of_absent_labels(self, samples: FileField, labels: dict[str, float], table: LabelTable) -> None:
        """A label may rightly be absent from a window of its file, or from one sample of a preset's material."""
        absent = absent_keys(labels, table, samples.volume.parts())
        if self.table.preset in GENERATORS:
            materials = map(str, range(len(GENERATORS[str(self.table.preset)].materials)))
            absent = sorted(set(absent) - set(materials))
        place = self.table.file or f"the preset {self.table.preset}"
        if absent and self.whole_file is not None:
            if not is_large(self.whole_file.values.shape):
                samples = self.whole_file
                absent = absent_keys(labels, table, samples.volume.parts())
            elif self.table.fill is None:  # every sample in the window has its label, so the rest is left unread
                return
            else:
                place = f"the window of {place}"
        warn_of_absent_keys(self.name, absent, samples, place)

    def _filled(self, values: Volume, sign: Sign) -> Volume:
        """Replace the gaps, which are NaN."""
        fill = self.table.fill
        if fill is None:
            return values
        self._checked(f"{self.name}.fill", fill, sign)
        return values.map(lambda part: np.where(np.isnan(part), fill, part))

    def _without_gaps(self, samples: FileField, dims: tuple[str, ...], sign: Sign) -> Volume:
        """Return the samples with their gaps filled, or refuse them if the table gives no fill."""
        numbers = samples.volume.map(_numbers)
        self._refuse_image_of_labels(samples, numbers)
        # Gaps are found before scale and power, which could turn a no-data value of -999 into a plausible one.
        marks = _likely_marks(numbers) if self.table.no_data is None else self.table.no_data
        with_gaps = samples.volume.map(lambda part: _with_gaps_as_nan(part, marks, sign, self.may_be_infinite))
        values = self._outside_voids(with_gaps)
        if self.table.fill is None and np.isnan(values.extremes).any():
            index, count = values.find(np.isnan)
            first = numbers.cell(index).item()
            requirement = _broken_requirement(first, np.ma.is_masked(samples.volume.cell(index)), sign)
            advice = "If they mark missing data, cut them off with window or replace them with fill"
            if _are_labels(numbers):
                advice += "; if they are labels, give each a value with labels"
            fault = checks.describe_fault(first, index, dims, count, values.size)
            raise InputError(f"{self.name} must be {requirement}, but {fault}. {advice}")
        return self._filled(values, sign)

    def _refuse_image_of_labels(self, samples: FileField, numbers: Volume) -> None:
        if samples.is_colour or (samples.is_image and self.table.scale is None and _are_labels(numbers)):
            labels = distinct(samples.volume.parts())
            alternative = "" if samples.is_colour else ", or set scale = 1 if they are the values"
            raise InputError(
                f"{self.name} is an image of the labels {listed(labels, samples)}; give each a value, as in "
                f"labels = {{ {listed(labels[:1], samples)} = 1.0, ... }}{alternative}"
            )


def _numbers(samples: NDArray[Any]) -> Floats:
    return np.asarray(np.ma.getdata(samples).astype(float))


def _with_gaps_as_nan(samples: NDArray[Any], marks: Sequence[float], sign: Sign, may_be_infinite: bool) -> Floats:
    values = _numbers(samples)
    is_number = np.abs(values) < _LARGEST_VALUE  # which NaN is not
    if may_be_infinite:
        is_number |= values == np.inf
    gaps = np.ma.getmaskarray(samples) | ~is_number | sign.excludes(values)
    for mark in marks:
        gaps |= np.isclose(values, mark, rtol=1e-6, atol=0)
    values[gaps] = np.nan
    return values


def _broken_requirement(value: float, is_masked: bool, sign: Sign) -> str:
    """Say what a field must be, given the value in its first gap."""
    if is_masked:
        return "free of what the file marks as missing or invalid"
    if np.isfinite(value) and not sign.excludes(value):
        return "free of no-data marks (no_data = [] says that it is)"
    return sign.value


def _are_labels(values: Volume) -> bool:
    levels = np.zeros(0)
    for part in values.parts():
        levels = np.union1d(levels, part)
        are_whole = (levels == np.round(levels)).all()
        if not (are_whole and levels.max() <= _LARGEST_LABEL and levels.size <= _MOST_LABELS):
            return False
    return True


def _likely_marks(values: Volume) -> list[float]:
    """Return a usual no-data value with both signs, if one stands well clear of all the other values."""
    largest = []  # the two largest sizes in each slab, with -1 for any that it lacks
    for part in values.parts():
        magnitudes = np.abs(part)
        top = magnitudes.max(where=magnitudes < _LARGEST_VALUE, initial=-1)
        largest += [top, magnitudes.max(where=magnitudes < top, initial=-1)]
    sizes = np.setdiff1d(largest, [-1])
    if sizes.size > 1 and sizes[-1] in _USUAL_MARKS and sizes[-2] < _CLEAR_OF_MARK * sizes[-1]:
        return [sizes[-1], -sizes[-1]]
    return []


def _check_keys(name: str, table: FieldTable) -> None:
    """Refuse an unknown preset, and keys that belong to another kind of field."""
    if table.preset is not None and table.preset not in _PRESETS:
        raise InputError(f"{name}: {unknown_name('preset', table.preset, _PRESETS)}")
    if table.preset in GENERATORS:
        allowed = GENERATORS[table.preset].keys
    elif table.file is not None:
        allowed = _SAMPLE_KEYS | _FILE_KEYS
    else:
        allowed = _SAMPLE_KEYS
    given = (_FILE_KEYS | _SAMPLE_KEYS | GENERATOR_ARGUMENTS) & table.model_fields_set
    misplaced = sorted(given - allowed)
    if misplaced:
        raise InputError(f"{name}: {misplaced[0]} has no meaning for {table.file or table.preset or 'a number'}")


def open_field(name: str, table: FieldTable, folder: Path) -> FieldSource:
    """Check a field's table, and read its samples if it has any."""
    _check_keys(name, table)
    if table.file is None:
        return FieldSource(name, table, marmousi2() if table.preset == "marmousi2" else None)
    options = ReadOptions(**{option.name: getattr(table, option.name) for option in fields(ReadOptions)})
    try:
        samples = read_field_file(folder / Path(table.file).expanduser(), table.format, options)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return FieldSource(name, table, settled(name, table, samples))
