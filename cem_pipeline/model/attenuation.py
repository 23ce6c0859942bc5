"""Attenuation as the user gives it, and its checks against a medium."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.elasticity import mean_moduli, stiffness_tensor
from cem_pipeline.model.grid import on_cells
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.shapes import keep_labels
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.units import metres
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError

_LOWEST_QUALITY = 5.0
_HIGHEST_POWER = 2.0
_LEAST_LOSS = 1e-12  # a power law's 1/Q, below which a cell is lossless
_MEGAHERTZ = 1e6
_NEPERS_PER_METRE = 100 * math.log(10) / 20  # in 1 dB/cm
_SPEEDS_IN_SI = (20.0, 2e4)  # a medium in metres and seconds has some wave between these


@dataclass(init=False, eq=False, repr=False)
class Attenuation:
    """Attenuation with a constant quality factor Q, or with a loss that grows as a power of the frequency.

    Give one of `quality`, `alpha` and `db_per_cm_mhz`. Each is one number, or one value per cell in the grid's shape.
    Their values are checked when the shots are solved.

    Parameters
    ----------
    quality : float, array_like or xarray.DataArray, optional
        Q, which has no unit, and is constant over the band that the shots send out. It must be 5 or more, and
        infinity is lossless.
    frequency : float
        The frequency at which the medium's velocity holds, in cycles per unit of time. With `quality`, the phase
        velocity there is 1 + 1/(4Q²) times that velocity. Higher frequencies run a little faster. It may be left out
        only with `db_per_cm_mhz`, and is then 1 MHz.
    quality_p : float, array_like or xarray.DataArray, optional
        In a solid, the Q of the P wave. `quality` is then that of the S wave, and otherwise that of both.
    alpha : float, array_like or xarray.DataArray, optional
        The loss of amplitude at `frequency`, in nepers per unit of length. 0 is lossless. In a solid it is that of
        both waves.
    power : float, optional
        The power of the frequency with which `alpha` or `db_per_cm_mhz` grows: above 0, and at most 2. By default, 1.
    db_per_cm_mhz : float, array_like or xarray.DataArray, optional
        The loss at 1 MHz in dB/cm, whatever `frequency` is. The medium must be in metres and seconds.

    Raises
    ------
    InputError
        If the arguments do not describe exactly one law, a field does not hold real numbers, `frequency` is not
        positive, or `power` is out of range.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> cem.Attenuation(quality=50.0, frequency=10.0)
    <Attenuation: Q 50, about frequency 10>
    >>> cem.Attenuation(db_per_cm_mhz=0.5, power=1.1)
    <Attenuation: 0.5 dB/cm at 1 MHz with power 1.1, about frequency 1e+06>
    """

    quality: Floats | xr.DataArray | None  # of the S wave, if the P wave has its own
    frequency: float
    quality_p: Floats | xr.DataArray | None
    alpha: Floats | xr.DataArray | None
    power: float | None  # None for a constant Q
    db_per_cm_mhz: Floats | xr.DataArray | None

    def __init__(
        self,
        quality: ArrayLike | None = None,
        frequency: float | None = None,
        *,
        quality_p: ArrayLike | None = None,
        alpha: ArrayLike | None = None,
        power: float | None = None,
        db_per_cm_mhz: ArrayLike | None = None,
    ) -> None:
        if sum(field is not None for field in (quality, alpha, db_per_cm_mhz)) != 1:
            raise InputError("an attenuation needs exactly one of quality, alpha and db_per_cm_mhz")
        if quality is not None and power is not None:
            raise InputError("power belongs to alpha or db_per_cm_mhz; a quality is the same at all frequencies")
        if quality is None and quality_p is not None:
            raise InputError("quality_p belongs with quality; a power law gives both waves the same loss")
        if frequency is None and db_per_cm_mhz is None:
            raise InputError("an attenuation needs the frequency at which the medium's velocity holds")
        self.quality = _kept("quality", quality)
        self.frequency = _MEGAHERTZ if frequency is None else checks.positive("the attenuation's frequency", frequency)
        self.quality_p = _kept("quality_p", quality_p)
        self.alpha = _kept("alpha", alpha)
        self.power = _checked_power(power) if quality is None else None
        self.db_per_cm_mhz = _kept("db_per_cm_mhz", db_per_cm_mhz)

    def __repr__(self) -> str:
        if self.quality is not None:
            law = f"Q {_span(self.quality)}"
        elif self.alpha is not None:
            law = f"alpha {_span(self.alpha)} with power {self.power:g}"
        else:
            law = f"{_span(self.db_per_cm_mhz)} dB/cm at 1 MHz with power {self.power:g}"
        return f"<Attenuation: {law}, about frequency {self.frequency:g}>"


def _kept(name: str, values: ArrayLike | None) -> Floats | xr.DataArray | None:
    return None if values is None else keep_labels(name, values)


def _span(values: Floats | xr.DataArray | None) -> str:
    assert values is not None
    return " to ".join(f"{value:.3g}" for value in sorted({float(values.min()), float(values.max())}))


def _checked_power(given: float | None) -> float:
    power = 1.0 if given is None else checks.finite("the attenuation's power", given)
    if not 0 < power <= _HIGHEST_POWER:
        raise InputError(f"the attenuation's power must be above 0 and at most {_HIGHEST_POWER:g}, not {power:g}")
    return power


def inverse_qualities(attenuation: Attenuation, medium: Medium) -> Floats:
    """1/Q at the reference frequency: one number, or on the cells, with a first axis if the S and P wave differ."""
    if attenuation.quality is not None:
        return _collapsed(1 / _qualities(attenuation.quality, attenuation.quality_p, medium))
    alpha = power_law_fields(attenuation, medium)["alpha"]
    inverse = alpha * _speeds(medium) / (np.pi * attenuation.frequency)
    inverse = np.where(inverse < _LEAST_LOSS, 0.0, inverse)
    if isinstance(medium, Solid):
        is_solid = medium.fields["density"] > 0
        inverse = np.where(is_solid, inverse, inverse.max(axis=(-2, -1), keepdims=True))
    return _collapsed(inverse)


def power_law_fields(attenuation: Attenuation, medium: Medium) -> dict[str, Floats]:
    """alpha, and db_per_cm_mhz if that was given. Each is one number, or on the cells."""
    if attenuation.alpha is not None:
        return {"alpha": _checked_loss("alpha", attenuation.alpha, medium)}
    assert attenuation.db_per_cm_mhz is not None
    assert attenuation.power is not None
    _require_si(attenuation.db_per_cm_mhz, medium)
    decibels = _checked_loss("db_per_cm_mhz", attenuation.db_per_cm_mhz, medium)
    alpha = decibels * _NEPERS_PER_METRE * (attenuation.frequency / _MEGAHERTZ) ** attenuation.power
    return {"alpha": np.asarray(alpha), "db_per_cm_mhz": decibels}


def _collapsed(values: Floats) -> Floats:
    return values if np.ptp(values) else np.array(values.flat[0])


def _speeds(medium: Medium) -> Floats:
    """With a first axis for a solid's S and P wave, whose moduli are averaged over all directions. Voids have 0."""
    if not isinstance(medium, Solid):
        return medium.speed
    if medium.waves == "sh":
        return medium.fields["vs"]
    density = medium.fields["density"]
    bulk, shear = mean_moduli(stiffness_tensor(medium.fields, medium.grid.dims))
    return np.asarray(np.sqrt(np.stack([shear, bulk + shear]) / np.where(density, density, 1.0)))


