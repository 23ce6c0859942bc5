"""From a field's table to an array on the grid."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.datasets import marmousi2
from cem_pipeline.inputs.field_files import read_field_file
from cem_pipeline.inputs.readers.common import FileField, ReadOptions
from cem_pipeline.model import checks
from cem_pipeline.model.presets import channels, cracks
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.errors import InputError, unknown_name
from cem_pipeline.workflow.schema import FieldTable

_PRESETS = ("channels", "cracks", "marmousi2")
_FILE_KEYS = {"format", *(option.name for option in fields(ReadOptions))}
_SAMPLE_KEYS = {"dims", "window", "flip", "no_data", "fill"}
_GENERATED_KEYS = {"channels": {"contrast", "seed"}, "cracks": {"contrast", "seed", "count"}}
_USUAL_MARKS = (999.25, 9999, 32767, 32768, 65535, 99999, 999999)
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
        samples = _transposed(self.name, self.samples, self.table.dims, dims)
        window = [slice(0, count) for count in samples.values.shape]
        for axis, (start, stop) in self.table.window.items():
            i = dims.index(checks.one_of(f"axis of {self.name}.window", axis, dims))
            if not 0 <= start < stop <= window[i].stop:
                raise InputError(
                    f"{self.name}.window: {axis} = [{start}, {stop}] is not within its {window[i].stop} samples"
                )
            window[i] = slice(start, stop)
        flipped = [dims.index(checks.one_of(f"axis of {self.name}.flip", axis, dims)) for axis in self.table.flip or ()]
        if samples.descending and self.table.flip is None:
            raise InputError(
                f"{self.name}: the file's coordinates along {dims[samples.descending[0]]} descend; set "
                f"flip = {[dims[i] for i in samples.descending]} to make them ascend, or flip = [] to keep their order"
            )
        origin = {
            i: corner
            + samples.spacing[i] * (samples.values.shape[i] - window[i].stop if i in flipped else window[i].start)
            for i, corner in samples.origin.items()
            if (i in flipped) == (i in samples.descending)
        }
        return replace(
            self, samples=replace(samples, values=np.flip(samples.values[*window], tuple(flipped)), origin=origin)
        )

    def values(self, dims: tuple[str, ...], shape: Index, *, resample: bool, positive: bool) -> Floats:
        """Call on an arranged field. With `resample`, samples of another shape are taken to `shape`."""
        table = self.table
        values: Floats
        if self.samples is not None:
            values = self._without_gaps(self.samples.values.astype(float), dims, positive)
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
        if not resample or values.shape in ((), shape):
            return values
        if sorted(values.shape) == sorted(shape) and table.dims is None:
            raise InputError(
                f"{self.name} has shape {values.shape}, which is the grid's {shape} in another order; "
                "name the file's axes with dims"
            )
        nearest = [
            (2 * np.arange(cells) + 1) * count // (2 * cells) for cells, count in zip(shape, values.shape, strict=True)
        ]
        return np.asarray(values[np.ix_(*nearest)])

    def _without_gaps(self, values: Floats, dims: tuple[str, ...], positive: bool) -> Floats:
        # Checked before scale and power, which could turn a no-data value of -999 into a plausible one.
        gaps = ~(np.abs(values) < _LARGEST_VALUE) | ((values <= 0) & positive)
        for mark in _likely_marks(values) if self.table.no_data is None else self.table.no_data:
            gaps |= np.isclose(values, mark, rtol=1e-6, atol=0)
        if self.table.fill is not None:
            fill = checks.positive(f"{self.name}.fill", self.table.fill) if positive else self.table.fill
            return np.where(gaps, fill, values)
        if gaps.any():
            problem = "positive and finite" if positive else "finite"
            if np.isfinite(first := values[gaps][0]) and (first > 0 or not positive):
                problem = "free of no-data marks (no_data = [] says that it is)"
            raise InputError(
                f"{self.name} must be {problem}, but {checks.first_fault(values, gaps, dims)}. "
                "If they mark missing data, cut them off with window or replace them with fill"
            )
        return values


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
    return FileField(
        values.reshape(values.shape[: len(dims)]),
        dims,
        spacing={new: samples.spacing[old] for new, old in enumerate(order) if old in samples.spacing},
        origin={new: samples.origin[old] for new, old in enumerate(order) if old in samples.origin},
        unit=samples.unit,
        descending=tuple(new for new, old in enumerate(order) if old in samples.descending),
    )
