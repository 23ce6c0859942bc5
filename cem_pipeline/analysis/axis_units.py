"""The units in which a picture labels lengths, times and frequencies.

Numbers carry no units, so they are taken for metres and seconds only if the wave speeds are those of matter in m/s.
Only the labels change: the data on the axes stay in the grid's own units.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter

from cem_pipeline.model.medium import Medium
from cem_pipeline.model.solid import Solid
from cem_pipeline.results.layout import result_axes
from cem_pipeline.support.arrays import Floats

_SPEEDS_OF_MATTER = 200.0, 2e4  # in m/s
_SLOW_SHARE = 0.1  # of the cells, so that fast channels do not make a dimensionless medium look like matter
# Each unit serves values below its limit. Longer lengths may as well be in feet, and keep their plain numbers.
_LENGTHS = (1e-3, "µm", 1e-6), (3.0, "mm", 1e-3)
_TIMES = (1e-6, "ns", 1e-9), (2e-3, "µs", 1e-6), (0.1, "ms", 1e-3), (np.inf, "s", 1.0)
_FREQUENCIES = (1e3, "Hz", 1.0), (1e6, "kHz", 1e3), (1e9, "MHz", 1e6), (np.inf, "GHz", 1e9)


class Unit(NamedTuple):
    symbol: str = ""
    size: float = 1.0

    def text(self, value: float) -> str:
        return f"{value / self.size:g} {self.symbol}".rstrip()

    def label(self, axis: Axis, name: str) -> None:
        axis.set_label_text(f"{name} ({self.symbol})" if self.symbol else name)
        if self.size != 1:
            axis.set_major_formatter(FuncFormatter(self._tick))

    def _tick(self, value: float, _: int) -> str:
        return f"{round(value / self.size, 9) + 0.0:g}".replace("-", "\N{MINUS SIGN}")


class Units(NamedTuple):
    length: Unit = Unit()
    is_in_seconds: bool = False

    def time(self, latest: float) -> Unit:
        return _fitting(latest, _TIMES) if self.is_in_seconds and latest else Unit()

    def frequency(self, highest: float) -> Unit:
        return _fitting(highest, _FREQUENCIES) if self.is_in_seconds else Unit()

    def moment(self, time: float) -> str:
        return f"t = {self.time(time).text(time)}"


def units_of_medium(medium: Medium) -> Units:
    if isinstance(medium, Solid):
        fields = {name: (medium.grid.dims, values) for name, values in medium.fields.items()}
        speeds = _speeds(xr.Dataset(fields))
    else:
        lattice = medium._coefficients.lattice
        speeds = np.sqrt(lattice.kappa / lattice.rho)
    return _units(speeds, max(medium.grid.extent), medium._length_unit)


def units_of_result(result: xr.Dataset) -> Units:
    axes = [result[axis] for axis in result_axes(result) if axis in result.dims]
    extents = [float(np.ptp(axis.values)) for axis in axes]
    return _units(_speeds(result), max(extents, default=np.inf), result.attrs.get("length_unit"))


def _units(speeds: Floats, extent: float, stated_length: str | None) -> Units:
    speeds = speeds[speeds > 0]
    slowest, fastest = _SPEEDS_OF_MATTER
    is_matter = bool(speeds.size and slowest <= np.quantile(speeds, _SLOW_SHARE) <= fastest)
    length = _fitting(extent, _LENGTHS) if is_matter or stated_length == "m" else Unit()
    is_stated = stated_length == "m" and not length.symbol
    return Units(Unit("m") if is_stated else length, is_matter)


def _speeds(fields: xr.Dataset) -> Floats:
    """Those in one plane, since a large medium is slow to read."""

    def plane(name: str) -> Floats:
        values = fields[name]
        return np.asarray(values[tuple(size // 2 for size in values.shape[:-2])].compute(scheduler="synchronous"))

    for name in ("vp", "vs"):
        if name in fields:
            return plane(name)
    for stiffness, inertia in (("kappa", "rho"), ("c11", "density")):
        if stiffness in fields and inertia in fields:
            return np.sqrt(plane(stiffness) / np.where(plane(inertia) > 0, plane(inertia), np.inf))
    return np.empty(0)


def _fitting(value: float, units: tuple[tuple[float, str, float], ...]) -> Unit:
    return next((Unit(symbol, size) for limit, symbol, size in units if value < limit), Unit())
