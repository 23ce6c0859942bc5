"""Attenuation with a Q that is constant over a band.

It changes only the compressibility, which in the Laplace variable s becomes ρ (1 + q(s)/Q). For Kjartansson's constant
Q that is ρ cos²(πγ/2) (s/ω₀)^(−2γ), with γ = arctan(1/Q)/π. A few relaxations fit q over the band:

    q(s) = −c + Σ yₗ ωₗ/(s + ωₗ).
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.grid import Grid, on_cells
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.shapes import Field, keep_labels
from cem_pipeline.model.shot import Shot, initial_pressure
from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.support.arrays import Complexes, Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.fingerprint import fingerprint, fingerprinted

_LOWEST_QUALITY = 5.0
# The fitted band runs from the wavelets' lowest peak over the first factor to their top frequency times the second.
_BELOW_PEAK = 8.0
_ABOVE_TOP = 1.2
_DEFAULT_TOP = 8  # without a wavelet, the top frequency as a multiple of the attenuation's own
_FITTED_FREQUENCIES = 100
_POLES_APART = 4.0  # the largest ratio of neighbouring relaxation rates
_LEAST_UNRELAXED = 0.2  # as a share of ρ. Below it, the highest frequencies run far too fast


@dataclass(init=False, eq=False, repr=False)
class Attenuation:
    """Attenuation with a quality factor Q that is constant over the wavelets' band.

    Parameters
    ----------
    quality : float, array_like or xarray.DataArray
        Q, which has no unit: one number, or one value per cell in the grid's shape. It must be 5 or more, which is
        checked when the shots are solved.
    frequency : float
        The frequency at which the medium's velocity is the phase velocity, in cycles per unit of time. Higher
        frequencies run a little faster. It should lie within the wavelets' band.

    Raises
    ------
    InputError
        If `quality` does not hold real numbers, or `frequency` is not positive.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> cem.Attenuation(quality=50.0, frequency=10.0)
    <Attenuation: Q 50, about frequency 10>
    """

    quality: Floats | xr.DataArray
    frequency: float

    def __init__(self, quality: ArrayLike, frequency: float) -> None:
        self.quality = keep_labels("quality", quality)
        self.frequency = checks.positive("the attenuation's frequency", frequency)

    def __repr__(self) -> str:
        span = sorted({float(self.quality.min()), float(self.quality.max())})
        qualities = " to ".join(f"{quality:.3g}" for quality in span)
        return f"<Attenuation: Q {qualities}, about frequency {self.frequency:g}>"


@dataclass(frozen=True)
class Relaxations:
    """The function q(s) = −c + Σ yₗ ωₗ/(s + ωₗ)."""

    offset: float  # c
    rates: Floats  # ω
    strengths: Floats  # y

    def __call__(self, s: Complexes) -> Complexes:
        return np.asarray((self.rates / (s[:, None] + self.rates)) @ self.strengths - self.offset)


@fingerprinted("Losses", inverse_quality="inverse_quality", frequency="frequency", low="low", high="high")
@dataclass(frozen=True, eq=False)
class Losses:
    """An attenuation on a grid, for the band of frequencies from `low` to `high`."""

    inverse_quality: Floats  # on the cells, or one number
    frequency: float
    low: float
    high: float

    def on(self, domain: Domain) -> Floats:
        """Return 1/Q on the padded grid."""
        on_medium = np.broadcast_to(self.inverse_quality, domain.medium.grid.shape)
        return np.pad(on_medium, domain.padding, mode="edge")

    @cached_property
    def digest(self) -> str | None:
        """A short fingerprint of the field of Q, or None if Q is uniform."""
        return fingerprint(self.inverse_quality)[:12] if self.inverse_quality.ndim else None

    @property
    def unrelaxed(self) -> float:
        """The least share of ρ that the highest frequencies feel. Their speed is divided by its square root."""
        return 1 - self.relaxations.offset * float(self.inverse_quality.max())

    @cached_property
    def relaxations(self) -> Relaxations:
        """The fit of q over the band. It is made for one typical Q, and holds for others to first order in 1/Q."""
        from scipy.optimize import nnls

        typical = float(np.average(self.inverse_quality, weights=self.inverse_quality))
        gamma = math.atan(typical) / np.pi
        s = 2j * np.pi * np.geomspace(self.low, self.high, _FITTED_FREQUENCIES)
        kjartansson = np.cos(np.pi * gamma / 2) ** 2 * (s / (2 * np.pi * self.frequency)) ** (-2 * gamma)
        wanted = (kjartansson - 1) / typical

        # The rates reach an octave past each end of the band.
        lowest = self.low / 2
        highest = 2 * self.high
        count = math.ceil(math.log(highest / lowest, _POLES_APART)) + 1
        rates = 2 * np.pi * np.geomspace(lowest, highest, count)

        # The fit keeps every coefficient non-negative, so the offset takes two columns, one for each sign.
        ones = np.ones(len(s))
        terms = np.column_stack([rates / (s[:, None] + rates), -ones, ones])
        coefficients, _ = nnls(np.vstack([terms.real, terms.imag]), np.append(wanted.real, wanted.imag))
        *strengths, subtracted, added = coefficients
        return Relaxations(subtracted - added, rates, np.array(strengths))


@dataclass(frozen=True, eq=False)
class _Creep(Wavelet):
    """The part of q that comes after an impulse."""

    relaxations: Relaxations

    def __call__(self, time: ArrayLike) -> Floats:
        return self._decays(np.asarray(time, float), 1)

    def _slope(self, time: Floats) -> Floats:
        return -self._decays(time, 2)

    def _knots(self) -> Floats:
        rates = self.relaxations.rates
        first = 0.5 / rates.max()  # the fastest relaxation has hardly begun
        last = 40 / rates.min()  # the slowest has decayed to below rounding
        return np.append(0.0, np.geomspace(first, last, 60))

    def _top_frequency(self) -> None:
        return None

    def _decays(self, time: Floats, power: int) -> Floats:
        rates = self.relaxations.rates
        strengths = self.relaxations.strengths
        return np.asarray(np.exp(-time[..., None] * rates) @ (strengths * rates**power))


def from_rest(shots: Sequence[Shot], losses: Losses, medium: Medium) -> list[Shot]:
    """Return the shots with each initial pressure turned into its load in the lossy medium.

    An initial pressure is taken to have stood for a long time, so its load is ρ (1 + q(s)/Q) p⁰. That is an impulse,
    followed by a decaying source.
    """
    creep = _Creep(losses.relaxations)
    converted = list(shots)
    for number, shot in enumerate(shots):
        pressure = initial_pressure(shot, medium.grid)
        if pressure is None:
            continue
        lossy = copy.copy(shot)
        lossy.initial_pressure = (1 - losses.relaxations.offset * losses.inverse_quality) * pressure
        lossy._further = {creep: [Field(medium.rho * losses.inverse_quality * pressure)]}
        converted[number] = lossy
    return converted


def make_losses(attenuation: Attenuation, grid: Grid, band: tuple[float, float] | None) -> Losses:
    """Check an attenuation against the grid, and choose the band over which Q is constant.

    `band` holds the wavelets' lowest peak frequency and their top frequency. If it is None, the band lies around the
    attenuation's frequency.
    """
    if not isinstance(attenuation, Attenuation):
        raise InputError("attenuation must be an Attenuation, such as Attenuation(quality=50.0, frequency=10.0)")
    quality = on_cells("quality", attenuation.quality, grid)
    frequency = attenuation.frequency
    faulty = quality < _LOWEST_QUALITY
    if faulty.any():
        fault = checks.first_fault(quality, faulty, grid.dims)
        raise InputError(f"quality is Q, and not 1/Q, and must be {_LOWEST_QUALITY:g} or more, but {fault}")
    peak, top = band or (frequency, _DEFAULT_TOP * frequency)
    inverse = 1 / quality if np.ptp(quality) else np.array(1 / quality.flat[0])
    losses = Losses(inverse, frequency, peak / _BELOW_PEAK, top * _ABOVE_TOP)
    if losses.unrelaxed < _LEAST_UNRELAXED:
        raise InputError(
            f"with a Q of {quality.min():.3g}, waves up to frequency {top:.3g} would run far faster than the medium's "
            f"velocity, which holds at {frequency:g}; give the attenuation a frequency within the wavelets' band"
        )
    return losses
