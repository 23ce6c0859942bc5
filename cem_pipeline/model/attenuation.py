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
_BELOW_PEAK, _ABOVE_TOP = 8.0, 1.2
_POLES_APART = 4.0
_LEAST_UNRELAXED = 0.2  # of ρ


@dataclass(init=False, eq=False, repr=False)
class Attenuation:
    """A `quality` factor Q, as a number or one value for each cell, that is constant over the wavelets' band.

    The medium's velocity is the phase velocity at `frequency`. Higher frequencies run a little faster.
    """

    quality: Floats | xr.DataArray
    frequency: float

    def __init__(self, quality: ArrayLike, frequency: float) -> None:
        self.quality = keep_labels("quality", quality)
        self.frequency = checks.positive("the attenuation's frequency", frequency)

    def __repr__(self) -> str:
        span = sorted({float(self.quality.min()), float(self.quality.max())})
        return f"<Attenuation: Q {' to '.join(f'{q:.3g}' for q in span)}, about frequency {self.frequency:g}>"


@dataclass(frozen=True)
class Relaxations:
    offset: float  # c
    rates: Floats  # ω
    strengths: Floats  # y

    def __call__(self, s: Complexes) -> Complexes:
        return np.asarray((self.rates / (s[:, None] + self.rates)) @ self.strengths - self.offset)


@fingerprinted("Losses", inverse_quality="inverse_quality", frequency="frequency", low="low", high="high")
@dataclass(frozen=True, eq=False)
class Losses:
    """An attenuation on a grid, for a band."""

    inverse_quality: Floats  # on the cells, or one number
    frequency: float
    low: float
    high: float

    def on(self, domain: Domain) -> Floats:
        """1/Q on the padded grid."""
        return np.pad(np.broadcast_to(self.inverse_quality, domain.medium.grid.shape), domain.padding, mode="edge")

    @cached_property
    def digest(self) -> str | None:
        """Of a Q that varies."""
        return fingerprint(self.inverse_quality)[:12] if self.inverse_quality.ndim else None

    @property
    def unrelaxed(self) -> float:
        """The least share of ρ that the highest frequencies feel. They run faster by its root."""
        return 1 - self.relaxations.offset * float(self.inverse_quality.max())

    @cached_property
    def relaxations(self) -> Relaxations:
        """Exact for one typical Q, and to first order in 1/Q for the others."""
        from scipy.optimize import nnls

        typical = float(np.average(self.inverse_quality, weights=self.inverse_quality))
        gamma, s = math.atan(typical) / np.pi, 2j * np.pi * np.geomspace(self.low, self.high, 100)
        wanted = (np.cos(np.pi * gamma / 2) ** 2 * (s / (2 * np.pi * self.frequency)) ** (-2 * gamma) - 1) / typical
        count = math.ceil(math.log(4 * self.high / self.low, _POLES_APART)) + 1
        rates = 2 * np.pi * np.geomspace(self.low / 2, 2 * self.high, count)
        terms = np.column_stack([rates / (s[:, None] + rates), -np.ones(len(s)), np.ones(len(s))])
        *strengths, less, more = nnls(np.vstack([terms.real, terms.imag]), np.append(wanted.real, wanted.imag))[0]
        return Relaxations(less - more, rates, np.array(strengths))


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
        return np.append(0.0, np.geomspace(0.5 / rates.max(), 40 / rates.min(), 60))

    def _top_frequency(self) -> None:
        return None

    def _decays(self, time: Floats, power: int) -> Floats:
        rates, strengths = self.relaxations.rates, self.relaxations.strengths
        return np.asarray(np.exp(-time[..., None] * rates) @ (strengths * rates**power))


def from_rest(shots: Sequence[Shot], losses: Losses, medium: Medium) -> list[Shot]:
    """An initial pressure has stood for long, so its load is ρ (1 + q(s)/Q) p⁰: an impulse, and a source after it."""
    creep, shots = _Creep(losses.relaxations), list(shots)
    for number, shot in enumerate(shots):
        if (pressure := initial_pressure(shot, medium.grid)) is not None:
            shots[number] = shot = copy.copy(shot)
            shot.initial_pressure = (1 - losses.relaxations.offset * losses.inverse_quality) * pressure
            shot._further = {creep: [Field(medium.rho * losses.inverse_quality * pressure)]}
    return shots


def make_losses(attenuation: Attenuation, grid: Grid, band: tuple[float, float] | None) -> Losses:
    """`band` is the wavelets' lowest peak and their top. Without one, it lies around the attenuation's frequency."""
    if not isinstance(attenuation, Attenuation):
        raise InputError("attenuation must be an Attenuation, such as Attenuation(quality=50.0, frequency=10.0)")
    quality, frequency = on_cells("quality", attenuation.quality, grid), attenuation.frequency
    if (faulty := quality < _LOWEST_QUALITY).any():
        fault = checks.first_fault(quality, faulty, grid.dims)
        raise InputError(f"quality is Q, and not 1/Q, and must be {_LOWEST_QUALITY:g} or more, but {fault}")
    peak, top = band or (frequency, 8 * frequency)
    inverse = 1 / quality if np.ptp(quality) else np.array(1 / quality.flat[0])
    losses = Losses(inverse, frequency, peak / _BELOW_PEAK, top * _ABOVE_TOP)
    if losses.unrelaxed < _LEAST_UNRELAXED:
        raise InputError(
            f"with a Q of {quality.min():.3g}, waves up to frequency {top:.3g} would run far faster than the medium's "
            f"velocity, which holds at {frequency:g}; give the attenuation a frequency within the wavelets' band"
        )
    return losses
