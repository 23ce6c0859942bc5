"""An initial pressure in a lossy fluid."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.shapes import Field
from cem_pipeline.model.shot import Shot, initial_pressure
from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.support.arrays import Floats

_FASTEST_CREEP = 2  # times the top of the band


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
    # Steps would miss a source that decays far faster than the band. So such a source is slowed, and gives the rest of
    # its area to the impulse, which keeps its total and its mean delay.
    fit = losses.relaxations
    rates = np.minimum(fit.rates, 2 * np.pi * (_FASTEST_CREEP * losses.high))
    slowed = fit.strengths * (rates / fit.rates)
    at_once = losses.unrelaxed + np.tensordot((fit.strengths - slowed).sum(axis=1), losses.weights, 1)
    creeps = [_Creep(rates, strengths) for strengths in slowed]
    converted = list(shots)
    for number, shot in enumerate(shots):
        pressure = initial_pressure(shot, medium.grid)
        if pressure is None:
            continue
        lossy = copy.copy(shot)
        lossy.initial_pressure = at_once * pressure
        terms = zip(creeps, losses.weights, strict=True)
        lossy._further = {creep: [Field(medium.rho * weight * pressure)] for creep, weight in terms}
        converted[number] = lossy
    return converted
