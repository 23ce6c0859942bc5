"""Checks that a velocity suits its grid. A velocity in another unit would give plausible waves at the wrong speed."""

import warnings
from typing import NamedTuple

import numpy as np

from cem_pipeline.model.grid import DEPTH_AXES, Grid
from cem_pipeline.model.units import is_stated, size_in
from cem_pipeline.model.volume import Volume
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.workflow.fields import FieldSource

_LONGEST_IN_KM = 50.0  # a grid of this extent or more is probably in metres
_FASTEST_IN_KM_S = 20.0  # no ordinary medium is faster
# In an ordinary medium, the lowest velocity and the peak velocity lie within these limits, in m/s.
_SLOWEST = 200.0
_LOWEST_PEAK = 1000.0
_HIGHEST_PEAK = 10000.0
_MOST_CROSSINGS = 100  # a run in which waves cross the grid more often is suspect
_FALL_WITH_DEPTH = 1.3  # the ratio of top to bottom that suggests a slowness, since velocity usually rises with depth


class _Reading(NamedTuple):
    """A way to read stored values, in which (scale · value)^power is a velocity in m/s."""

    name: str
    scale: float
    power: float

    def __str__(self) -> str:
        if self.power == 1:
            return f"scale = {self.scale:.6g}"
        return f"scale = {self.scale:.6g} and power = {self.power:g}"


# The SI unit of each kind of value, by the power that makes it a velocity.
_SI_UNITS = {1.0: "m/s", -1.0: "s/m", -0.5: "(s/m)**2", 0.5: "(m/s)**2"}
_READINGS = (
    _Reading("km/s", 1000, 1),
    _Reading("a slowness in s/m", 1, -1),
    _Reading("a slowness in s/km", 1e-3, -1),
    _Reading("a slowness in µs/m", 1e-6, -1),
    _Reading("a slowness in µs/ft", 1e-6 / 0.3048, -1),
    _Reading("a squared slowness in s²/m²", 1, -0.5),
    _Reading("a squared slowness in s²/km²", 1e-6, -0.5),
    _Reading("a squared velocity in m²/s²", 1, 0.5),
    _Reading("a squared velocity in km²/s²", 1e6, 0.5),
    _Reading("cm/s", 0.01, 1),
    _Reading("mm/s", 0.001, 1),
    _Reading("m/s", 1, 1),
)


def check_velocity(source: FieldSource, speed: Volume, grid: Grid, in_metres: bool, end: float | None) -> None:
    """Refuse, or warn of, a velocity that seems to be in the wrong unit.

    `speed` has been through scale and power. `in_metres` says that the grid is known to be in metres, and `end` is the
    end time of the run, if there is one.
    """
    table = source.table
    is_valid = np.isfinite(speed.extremes).all() and speed.extremes[0] > 0  # the medium reports invalid values itself
    if table.scale == 1 or not is_valid:
        return
    peak = float(speed.extremes[1])
    size = max(grid.extent)
    is_large = size >= _LONGEST_IN_KM
    # km/s go with metres too if times are in ms, and then waves cross a good part of the grid.
    crosses = end is not None and peak * end >= size / 4
    is_sampled = source.samples is not None and table.labels is None
    unit = source.samples.unit if source.samples and is_sampled else ""
    if table.scale is None and is_stated(unit):
        allows_km = not in_metres and (not is_large or (crosses and table.power != 1))
        _check_stated_unit(source.name, unit, table.power, allows_km)
        if size_in(unit, _SI_UNITS[table.power]) == 1 and is_large:
            return

    is_as_stored = table.scale is None and table.power == 1
    if peak < _FASTEST_IN_KM_S and is_large and not crosses:
        symptom = f"peaks at {peak:g}, as if in km/s, but a grid of extent {size:g} suggests metres"
        is_refused = is_as_stored or (table.scale is None and end is not None)
    else:
        symptom = _other_symptom(speed, grid, end, crosses) if is_sampled else ""
        is_refused = False
    if not symptom:
        return
    advice = _advice(_stored_range(speed.extremes, table.scale, table.power), table.power)
    message = f"{source.name} {symptom}. {advice}; scale = 1 says that the units do agree"
    if is_refused:
        raise InputError(message)
    warnings.warn(message, AccuracyWarning, stacklevel=2)


def _other_symptom(speed: Volume, grid: Grid, end: float | None, crosses: bool) -> str:
    """Describe a sign of a wrong unit other than km/s, or return "" if there is none."""
    low, peak = speed.extremes.tolist()
    size = max(grid.extent)
    if end is not None:
        if peak * end < min(grid.spacing) / 2 and peak < _SLOWEST:
            return f"peaks at {peak:g}, so no wave crosses a cell by the end of the run"
        if low > 1000 * _FASTEST_IN_KM_S and low * end > _MOST_CROSSINGS * size:
            return f"is at least {low:g}, so waves cross the grid {low * end / size:,.0f} times"
    may_be_km_s = peak < _FASTEST_IN_KM_S and crosses
    if size >= _LONGEST_IN_KM and peak < _LOWEST_PEAK and not may_be_km_s and _falls_with_depth(speed, grid):
        return f"peaks at {peak:g} and falls with depth, as a slowness does"
    return ""


def _check_stated_unit(name: str, unit: str, power: float, allows_km: bool) -> None:
    """Refuse a unit that `power` alone does not turn into m/s, or into km/s if that is allowed."""
    for needed_power, si_unit in _SI_UNITS.items():
        size = size_in(unit, si_unit)
        if size is None:
            continue
        is_km_s = np.isclose(size**needed_power, 1000)
        if power == needed_power and (size == 1 or (allows_km and is_km_s)):
            return
        raise InputError(
            f"the {name}'s file is in {unit}; set {_Reading(unit, size, needed_power)} to turn that into m/s, "
            "or scale = 1 if the grid is in the same unit"
        )
    raise InputError(
        f"the {name}'s file is in {unit!r}, which is no known unit of velocity or slowness; "
        "set scale to turn it into the grid's unit, or scale = 1 if it is the same"
    )


def _falls_with_depth(speed: Volume, grid: Grid) -> bool:
    depth_axes = [i for i, name in enumerate(grid.dims) if name in DEPTH_AXES]
    if not depth_axes or not speed.ndim:
        return False
    top = np.median(speed.plane(depth_axes[0], 0))
    bottom = np.median(speed.plane(depth_axes[0], 1))
    return bool(top > _FALL_WITH_DEPTH * bottom)


def _stored_range(extremes: Floats, scale: float | None, power: float) -> Floats:
    """Return the extremes of the values as they were before scale and power."""
    if not power:
        return np.ones(2)
    return extremes ** (1 / power) / (scale or 1.0)


def _advice(stored: Floats, power: float) -> str:
    """Suggest the readings of the stored values that give an ordinary medium, or else km/s."""
    suggestions = []
    for reading in _READINGS:
        with np.errstate(all="ignore"):
            low, peak = np.sort((reading.scale * stored) ** reading.power)
        if power in (1, reading.power) and low >= _SLOWEST and _LOWEST_PEAK <= peak <= _HIGHEST_PEAK:
            suggestions.append(f"{reading.name}, set {reading} for {low:.4g} to {peak:.4g} m/s")
    if not suggestions:
        scale = 1000 ** (1 / (power or 1))
        suggestions.append(f"km/s, set {_Reading('km/s', scale, power)}")
    return "If the values are " + "; if ".join(suggestions)
