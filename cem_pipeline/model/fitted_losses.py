"""An attenuation as the steppers take it: a few relaxations that are fitted over a band.

It changes only the compressibility. For Kjartansson's constant Q, in the Laplace variable s, that becomes
ρ cos²(πγ/2) (s/ω₀)^(−2γ), with γ = arctan(1/Q)/π. It is written as ρ (1 + Σ wᵣ qᵣ(s)), with a term for each of a few
values of Q. The weights wᵣ interpolate between those in each cell, and a few relaxations fit each qᵣ over the band:

    q(s) = −c + Σ yₗ ωₗ/(s + ωₗ).

In a solid it is the stiffness that changes, by the reciprocal factor. Its qᵣ are fitted likewise, with the other sign.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from cem_pipeline.model.domain import Domain, window_with_pads
from cem_pipeline.support.arrays import Complexes, Floats, Window
from cem_pipeline.support.fingerprint import fingerprint, fingerprinted

_FITTED_FREQUENCIES = 100
_POLES_APART = 4.0  # the largest ratio of neighbouring relaxation rates
_INTERPOLATION_ERROR = 0.005  # of a wave that has decayed by e, in a cell whose Q lies between those of two terms
_TRIED_QUALITIES = 50
_SOLID_AXES = 2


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

    inverse_quality: Floats  # on the cells, or one number, and not all 0. A further first axis has the S and P wave
    frequency: float
    low: float
    high: float
    of_stiffness: bool = False  # as in a solid

    @property
    def fields(self) -> dict[str, Floats]:
        """The attenuation as it was given, for a result to record."""
        with np.errstate(divide="ignore"):
            quality = 1 / self.inverse_quality
        if self.of_stiffness and quality.ndim > _SOLID_AXES:
            return {"quality_s": quality[0], "quality_p": quality[1]}
        return {"quality": quality}

    @property
    def attributes(self) -> dict[str, float]:
        return {"attenuation_frequency": self.frequency}

    def regridded(self, move: Callable[[Floats], Floats]) -> Self:
        """The same on other cells, to which `move` takes a field."""
        return replace(self, inverse_quality=move(self.inverse_quality))

    @cached_property
    def least_loss(self) -> float:
        """The least 1/Q among the cells that are not lossless."""
        return float(self._nodes[0])

    @cached_property
    def weights(self) -> Floats:
        """wᵣ as (term, *cells), or as (term,) if Q is uniform. They add up to 1/Q."""
        return self._weights_of(self.inverse_quality)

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
        # The rates reach an octave past each end of the band.
        rates = spaced_rates(self.low / 2, 2 * self.high, _POLES_APART)
        return self._fit(rates, np.ones((len(self._nodes), len(self._band))))[0]

    def _fit(self, rates: Floats, weights: Floats | Complexes, phase_weight: float = 1.0) -> tuple[Relaxations, float]:
        """A fit, and the largest of its errors times `weights`, which are given as (term, frequency)."""
        from scipy.optimize import nnls  # which is slow to import

        # The fit keeps every coefficient non-negative, so the offset takes two columns, one for each sign.
        ones = np.ones(len(self._band))
        columns = np.column_stack([rates / (self._band[:, None] + rates), -ones, ones])
        solutions = []
        misfit = 0.0
        for node, change, weight in zip(self._nodes, self._change(self._nodes), weights, strict=True):
            weighted = weight[:, None] * np.column_stack([columns, self._sign * change / node])
            rows = np.vstack([phase_weight * weighted.real, weighted.imag])
            solution = nnls(rows[:, :-1], rows[:, -1], maxiter=100 * len(rates))[0]
            misfit = max(misfit, float(np.abs(rows[:, :-1] @ solution - rows[:, -1]).max()))
            solutions.append(solution)
        fits = self._sign * np.array(solutions)
        return Relaxations(fits[:, -2] - fits[:, -1], rates, fits[:, :-2]), misfit

    @cached_property
    def _nodes(self) -> Floats:
        """The 1/Q of each term: the extremes, and as many between them as the cells' other values need."""
        present = np.unique(self.inverse_quality)
        present = present[present > 0]  # a lossless cell has no weight in any term
        wanted = np.linspace(present[0], present[-1], _TRIED_QUALITIES)
        tried = present[np.unique(np.searchsorted(present, wanted).clip(max=len(present) - 1))]
        nodes = np.unique(present[[0, -1]])
        while True:
            interpolated = _interpolating(nodes, tried).T @ (self._change(nodes) / nodes[:, None])
            errors = (np.abs(interpolated - self._change(tried)) / self._growth).max(axis=1) / tried
            if errors.max() <= _INTERPOLATION_ERROR:
                return nodes
            nodes = np.union1d(nodes, tried[errors.argmax()])

    def _weights_of(self, inverse_qualities: Floats) -> Floats:
        return _interpolating(self._nodes, inverse_qualities)

    def _change(self, inverse_qualities: Floats) -> Complexes:
        """Kjartansson's compressibility over ρ, or his stiffness over C, less 1, as (Q, frequency)."""
        gamma = np.arctan(inverse_qualities)[:, None] / np.pi
        relative = self._band / (2 * np.pi * self.frequency)
        return np.asarray((np.cos(np.pi * gamma / 2) ** 2 * relative ** (-2 * gamma)) ** self._sign - 1)

    @property
    def _growth(self) -> Floats:
        """1/Q over the band, relative to that at the reference frequency."""
        return np.ones(len(self._band))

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


def spaced_rates(lowest: float, highest: float, apart: float) -> Floats:
    """The rates from one frequency to another, with at most the ratio `apart` between neighbours."""
    count = math.ceil(math.log(highest / lowest, apart)) + 1
    return 2 * np.pi * np.geomspace(lowest, highest, count)
