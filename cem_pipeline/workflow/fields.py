"""From a field's table to an array on the grid."""

from dataclasses import dataclass, fields, replace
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
from cem_pipeline.model.labels import list_labels, look_up
from cem_pipeline.model.presets import channels, cracks
from cem_pipeline.support.arrays import Floats, Mask
from cem_pipeline.support.errors import InputError, unknown_name
from cem_pipeline.workflow.arranging import arrange, check_shape
from cem_pipeline.workflow.regions import draw_regions
from cem_pipeline.workflow.schema import FieldTable

_PRESETS = ("channels", "cracks", "marmousi2")
_FILE_KEYS = {"format", *(option.name for option in fields(ReadOptions))}
_SAMPLE_KEYS = {"dims", "window", "flip", "no_data", "fill", "labels"}
_GENERATED_KEYS = {"channels": {"contrast", "seed"}, "cracks": {"contrast", "seed", "count"}}
_USUAL_MARKS = (999.25, 9999, 32767, 32768, 65535, 99999, 999999)
_MOST_LABELS = 32  # an image with more levels shows a quantity
_LARGEST_VALUE = 1e19  # no-data marks such as 1e20 and 9.97e36 lie beyond


@dataclass(frozen=True)
class FieldSource:
    """A field's table and, if it is made of samples, what they are."""

    name: str
    table: FieldTable
    samples: FileField | None

    def arranged(self, dims: tuple[str, ...]) -> "FieldSource":
        """With the samples in the order of `dims`, and cut to the window."""
        if self.samples is None:
            return self
        return replace(self, samples=arrange(self.name, self.table, self.samples, dims))

    def values(self, grid: Grid, *, resample: bool, positive: bool) -> Floats:
        """Call on an arranged field. With `resample`, samples of another shape are taken to the grid's."""
        table, shape = self.table, grid.shape
        values: Floats
        if self.samples is not None:
            if resample or self.samples.values.shape == shape:
                check_shape(self.name, table, self.samples, grid)
            read = self._without_gaps if table.labels is None else self._from_labels
            values = read(self.samples, grid.dims, positive)
        elif table.value is not None:
            values = np.array(table.value)
            if positive:
                checks.positive(self.name, table.value)
        else:
            given = table.model_dump(include=_GENERATED_KEYS["cracks"], exclude_none=True)
            values = (channels if table.preset == "channels" else cracks)(shape, **given)
        if table.scale is not None and positive:
            checks.positive(f"{self.name}.scale", table.scale)
        with np.errstate(all="ignore"):  # what goes wrong here is reported, with its place, by the medium
            values = (values if table.scale is None else table.scale * values) ** table.power
        if resample and values.shape not in ((), shape):
            counts = zip(shape, values.shape, strict=True)
            values = values[np.ix_(*((2 * np.arange(cells) + 1) * count // (2 * cells) for cells, count in counts))]
        if table.smooth and values.shape == shape:
            widths = np.minimum(table.smooth / np.array(grid.spacing), shape)
            values = ndimage.gaussian_filter(values, widths, mode="nearest")
        return draw_regions(self.name, np.asarray(values), table.regions, grid)

    def _from_labels(self, samples: FileField, dims: tuple[str, ...], positive: bool) -> Floats:
        """A label that is listed has its value, even if the file marks gaps with it."""
        image, labels = np.ma.getdata(samples.values), {}
        if samples.is_image and not samples.is_colour and any(key[0] == "#" for key in self.table.labels or ()):
            image = image * np.int32(0x010101)  # its colours are all greys
        for key, value in (self.table.labels or {}).items():
            number = int(key[1:], 16) if key[0] == "#" else int(key)
            labels[number] = checks.positive(f"{self.name}.labels.{key}", value) if positive else value
        values = look_up(image, labels)
        unlisted = np.isnan(values)
        if self.table.fill is None and unlisted.any():
            raise InputError(
                f"{self.name}.labels gives no value for {_listed(image[unlisted], samples)}; "
                "add them, or give them all one value with fill"
            )
        return self._filled(values, unlisted, positive)

    def _filled(self, values: Floats, gaps: Mask, positive: bool) -> Floats:
        if (fill := self.table.fill) is None:
            return values
        return np.where(gaps, checks.positive(f"{self.name}.fill", fill) if positive else fill, values)

    def _without_gaps(self, samples: FileField, dims: tuple[str, ...], positive: bool) -> Floats:
        values = np.ma.getdata(samples.values).astype(float)
        if samples.is_colour or (samples.is_image and self.table.scale is None and _are_labels(values)):
            raise InputError(
                f"{self.name} is an image of the labels {_listed(samples.values, samples)}; give each a value, as in "
                f"labels = {{ {_listed(samples.values.min(), samples)} = 1.0, ... }}"
                + ("" if samples.is_colour else ", or set scale = 1 if they are the values")
            )
        # Checked before scale and power, which could turn a no-data value of -999 into a plausible one.
        gaps = ~(np.abs(values) < _LARGEST_VALUE) | ((values <= 0) & positive) | np.ma.getmaskarray(samples.values)
        for mark in _likely_marks(values) if self.table.no_data is None else self.table.no_data:
            gaps |= np.isclose(values, mark, rtol=1e-6, atol=0)
        if self.table.fill is None and gaps.any():
            problem = "positive and finite" if positive else "finite"
            if np.ma.getmaskarray(samples.values)[gaps][0]:
                problem = "free of what the file marks as missing or invalid"
            elif np.isfinite(first := values[gaps][0]) and (first > 0 or not positive):
                problem = "free of no-data marks (no_data = [] says that it is)"
            raise InputError(
                f"{self.name} must be {problem}, but {checks.first_fault(values, gaps, dims)}. "
                "If they mark missing data, cut them off with window or replace them with fill"
                + ("; if they are labels, give each a value with labels" if _are_labels(values) else "")
            )
        return self._filled(values, gaps, positive)


def _are_labels(values: Floats) -> bool:
    return bool((values == np.round(values)).all() and values.max() <= 255 and np.unique(values).size <= _MOST_LABELS)


def _listed(labels: NDArray[Any], samples: FileField) -> str:
    return list_labels(labels, '"#{:06x}"'.format) if samples.is_colour else list_labels(labels)


def _likely_marks(values: Floats) -> list[float]:
    """The usual no-data values, where one stands well clear of all the others."""
    sizes = np.unique(np.abs(values[np.abs(values) < _LARGEST_VALUE]))
    clear = sizes.size > 1 and sizes[-1] in _USUAL_MARKS and sizes[-2] < 0.9 * sizes[-1]
    return [sizes[-1], -sizes[-1]] if clear else []


def open_field(name: str, table: FieldTable, folder: Path) -> FieldSource:
    if table.preset is not None and table.preset not in _PRESETS:
        raise InputError(f"{name}: {unknown_name('preset', table.preset, _PRESETS)}")
    own = _GENERATED_KEYS.get(table.preset or "", _SAMPLE_KEYS | (set() if table.file is None else _FILE_KEYS))
    idle = (_FILE_KEYS | _SAMPLE_KEYS | _GENERATED_KEYS["cracks"]) - own
    if given := sorted(idle & table.model_fields_set):
        raise InputError(f"{name}: {given[0]} has no meaning for {table.file or table.preset or 'a number'}")
    if table.file is None:
        return FieldSource(name, table, marmousi2() if table.preset == "marmousi2" else None)
    options = ReadOptions(**{option.name: getattr(table, option.name) for option in fields(ReadOptions)})
    try:
        return FieldSource(name, table, read_field_file(folder / Path(table.file).expanduser(), table.format, options))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
