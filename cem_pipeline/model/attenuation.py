"""Attenuation with a Q that is constant over a band.

It changes only the compressibility. For Kjartansson's constant Q, in the Laplace variable s, that becomes
ρ cos²(πγ/2) (s/ω₀)^(−2γ), with γ = arctan(1/Q)/π. It is written as ρ (1 + Σ wᵣ qᵣ(s)), with a term for each of a few
values of Q. The weights wᵣ interpolate between those in each cell, and a few relaxations fit each qᵣ over the band:

    q(s) = −c + Σ yₗ ωₗ/(s + ωₗ).

In a solid it is the stiffness that changes, by the reciprocal factor. Its qᵣ are fitted likewise, with the other sign.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.model.accuracy.spectrum import Emission
from cem_pipeline.model.domain import Domain, window_with_pads
from cem_pipeline.model.elasticity import mean_moduli, stiffness_tensor
from cem_pipeline.model.grid import on_cells
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.shapes import Field, keep_labels
from cem_pipeline.model.shot import Shot, initial_pressure
from cem_pipeline.model.solid import Solid
from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.support.arrays import Complexes, Floats, Window
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.fingerprint import fingerprint, fingerprinted

_LOWEST_QUALITY = 5.0
# For pulses the band runs from their lowest peak over the first factor to their top frequency times the second.
_BELOW_PEAK = 8.0
_ABOVE_TOP = 1.2
_DEFAULT_TOP = 8  # without a pulse, the top frequency as a multiple of the attenuation's own
# The shares of the energy that may lie outside the band.
_BELOW_BAND = 0.01
_ABOVE_BAND = 1e-3
_LONGEST_PERIOD = 8  # in runs
_FITTED_FREQUENCIES = 100
_POLES_APART = 4.0  # the largest ratio of neighbouring relaxation rates
_INTERPOLATION_ERROR = 0.005  # of a wave that has decayed by e, in a cell whose Q lies between those of two terms
_TRIED_QUALITIES = 50
_LEAST_UNRELAXED = 0.2  # as a share of ρ. Below it, the highest frequencies run far too fast


@dataclass(init=False, eq=False, repr=False)
class Attenuation:
    """Attenuation with a quality factor Q that is constant over the band that the shots send out.

    Parameters
    ----------
    quality : float, array_like or xarray.DataArray
        Q, which has no unit: one number, or one value per cell in the grid's shape. It must be 5 or more, which is
        checked when the shots are solved.
    frequency : float
        The frequency at which the medium's velocity holds, in cycles per unit of time. The phase velocity there is
        1 + 1/(4Q²) times that velocity, and higher frequencies run a little faster.
    quality_p : float, array_like or xarray.DataArray, optional
        In a solid, the Q of the P wave. `quality` is then that of the S wave, and otherwise that of both.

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

    quality: Floats | xr.DataArray  # of the S wave, if the P wave has its own
    frequency: float
    quality_p: Floats | xr.DataArray | None

    def __init__(self, quality: ArrayLike, frequency: float, *, quality_p: ArrayLike | None = None) -> None:
        self.quality = keep_labels("quality", quality)
        self.frequency = checks.positive("the attenuation's frequency", frequency)
        self.quality_p = None if quality_p is None else keep_labels("quality_p", quality_p)

    def __repr__(self) -> str:
        span = sorted({float(self.quality.min()), float(self.quality.max())})
        qualities = " to ".join(f"{quality:.3g}" for quality in span)
        return f"<Attenuation: Q {qualities}, about frequency {self.frequency:g}>"


@dataclass(frozen=True)
class Relaxations:
    """The functions qᵣ(s) = −cᵣ + Σ yᵣₗ ωₗ/(s + ωₗ), which share their rates."""

    offsets: Floats  # c
    rates: Floats  # ω
    strengths: Floats  # y, as (term, rate)

    def __len__(self) -> int:
        return len(self.offsets)

    def __call__(self, s: Complexes) -> Complexes:
        """As (term, s)."""
        return np.asarray(self.strengths @ (self.rates / (s[:, None] + self.rates)).T - self.offsets[:, None])

    def filtered(self, term: int, values: Floats, step: float) -> Floats:
        """One qᵣ(s) times some rows of samples that start from rest, by the trapezoidal rule."""
        from scipy.signal import lfilter  # which is slow to import

        total = -self.offsets[term] * values
        for half, strength in zip(self.rates * step / 2, self.strengths[term], strict=True):
            total += strength * lfilter([half, half], [1 + half, half - 1], values)
        return np.asarray(total)


