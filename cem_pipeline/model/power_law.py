"""A loss that grows as a power y of the frequency, with the dispersion that causality requires.

With ε = α₀c/ω₀ = 1/(2Q), the slowness is multiplied by 1 + ε g(s), where g = (s/ω₀)^(y−1)/cos(πy/2) − tan(πy/2).
So a wave loses α₀ (ω/ω₀)^y nepers in a unit of length, and its phase speed at ω₀ is c.
A fluid's compressibility takes the square of that factor, and a solid's stiffness the reciprocal of the square.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from cem_pipeline.model.fitted_losses import Losses, Relaxations, spaced_rates
from cem_pipeline.support.arrays import Complexes, Floats
from cem_pipeline.support.fingerprint import fingerprinted

_REACHES = np.geomspace(2, 64, 16)  # the factors by which the rates may reach past an end of the band
_POLES_APART = 3.0  # the largest ratio of neighbouring relaxation rates
_PHASE_WEIGHT = 0.2  # of an error of the phase in radians, beside one of the loss in nepers
_CLOSE_ENOUGH = 0.004
_LEAST_SHARE = 0.3  # of ρ at the highest frequencies, or of a solid's stiffness at the lowest
_NEAR_ONE = 1e-6  # for powers this near to 1, g takes its limit


@fingerprinted(
    "PowerLosses",
    inverse_quality="inverse_quality",
    frequency="frequency",
    low="low",
    high="high",
    of_stiffness=None,
    power="power",
    given="given",
)
@dataclass(frozen=True, eq=False)
class PowerLosses(Losses):
    """Its 1/Q holds at the reference frequency."""

    power: float = 1.0
    given: dict[str, Floats] = field(default_factory=dict)  # alpha, and the field that it was converted from

    @property
    def fields(self) -> dict[str, Floats]:
        return self.given

    @property
    def attributes(self) -> dict[str, float]:
        return super().attributes | {"attenuation_power": self.power}

    def regridded(self, move: Callable[[Floats], Floats]) -> Self:
        return replace(super().regridded(move), given={name: move(values) for name, values in self.given.items()})

    @cached_property
    def relaxations(self) -> Relaxations:
        """A steep law needs rates far above the band, and a shallow one far below. They reach no further than needed.

        Each step further makes the medium stiffer at the highest frequencies, or softer at the lowest.
        """
        fits: list[tuple[float, Relaxations]] = []
        for reach in _REACHES:
            fit, misfit = self._fitted(reach)
            if fits and self._extreme_share(fit) < _LEAST_SHARE:
                break
            fits.append((misfit, fit))
            if misfit < _CLOSE_ENOUGH:
                break
        return min(fits, key=lambda pair: pair[0])[1]

    @cached_property
    def error(self) -> float:
        """The largest relative error of the loss or of the phase speed, over the band and the cells."""
        nodes = self._nodes
        tried = np.union1d(nodes, (nodes[1:] + nodes[:-1]) / 2)
        exact = 1 + tried[:, None] * self._g / 2
        if exact.real.min() <= 0:  # the law itself has no wave there
            return math.inf
        fitted = (1 + self._weights_of(tried).T @ self.relaxations(self._band)) ** (self._sign / 2)
        return float(max(np.abs(fitted.imag / exact.imag - 1).max(), np.abs(exact.real / fitted.real - 1).max()))

    def _fitted(self, reach: float) -> tuple[Relaxations, float]:
        """A fit, and its largest error relative to the loss."""
        lowest = self.low / (reach if self.power <= 1 else _REACHES[0])
        # These turn an error of q into that of the wavenumber, relative to the loss.
        weights = (1 + self._nodes[:, None] * self._g / 2) ** (3 if self.of_stiffness else -1) / self._growth
        fit, misfit = self._fit(spaced_rates(lowest, self.high * reach, _POLES_APART), weights, _PHASE_WEIGHT)
        is_used = fit.strengths.any(axis=0)  # each rate costs the steppers a copy of the state
        return Relaxations(fit.offsets, fit.rates[is_used], fit.strengths[:, is_used]), misfit

    def _extreme_share(self, fit: Relaxations) -> float:
        at_extreme = fit.strengths.sum(axis=1) - fit.offsets if self.of_stiffness else -fit.offsets
        return float(1 + (self._nodes * at_extreme).min())

    def _change(self, inverse_qualities: Floats) -> Complexes:
        shift = inverse_qualities[:, None] * self._g / 2
        of_fluid = shift * (2 + shift)
        return np.asarray(-of_fluid / (1 + shift) ** 2 if self.of_stiffness else of_fluid)

    @property
    def _growth(self) -> Floats:
        return np.asarray(-self._g.imag)

    @cached_property
    def _g(self) -> Complexes:
        """Over the band."""
        logarithm = np.log(self._band.imag / (2 * np.pi * self.frequency))
        excess = self.power - 1
        if abs(excess) < _NEAR_ONE:
            return np.asarray(-2 / np.pi * logarithm - 1j)
        return np.asarray(-np.expm1(excess * logarithm) / np.tan(np.pi * excess / 2) - 1j * np.exp(excess * logarithm))
