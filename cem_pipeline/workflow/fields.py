"""From a field's table to an array on the grid."""

from dataclasses import dataclass, fields, replace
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
from cem_pipeline.support.arrays import Floats, Mask
from cem_pipeline.support.errors import InputError, unknown_name
from cem_pipeline.workflow.arranging import arrange, check_shape
from cem_pipeline.workflow.generated import GENERATOR_ARGUMENTS, GENERATORS, generate
from cem_pipeline.workflow.regions import draw_regions
from cem_pipeline.workflow.schema import FieldTable

_PRESETS = (*GENERATORS, "marmousi2")
_FILE_KEYS = {"format", *(option.name for option in fields(ReadOptions))}
_SAMPLE_KEYS = {"dims", "window", "flip", "no_data", "fill", "labels"}
_USUAL_MARKS = (999.25, 9999, 32767, 32768, 65535, 99999, 999999)  # no-data values, with either sign
_CLEAR_OF_MARK = 0.9  # a usual mark counts as one only if all other values are below this fraction of it
_LARGEST_LABEL = 255  # that an 8-bit image can hold
_MOST_LABELS = 32  # an image with more levels shows a quantity
_LARGEST_VALUE = 1e19  # no-data marks such as 1e20 and 9.97e36 lie beyond


@dataclass(frozen=True)
class FieldSource:
    """A field's table, with its samples if it comes from a file or a data set."""

    name: str
    table: FieldTable
    samples: FileField | None

    def arranged(self, dims: tuple[str, ...]) -> "FieldSource":
        """Return this field with its samples in the order of `dims`, and cut to the window."""
        if self.samples is None:
            return self
        return replace(self, samples=arrange(self.name, self.table, self.samples, dims))

    def values(self, grid: Grid, *, resample: bool, positive: bool) -> Floats:
        """Return an arranged field as an array. With `resample`, samples of another shape are taken to the grid's."""
        table = self.table
        values = self._unscaled(grid, resample, positive)
        if table.scale is not None and positive:
            checks.positive(f"{self.name}.scale", table.scale)
        with np.errstate(all="ignore"):  # the medium reports any value that this makes invalid, with its place
            if table.scale is not None:
                values = table.scale * values
            values = values**table.power
        if resample and values.shape not in ((), grid.shape):
            values = _nearest_samples(values, grid.shape)
        if table.smooth and values.shape == grid.shape:
            widths = np.minimum(table.smooth / np.array(grid.spacing), grid.shape)
            values = ndimage.gaussian_filter(values, widths, mode="nearest")
        return draw_regions(self.name, np.asarray(values), table.regions, grid)

    def _unscaled(self, grid: Grid, resample: bool, positive: bool) -> Floats:
        """Return the values of the samples, the number or the preset, before scale and power."""
        table = self.table
        if self.samples is not None:
            if resample or self.samples.values.shape == grid.shape:
                check_shape(self.name, table, self.samples, grid)
            if table.labels is not None:
                return self._from_labels(self.samples, table.labels, positive)
            return self._without_gaps(self.samples, grid.dims, positive)
        if table.value is not None:
            if positive:
                checks.positive(self.name, table.value)
            return np.array(table.value)
        generated = generate(self.name, table, grid.shape)
        if table.labels is None:
            return generated
        return self._from_labels(FileField(generated), table.labels, positive)

    def _from_labels(self, samples: FileField, labels: dict[str, float], positive: bool) -> Floats:
        """Give each label its value. A label that is listed gets it even if the file marks gaps with that label."""
        image = np.ma.getdata(samples.values)
        names_colours = any(key.startswith("#") for key in labels)
        if names_colours and samples.is_image and not samples.is_colour:
            image = image * GREY_TO_COLOUR
        by_number = {}
        for key, value in labels.items():
            number = int(key[1:], 16) if key.startswith("#") else int(key)
            by_number[number] = checks.positive(f"{self.name}.labels.{key}", value) if positive else value
        values = look_up(image, by_number)
        unlisted = np.isnan(values)
        if self.table.fill is None and unlisted.any():
            raise InputError(
                f"{self.name}.labels gives no value for {_listed(image[unlisted], samples)}; "
                "add them, or give them all one value with fill"
            )
        return self._filled(values, unlisted, positive)

    def _filled(self, values: Floats, gaps: Mask, positive: bool) -> Floats:
        fill = self.table.fill
        if fill is None:
            return values
        if positive:
            fill = checks.positive(f"{self.name}.fill", fill)
        return np.where(gaps, fill, values)

    def _without_gaps(self, samples: FileField, dims: tuple[str, ...], positive: bool) -> Floats:
        """Return the samples with their gaps filled, or refuse them if the table gives no fill."""
        values = np.ma.getdata(samples.values).astype(float)
        self._refuse_image_of_labels(samples, values)
        # Gaps are found before scale and power, which could turn a no-data value of -999 into a plausible one.
        masked = np.ma.getmaskarray(samples.values)
        gaps = masked | ~(np.abs(values) < _LARGEST_VALUE)  # the negation also catches NaN
        if positive:
            gaps |= values <= 0
        marks = _likely_marks(values) if self.table.no_data is None else self.table.no_data
        for mark in marks:
            gaps |= np.isclose(values, mark, rtol=1e-6, atol=0)
        if self.table.fill is None and gaps.any():
            requirement = _broken_requirement(values[gaps][0], masked[gaps][0], positive)
            advice = "If they mark missing data, cut them off with window or replace them with fill"
            if _are_labels(values):
                advice += "; if they are labels, give each a value with labels"
            fault = checks.first_fault(values, gaps, dims)
            raise InputError(f"{self.name} must be {requirement}, but {fault}. {advice}")
        return self._filled(values, gaps, positive)

    def _refuse_image_of_labels(self, samples: FileField, values: Floats) -> None:
        if samples.is_colour or (samples.is_image and self.table.scale is None and _are_labels(values)):
            alternative = "" if samples.is_colour else ", or set scale = 1 if they are the values"
            raise InputError(
                f"{self.name} is an image of the labels {_listed(samples.values, samples)}; give each a value, as in "
                f"labels = {{ {_listed(samples.values.min(), samples)} = 1.0, ... }}{alternative}"
            )


def _nearest_samples(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Resample to `shape`, giving each cell the sample that holds its centre."""
    indices = []
    for cells, samples in zip(shape, values.shape, strict=True):
        indices.append((2 * np.arange(cells) + 1) * samples // (2 * cells))  # (i + ½) samples / cells, exactly
    return values[np.ix_(*indices)]


def _broken_requirement(value: float, is_masked: bool, positive: bool) -> str:
    """Say what a field must be, given the value in its first gap."""
    if is_masked:
        return "free of what the file marks as missing or invalid"
    if np.isfinite(value) and (value > 0 or not positive):
        return "free of no-data marks (no_data = [] says that it is)"
    return "positive and finite" if positive else "finite"


def _are_labels(values: Floats) -> bool:
    are_whole = (values == np.round(values)).all()
    return bool(are_whole and values.max() <= _LARGEST_LABEL and np.unique(values).size <= _MOST_LABELS)


def _listed(labels: NDArray[Any], samples: FileField) -> str:
    return list_labels(labels, '"#{:06x}"'.format) if samples.is_colour else list_labels(labels)


def _likely_marks(values: Floats) -> list[float]:
    """Return a usual no-data value with both signs, if one stands well clear of all the other values."""
    sizes = np.unique(np.abs(values[np.abs(values) < _LARGEST_VALUE]))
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