@fingerprinted(
    "Losses", inverse_quality="inverse_quality", frequency="frequency", low="low", high="high", of_stiffness=None
)
@dataclass(frozen=True, eq=False)
class Losses:
    """An attenuation on a grid, for the band of frequencies from `low` to `high`."""

    inverse_quality: Floats  # on the cells, or one number. A further first axis has a solid's S and P wave
    frequency: float
    low: float
    high: float
    of_stiffness: bool = False  # as in a solid

    @cached_property
    def weights(self) -> Floats:
        """wᵣ as (term, *cells), or as (term,) if Q is uniform. They add up to 1/Q."""
        return _interpolating(self._nodes, self.inverse_quality)

    def on(self, domain: Domain, window: Window | None = None) -> Floats:
        """The weights on the padded grid, or on a window of it."""
        shape = domain.medium.grid.shape
        in_medium, padded = window_with_pads(window or domain.everywhere, shape, domain.padding)
        weights = self.weights if self.inverse_quality.ndim else self.weights.reshape(-1, *[1] * len(shape))
        whole: Any = np.broadcast_to(weights, (*weights.shape[: -len(shape)], *shape))
        return np.asarray(whole[..., *in_medium][..., *padded])

    @cached_property
    def digests(self) -> list[str]:
        """A short fingerprint of each term's weights. A uniform Q has none."""
        return [fingerprint(weight)[:12] for weight in self.weights if weight.ndim]

    @property
    def unrelaxed(self) -> Floats:
        """The share of ρ that the highest frequencies feel. Their speed is divided by its square root."""
        return np.asarray(1 - np.tensordot(self.relaxations.offsets, self.weights, 1))

    @cached_property
    def relaxations(self) -> Relaxations:
        from scipy.optimize import nnls

        # The rates reach an octave past each end of the band.
        lowest = self.low / 2
        highest = 2 * self.high
        count = math.ceil(math.log(highest / lowest, _POLES_APART)) + 1
        rates = 2 * np.pi * np.geomspace(lowest, highest, count)

        # The fit keeps every coefficient non-negative, so the offset takes two columns, one for each sign.
        ones = np.ones(len(self._band))
        columns = np.column_stack([rates / (self._band[:, None] + rates), -ones, ones])
        stacked = np.vstack([columns.real, columns.imag])
        wanted = self._sign * self._change(self._nodes) / self._nodes[:, None]
        fits = np.array([nnls(stacked, np.append(q.real, q.imag))[0] for q in wanted])
        fits *= self._sign
        return Relaxations(fits[:, -2] - fits[:, -1], rates, fits[:, :-2])

    @cached_property
    def _nodes(self) -> Floats:
        """The 1/Q of each term: the extremes, and as many between them as the cells' other values need."""
        present = np.unique(self.inverse_quality)
        wanted = np.linspace(present[0], present[-1], _TRIED_QUALITIES)
        tried = present[np.unique(np.searchsorted(present, wanted).clip(max=len(present) - 1))]
        nodes = np.unique(present[[0, -1]])
        while True:
            interpolated = _interpolating(nodes, tried).T @ (self._change(nodes) / nodes[:, None])
            errors = np.abs(interpolated - self._change(tried)).max(axis=1) / tried
            if errors.max() <= _INTERPOLATION_ERROR:
                return nodes
            nodes = np.union1d(nodes, tried[errors.argmax()])

    def _change(self, inverse_qualities: Floats) -> Complexes:
        """Kjartansson's compressibility over ρ, or his stiffness over C, less 1, as (Q, frequency)."""
        gamma = np.arctan(inverse_qualities)[:, None] / np.pi
        relative = self._band / (2 * np.pi * self.frequency)
        return np.asarray((np.cos(np.pi * gamma / 2) ** 2 * relative ** (-2 * gamma)) ** self._sign - 1)

    @property
    def _sign(self) -> int:
        return -1 if self.of_stiffness else 1

    @property
    def relaxed(self) -> Floats:
        """The share of a solid's stiffness that the lowest frequencies feel."""
        return np.asarray(1 + np.tensordot(self.relaxations(np.zeros(1, complex))[:, 0].real, self.weights, 1))

    @cached_property
    def _band(self) -> Complexes:
        return 2j * np.pi * np.geomspace(self.low, self.high, _FITTED_FREQUENCIES)


def _interpolating(nodes: Floats, inverse_quality: Floats) -> Floats:
    """The weight of each node's term. None is negative, so the medium stays passive."""
    return np.array([inverse_quality * np.interp(inverse_quality, nodes, hat) for hat in np.eye(len(nodes))])


@dataclass(frozen=True, eq=False)
class _Creep(Wavelet):
    """The part of one q that comes after an impulse."""

    rates: Floats
    strengths: Floats

    def __call__(self, time: ArrayLike) -> Floats:
        return self._decays(np.asarray(time, float), 1)

    def _slope(self, time: Floats) -> Floats:
        return -self._decays(time, 2)

    def _knots(self) -> Floats:
        first = 0.5 / self.rates.max()  # the fastest relaxation has hardly begun
        last = 40 / self.rates.min()  # the slowest has decayed to below rounding
        return np.append(0.0, np.geomspace(first, last, 60))

    def _top_frequency(self) -> None:
        return None

    def _decays(self, time: Floats, power: int) -> Floats:
        return np.asarray(np.exp(-time[..., None] * self.rates) @ (self.strengths * self.rates**power))


