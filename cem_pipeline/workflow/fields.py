"""From a field's table to an array on the grid."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from cem_pipeline.inputs.datasets import marmousi2
from cem_pipeline.inputs.field_files import read_field_file
from cem_pipeline.inputs.readers.common import GREY_TO_COLOUR, FileField, ReadOptions
from cem_pipeline.model import checks
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.labels import list_labels, look_up
from cem_pipeline.model.volume import Volume
from cem_pipeline.support.arrays import Floats, Index, Ints, Mask
from cem_pipeline.support.errors import InputError, unknown_name
from cem_pipeline.workflow.arranging import arrange, check_shape
from cem_pipeline.workflow.field_schema import FieldTable
from cem_pipeline.workflow.generated import GENERATOR_ARGUMENTS, GENERATORS, generate
from cem_pipeline.workflow.regions import draw_regions
from cem_pipeline.workflow.voids import samples_in_solid, smoothed_around, warn_of_broken_voids

_PRESETS = (*GENERATORS, "marmousi2")
_FILE_KEYS = {"format", *(option.name for option in fields(ReadOptions))}
_SAMPLE_KEYS = {"dims", "window", "flip", "no_data", "fill", "labels"}
_USUAL_MARKS = (999.25, 9999, 32767, 32768, 65535, 99999, 999999)  # no-data values, with either sign
_CLEAR_OF_MARK = 0.9  # a usual mark counts as one only if all other values are below this fraction of it
_LARGEST_LABEL = 255  # that an 8-bit image can hold
_MOST_LABELS = 32  # an image with more levels shows a quantity
_LARGEST_VALUE = 1e19  # no-data marks such as 1e20 and 9.97e36 lie beyond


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
        return replace(self, samples=arrange(self.name, self.table, self.samples, dims))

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
            nearest = _nearest_samples(values.shape, grid.shape)
            if self.marks_voids and np.less(grid.shape, values.shape).any():
                warn_of_broken_voids(values.whole() == 0, nearest)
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
        is_taken = samples_in_solid(self.voids, _nearest_samples(values.shape, self.voids.shape), values.shape)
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
            if resample or self.samples.values.shape == grid.shape:
                check_shape(self.name, table, self.samples, grid)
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
        """Give each label its value. A label that is listed gets it even if the file marks gaps with that label."""
        image = samples.volume.map(np.ma.getdata)
        names_colours = any(key.startswith("#") for key in labels)
        if names_colours and samples.is_image and not samples.is_colour:
            image = image.map(lambda grey: grey * GREY_TO_COLOUR)
        by_number = {}
        for key, value in labels.items():
            number = int(key[1:], 16) if key.startswith("#") else int(key)
            by_number[number] = self._checked(f"{self.name}.labels.{key}", value, sign)
        values = self._outside_voids(image.map(lambda part: look_up(part, by_number)))
        if self.table.fill is None and np.isnan(values.extremes).any():
            unlisted = image.map(lambda part, found: part[np.isnan(found)], values).parts()
            raise InputError(
                f"{self.name}.labels gives no value for {_listed(_distinct(unlisted), samples)}; "
                "add them, or give them all one value with fill"
            )
        return self._filled(values, sign)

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
            labels = _distinct(samples.volume.parts())
            alternative = "" if samples.is_colour else ", or set scale = 1 if they are the values"
            raise InputError(
                f"{self.name} is an image of the labels {_listed(labels, samples)}; give each a value, as in "
                f"labels = {{ {_listed(labels[:1], samples)} = 1.0, ... }}{alternative}"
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


def _nearest_samples(sample_shape: Index, shape: Index) -> list[Ints]:
    """Return, along each axis of a grid of `shape`, the sample that holds the centre of each cell."""
    indices: list[Ints] = []
    for cells, samples in zip(shape, sample_shape, strict=True):
        indices.append((2 * np.arange(cells) + 1) * samples // (2 * cells))  # (i + ½) samples / cells, exactly
    return indices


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


def _distinct(parts: Iterable[NDArray[Any]]) -> NDArray[Any]:
    return np.unique(np.concatenate([np.unique(np.ma.getdata(part)) for part in parts]))


def _listed(labels: NDArray[Any], samples: FileField) -> str:
    return list_labels(labels, '"#{:06x}"'.format) if samples.is_colour else list_labels(labels)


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
        return FieldSource(name, table, read_field_file(folder / Path(table.file).expanduser(), table.format, options))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
