"""Which traces of a SEG-Y or SU file hold a recorded quantity."""

import numpy as np

from cem_pipeline.inputs.trace_headers import AUXILIARY, CROSS_LINE, DEAD, IN_LINE, PRESSURE, UNSPECIFIED, VERTICAL
from cem_pipeline.model.grid import survey_axes
from cem_pipeline.support.arrays import Ints, Mask

_UNIT_CODES = {"pressure": 1, "displacement": 5, "velocity": 6}


def kinds_of(quantity: str, dims: tuple[str, ...]) -> tuple[int, ...]:
    """Return the codes of the traces of a quantity such as "velocity_z". SH waves move across the line."""
    if quantity == "pressure":
        return PRESSURE
    x_axis, _, depth_axis = survey_axes(dims)
    return {x_axis: IN_LINE, depth_axis: VERTICAL}.get(quantity.partition("_")[2], CROSS_LINE)


def is_recording(kinds: Ints) -> Mask:
    return ~np.isin(kinds, (*DEAD, *AUXILIARY))


def holding(quantity: str, dims: tuple[str, ...], kinds: Ints, units: Ints) -> Mask:
    """Return the traces whose headers allow the quantity.

    Unspecified traces beside the components of a geophone are its hydrophone's, so they never pass for a component.
    """
    suits_unit = np.isin(units, (0, _UNIT_CODES.get(quantity.partition("_")[0], 0)))
    is_unspecified = np.isin(kinds, UNSPECIFIED)
    may_be_unspecified = quantity == "pressure" or is_unspecified[is_recording(kinds)].all()
    return np.asarray(suits_unit & (np.isin(kinds, kinds_of(quantity, dims)) | (is_unspecified & may_be_unspecified)))


def is_of_one_kind(kinds: Ints) -> bool:
    return len(np.unique(kinds[is_recording(kinds)])) <= 1
