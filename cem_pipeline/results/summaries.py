"""Maps and steady waves: the variables of a result that have no time."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from cem_pipeline.model.survey import MAPS
from cem_pipeline.support.arrays import Complexes

_MAP_NAMES = tuple(f"{field}_{kind}" for field in ("pressure", "velocity") for kind in MAPS)
_STEADY_PREFIXES = ("pressure", "velocity_", "traces")
_STEADY_SUFFIXES = ("_amplitude", "_phase")


def is_map(name: Hashable) -> bool:
    return name in _MAP_NAMES


def is_steady(name: Hashable) -> bool:
    return str(name).startswith(_STEADY_PREFIXES) and str(name).endswith(_STEADY_SUFFIXES)


def is_summary(name: Hashable) -> bool:
    return is_map(name) or is_steady(name)


def summary_fields(result: xr.Dataset) -> list[str]:
    """The names of the maps, and then of the amplitudes and phases in the field."""
    names = sorted(map(str, result.data_vars))
    return [*filter(is_map, names), *(name for name in names if is_steady(name) and not name.startswith("traces"))]


def steady_groups(result: xr.Dataset, is_solid: bool) -> dict[str, list[str]]:
    """The steady quantities whose errors are judged together, by the name of that error.

    Those are the components of a solid's motion, since symmetry may silence one.
    """
    groups: dict[str, list[str]] = {}
    for name in sorted(map(str, filter(is_steady, result.data_vars))):
        quantity = name.removesuffix("_amplitude")
        if f"{quantity}_phase" in result:
            is_component = is_solid and quantity not in ("pressure", "traces")
            whole = quantity.rpartition("_")[0] if is_component else quantity
            groups.setdefault(f"{whole}_steady", []).append(quantity)
    return groups


def phasors(result: xr.Dataset, quantities: list[str]) -> Complexes:
    """The complex amplitudes, with the quantities along a new first axis."""
    parts = result[[name + suffix for name in quantities for suffix in _STEADY_SUFFIXES]]
    parts = parts.compute(scheduler="synchronous")
    return np.array(
        [parts[f"{name}_amplitude"].values * np.exp(1j * parts[f"{name}_phase"].values) for name in quantities]
    )
