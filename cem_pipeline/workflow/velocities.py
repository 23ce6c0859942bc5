"""Whether a velocity suits its grid. One in another unit would give plausible waves at the wrong speed."""

import warnings
from typing import NamedTuple

import numpy as np

from cem_pipeline.model.grid import DEPTH_AXES, Grid
from cem_pipeline.model.units import is_stated, size_in
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import AccuracyWarning, InputError
from cem_pipeline.workflow.fields import FieldSource

_LONGEST_IN_KM = 50.0
_FASTEST_IN_KM_S = 20.0
_SLOWEST, _PEAKS = 200.0, (1000.0, 10000.0)  # of ordinary media, in m/s


class _Reading(NamedTuple):
    """Values that (scale · value)^power turns into m/s."""

    name: str
    scale: float
    power: float

    def __str__(self) -> str:
        return f"scale = {self.scale:.6g}" + (f" and power = {self.power:g}" if self.power != 1 else "")


_KINDS = {1.0: "m/s", -1.0: "s/m", -0.5: "(s/m)**2", 0.5: "(m/s)**2"}  # by the power that makes each a velocity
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


def check_velocity(source: FieldSource, speed: Floats, grid: Grid, in_metres: bool, end: float | None) -> None:
    """`speed` has been through scale and power. `in_metres` says that the grid is known to be."""
    table, size = source.table, max(grid.extent)
    if table.scale == 1 or not (np.isfinite(speed).all() and speed.min() > 0):  # which the medium reports
        return
    low, peak = float(speed.min()), float(speed.max())
    is_large = size >= _LONGEST_IN_KM
    # km/s go with metres too, where times are in ms.
    crosses = end is not None and peak * end >= size / 4
    unit = source.samples.unit if source.samples and table.labels is None else ""
    if table.scale is None and is_stated(unit):
        _check_stated(unit, table.power, allows_km=not in_metres and (not is_large or (crosses and table.power != 1)))
        if size_in(unit, _KINDS[table.power]) == 1 and is_large:
            return

    is_as_stored = table.scale is None and table.power == 1
    doubt, is_refused = "", False
    if peak < _FASTEST_IN_KM_S and is_large and (is_as_stored or not crosses):
        doubt = f"peaks at {peak:g}, as if in km/s, but a grid of extent {size:g} suggests metres"
        is_refused = is_as_stored or (table.scale is None and end is not None)
    elif source.samples is None or table.labels is not None:
        return
    elif end is not None and peak * end < min(grid.spacing) / 2 and peak < _SLOWEST:
        doubt = f"peaks at {peak:g}, so no wave crosses a cell by the end of the run"
    elif end is not None and low > 1000 * _FASTEST_IN_KM_S and low * end > 100 * size:
        doubt = f"is at least {low:g}, so waves cross the grid {low * end / size:,.0f} times"
    elif is_large and peak < _PEAKS[0] and not (peak < _FASTEST_IN_KM_S and crosses) and _falls_with_depth(speed, grid):
        doubt = f"peaks at {peak:g} and falls with depth, as a slowness does"
    if not doubt:
        return
    stored = np.array([low, peak]) ** (1 / table.power) / (table.scale or 1.0) if table.power else np.ones(2)
    message = f"velocity {doubt}. {_advice(stored, table.power)}; scale = 1 says that the units do agree"
    if is_refused:
        raise InputError(message)
    warnings.warn(message, AccuracyWarning, stacklevel=2)


def _check_stated(unit: str, power: float, allows_km: bool) -> None:
    for needed, base in _KINDS.items():
        if (size := size_in(unit, base)) is None:
            continue
        in_m_s = size**needed
        if power == needed and (size == 1 or (allows_km and np.isclose(in_m_s, 1000))):
            return
        raise InputError(
            f"the velocity's file is in {unit}; set {_Reading(unit, size, needed)} to turn that into m/s, "
            "or scale = 1 if the grid is in the same unit"
        )
    raise InputError(
        f"the velocity's file is in {unit!r}, which is no known unit of velocity or slowness; "
        "set scale to turn it into the grid's unit, or scale = 1 if it is the same"
    )


def _falls_with_depth(speed: Floats, grid: Grid) -> bool:
    for axis in (i for i, name in enumerate(grid.dims) if name in DEPTH_AXES and speed.ndim):
        return bool(np.median(speed.take(0, axis)) > 1.3 * np.median(speed.take(-1, axis)))
    return False


def _advice(stored: Floats, power: float) -> str:
    """The readings of the stored values that give an ordinary medium."""
    found = []
    for reading in _READINGS:
        with np.errstate(all="ignore"):
            low, peak = np.sort((reading.scale * stored) ** reading.power)
        if power in (1, reading.power) and low >= _SLOWEST and _PEAKS[0] <= peak <= _PEAKS[1]:
            found.append(f"{reading.name}, set {reading} for {low:.4g} to {peak:.4g} m/s")
    return "If the values are " + "; if ".join(
        found or [f"km/s, set {_Reading('', 1000 ** (1 / (power or 1)), power)}"]
    )
