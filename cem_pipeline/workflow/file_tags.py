"""Settling what a file says of itself against the keys of its field."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.common import COLOUR_LABELS, SINGLE_LABELS, Calibration, FileField
from cem_pipeline.support.errors import AccuracyWarning
from cem_pipeline.workflow.field_schema import FieldTable, range_of
from cem_pipeline.workflow.label_keys import absent_keys, label_table

_SAME_SCALE = 1e-6


def settled(name: str, table: FieldTable, samples: FileField) -> FileField:
    """Return the samples with their file's calibration applied, and warn of what the table leaves in doubt."""
    given = _given(table)
    for caution in samples.cautions:
        is_called_for = not caution.only_with or given & set(caution.only_with)
        if is_called_for and not given & set(caution.unless):
            _warn(name, table, caution.message)
    if samples.calibration is None:
        return samples
    return _calibrated(name, table, replace(samples, calibration=None), samples.calibration)


def with_direction(table: FieldTable, samples: FileField) -> FieldTable:
    """A file that only warns of its direction keeps it, as if the table had `flip = []`."""
    only_warns = any("flip" in caution.unless for caution in samples.cautions)
    return table.model_copy(update={"flip": []}) if only_warns and table.flip is None else table


def _given(table: FieldTable) -> set[str]:
    given = set(table.model_fields_set)
    if table.labels is not None and not any(map(range_of, table.labels)):
        given.add(SINGLE_LABELS)
        if all(key.startswith("#") for key in table.labels):
            given.add(COLOUR_LABELS)
    return given


def _calibrated(name: str, table: FieldTable, stored: FileField, calibration: Calibration) -> FileField:
    """Apply the calibration, unless the table was plainly written for the stored numbers."""

    def calibrate(part: NDArray[Any]) -> NDArray[Any]:
        if table.no_data:  # which may name stored numbers too
            part = np.ma.masked_array(part, np.isin(np.ma.getdata(part), table.no_data))
        return calibration(part)

    values = replace(stored, values=stored.volume.map(calibrate), shades=None)
    offset, slope, *higher = calibration.coefficients
    stated = f"has {calibration.name} ({_formula(calibration)})"
    if table.labels is not None and SINGLE_LABELS in _given(table):
        if _count_absent(name, table.labels, values) < _count_absent(name, table.labels, stored):
            return values
        _warn(name, table, f"{stated}, which is not applied, since the labels are those of the stored numbers")
        return stored
    if table.labels is None and table.scale not in (None, 1) and slope != 1:
        if not offset and not any(higher) and math.isclose(table.scale or 0, slope, rel_tol=_SAME_SCALE):
            _warn(name, table, f"{stated}, and scale repeats it, so it is applied once; leave out scale")
            return replace(stored, unit="")
        _warn(name, table, f"{stated}, and scale is applied on top of that; correct scale if it stood in for it")
    return values


def _count_absent(name: str, labels: dict[str, float], samples: FileField) -> int:
    return len(absent_keys(labels, label_table(name, labels, samples), samples.volume.parts()))


def _formula(calibration: Calibration) -> str:
    powers = ("", " n", " n²", " n³", " n⁴")
    terms = [f"{factor:.7g}{power}" for factor, power in zip(calibration.coefficients, powers, strict=False) if factor]
    return f"{' + '.join(terms) or 0} for a stored number n"


def _warn(name: str, table: FieldTable, message: str) -> None:
    warnings.warn(f"{name}: {table.file} {message}", AccuracyWarning, stacklevel=4)