def from_rest(shots: Sequence[Shot], losses: Losses, medium: Medium) -> list[Shot]:
    """Return the shots with each initial pressure turned into its load in the lossy medium.

    An initial pressure is taken to have stood for a long time, so its load is ρ (1 + Σ wᵣ qᵣ(s)) p⁰.
    That is an impulse, followed by decaying sources.
    """
    creeps = [_Creep(losses.relaxations.rates, strengths) for strengths in losses.relaxations.strengths]
    converted = list(shots)
    for number, shot in enumerate(shots):
        pressure = initial_pressure(shot, medium.grid)
        if pressure is None:
            continue
        lossy = copy.copy(shot)
        lossy.initial_pressure = losses.unrelaxed * pressure
        terms = zip(creeps, losses.weights, strict=True)
        lossy._further = {creep: [Field(medium.rho * weight * pressure)] for creep, weight in terms}
        converted[number] = lossy
    return converted


def usual_band(peak_and_top: tuple[float, float] | None, frequency: float) -> tuple[float, float]:
    """The band for pulses with that lowest peak and that top. Without any, it lies around the reference frequency."""
    peak, top = peak_and_top or (frequency, _DEFAULT_TOP * frequency)
    return peak / _BELOW_PEAK, top * _ABOVE_TOP


def make_losses(
    attenuation: Attenuation, medium: Medium, peak_and_top: tuple[float, float] | None, sent: list[Emission], end: float
) -> Losses:
    """Check an attenuation against the grid, and choose a band that holds all that is `sent` until the `end`."""
    if not isinstance(attenuation, Attenuation):
        raise InputError("attenuation must be an Attenuation, such as Attenuation(quality=50.0, frequency=10.0)")
    frequency = attenuation.frequency
    quality = _qualities(attenuation, medium)
    inverse = 1 / quality if np.ptp(quality) else np.array(1 / quality.flat[0])
    low, high = usual_band(peak_and_top, frequency)
    if sent:
        # What is left of a wave at the end of the run lies far lower than what was sent.
        lowest = min(each.quantile(_BELOW_BAND, decay=2 * np.pi * end * inverse.max()) for each in sent)
        lowest = max(lowest, 1 / (_LONGEST_PERIOD * end))
        highest = max(*(each.quantile(1 - _ABOVE_BAND) for each in sent), 2 * lowest)
        if peak_and_top is None or lowest < low / 2:  # the fit holds an octave beyond its band
            low = float(f"{lowest:.2g}")
        if peak_and_top is None or highest > high:
            high = float(f"{_ABOVE_TOP * highest:.2g}")
    losses = Losses(inverse, frequency, low, high, isinstance(medium, Solid))
    if losses.of_stiffness and losses.relaxed.min() < _LEAST_UNRELAXED:
        raise InputError(
            f"with a Q of {quality.min():.3g}, waves down to frequency {low:.3g} would run far slower than the solid's "
            f"speeds, which hold at {frequency:g}; give the attenuation a frequency within the wavelets' band"
        )
    if not losses.of_stiffness and losses.unrelaxed.min() < _LEAST_UNRELAXED:
        raise InputError(
            f"with a Q of {quality.min():.3g}, waves up to frequency {high / _ABOVE_TOP:.3g} would run far faster than "
            f"the medium's velocity, which holds at {frequency:g}; give the attenuation a frequency within the "
            "wavelets' band"
        )
    return losses


def _qualities(attenuation: Attenuation, medium: Medium) -> Floats:
    """Q on the cells, with a first axis for the S and the P wave if they differ."""
    if attenuation.quality_p is None:
        return _checked_quality("quality", attenuation.quality, medium)
    if not isinstance(medium, Solid):
        raise InputError("quality_p and quality_s belong to a solid; a fluid has one quality")
    of_shear = _checked_quality("quality_s", attenuation.quality, medium)
    if medium.waves == "sh":
        return of_shear
    of_pressure = _checked_quality("quality_p", attenuation.quality_p, medium)
    bulk, shear = mean_moduli(stiffness_tensor(medium.fields, medium.grid.dims))
    faulty = of_pressure * shear > of_shear * (bulk + shear) * (1 + 1e-9)
    if faulty.any():
        fault = checks.first_fault(of_pressure, faulty, medium.grid.dims)
        raise InputError(f"quality_p may be at most (vp/vs)² times quality_s, or waves would gain energy, but {fault}")
    return np.stack([of_shear, of_pressure])


def _checked_quality(name: str, given: Floats | xr.DataArray, medium: Medium) -> Floats:
    """The values in voids do not count."""
    quality = on_cells(name, given, medium.grid)
    if isinstance(medium, Solid):
        is_solid = medium.fields["density"] > 0
        quality = np.where(is_solid, quality, quality[is_solid].max())
    faulty = quality < _LOWEST_QUALITY
    if faulty.any():
        fault = checks.first_fault(quality, faulty, medium.grid.dims)
        raise InputError(f"{name} is Q, and not 1/Q, and must be {_LOWEST_QUALITY:g} or more, but {fault}")
    return quality