def _require_si(decibels: Floats | xr.DataArray, medium: Medium) -> None:
    need = "db_per_cm_mhz needs a medium in metres and seconds"
    advice = "Convert the medium, or give alpha in nepers per unit of length, of which each is 8.686 dB"
    if medium._other_unit:
        raise InputError(f"{need}, but its file is in {medium._other_unit}, and so [grid] is not in metres. {advice}")
    if isinstance(decibels, xr.DataArray):
        for axis in decibels.dims:
            unit = str(decibels[axis].attrs.get("units", ""))
            if metres(unit) != 1:
                raise InputError(f"{need}, but its coordinates along {axis} are in {unit}. {advice}")
    speeds = _speeds(medium)
    slowest = speeds[speeds > 0].min()
    if speeds.max() < _SPEEDS_IN_SI[0] or slowest > _SPEEDS_IN_SI[1]:
        raise InputError(f"{need}, but a speed of {_span(speeds[speeds > 0])} is hardly in m/s. {advice}")


def _checked_loss(name: str, given: Floats | xr.DataArray, medium: Medium) -> Floats:
    """The values in voids do not count."""
    loss = on_cells(name, given, medium.grid)
    if isinstance(medium, Solid):
        loss = np.where(medium.fields["density"] > 0, loss, 0.0)
    if (loss < 0).any():
        fault = checks.first_fault(loss, loss < 0, medium.grid.dims)
        raise InputError(f"{name} must not be negative, or waves would gain energy, but {fault}")
    return _collapsed(loss)


def _qualities(quality: Floats | xr.DataArray, quality_p: Floats | xr.DataArray | None, medium: Medium) -> Floats:
    """Q on the cells, with a first axis for the S and the P wave if they differ."""
    if quality_p is None:
        return _checked_quality("quality", quality, medium)
    if not isinstance(medium, Solid):
        raise InputError("quality_p and quality_s belong to a solid; a fluid has one quality")
    of_shear = _checked_quality("quality_s", quality, medium)
    if medium.waves == "sh":
        return of_shear
    of_pressure = _checked_quality("quality_p", quality_p, medium)
    bulk, shear = mean_moduli(stiffness_tensor(medium.fields, medium.grid.dims))
    faulty = shear / of_shear > (bulk + shear) / of_pressure * (1 + 1e-9)
    if faulty.any():
        fault = checks.first_fault(of_pressure, faulty, medium.grid.dims)
        raise InputError(f"quality_p may be at most (vp/vs)² times quality_s, or waves would gain energy, but {fault}")
    return np.stack([of_shear, of_pressure])


def _checked_quality(name: str, given: Floats | xr.DataArray, medium: Medium) -> Floats:
    """The values in voids do not count."""
    largest = np.finfo(float).max  # stands for infinity, which no other field may hold
    quality = on_cells(name, np.minimum(given, largest), medium.grid)
    quality = np.where(quality == largest, np.inf, quality)
    if isinstance(medium, Solid):
        is_solid = medium.fields["density"] > 0
        quality = np.where(is_solid, quality, quality[is_solid].max())
    faulty = quality < _LOWEST_QUALITY
    if faulty.any():
        fault = checks.first_fault(quality, faulty, medium.grid.dims)
        raise InputError(f"{name} is Q, and not 1/Q, and must be {_LOWEST_QUALITY:g} or more, but {fault}")
    return quality
