"""From the correlations of a forward and an adjoint wave to the derivatives by the medium.

A change δρ of a cell adds δρ s² (1 + Σ wᵣ qᵣ(s)) Π eⱼ to the system, where eᵢ = 1 + σᵢ/s is a PML's stretching.
A change of κ acts on the flow along axis i with the factor Π eⱼ/eᵢ².
So the forward wave is correlated after each of a few filters, called kinds, and every cell has its own mix of those.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cem_pipeline.model.domain import Domain, window_with_pads
from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.model.medium import Medium
from cem_pipeline.physics.acoustic.faces import CELL_MASS, FaceSpace
from cem_pipeline.support.arrays import Complexes, Floats, Window

PARAMETERS = ("kappa", "rho", "velocity", "density")

_POLES = 2
_SLOWEST_POLE = 0.35  # of the lowest peak
_FASTEST_POLE = 0.6  # of the top
_FITTED_FREQUENCIES = 24
_BELOW_PEAK = 3.0  # the fitted band starts this far below the wavelets' lowest peak
_LEAST_SINGULAR = 1e-4  # relative. A fit with smaller ones would magnify the rounding of the correlations


class Mix(NamedTuple):
    """The weight of each kind in some cells."""

    of_pressure: Floats  # (kind, cell)
    of_flow: Floats  # (kind, cell, axis)

    @property
    def kinds(self) -> int:
        return len(self.of_flow)


@dataclass(frozen=True)
class Kinds:
    """They are 1, s² and each s² qᵣ(s). Pads add s, some s/(s + σ) and 1/s, which only the cells there need."""

    losses: Losses | None
    poles: Floats  # σ, and none without pads
    band: Complexes  # the values of s at which the pads' mixes are fitted

    @classmethod
    def of(cls, domain: Domain, losses: Losses | None, lowest_peak: float, top: float, end: float) -> "Kinds":
        band = 2j * np.pi * np.geomspace(lowest_peak / _BELOW_PEAK, top, _FITTED_FREQUENCIES)
        if not domain.is_damped:
            return cls(losses, np.empty(0), band)
        slowest = max(_SLOWEST_POLE * 2 * np.pi * lowest_peak, 1 / end)  # each filter must die away within a few runs
        return cls(losses, np.geomspace(slowest, max(_FASTEST_POLE * 2 * np.pi * top, 2 * slowest), _POLES), band)

    def __len__(self) -> int:
        return self.everywhere + (2 + len(self.poles) if self.poles.size else 0)

    @property
    def has_integral(self) -> bool:
        return bool(self.poles.size)

    @property
    def everywhere(self) -> int:
        """How many are needed outside the pads."""
        return 2 + (len(self.losses.relaxations) if self.losses else 0)

    def over_s(self, s: Complexes) -> Complexes:
        """All kinds but 1 and 1/s, divided by s, as (kind, s)."""
        of_losses = s * self.losses.relaxations(s) if self.losses else np.empty(0)
        of_pads = [np.ones_like(s), *(1 / (s + self.poles[:, None]))] if self.poles.size else []
        return np.array([s, *of_losses, *of_pads])

    def mix(self, domain: Domain, window: Window) -> Mix:
        """For a window of the padded grid. It has only the first kinds if the others are not needed there."""
        rates = np.meshgrid(*(along[cells] for along, cells in zip(domain.rates, window, strict=True)), indexing="ij")
        sigmas = np.reshape(rates, (len(window), -1)).T
        is_stretched = sigmas.any(axis=1)
        count = len(self) if is_stretched.any() else self.everywhere
        mix = Mix(np.zeros((count, len(sigmas))), np.zeros((count, *sigmas.shape)))
        mix.of_flow[0] = mix.of_pressure[1] = 1.0
        if self.losses:
            in_medium, padded = window_with_pads(window, domain.medium.grid.shape, domain.padding)
            for term, weight in enumerate(self.losses.weights):
                mix.of_pressure[2 + term] = weight[in_medium][padded].ravel() if weight.ndim else weight
        if is_stretched.any():
            filters = np.vstack([np.ones_like(self.band), self.band * self.over_s(self.band), 1 / self.band])
            stretches = 1 + sigmas[is_stretched, :, None] / self.band
            volume = stretches.prod(axis=1)
            unstretched = mix.of_pressure[:, is_stretched].T @ filters
            mix.of_pressure[:, is_stretched] += _fit(filters / self.band, unstretched * (volume - 1) / self.band)
            flows = np.r_[0, self.everywhere : count]
            mix.of_flow[np.ix_(flows, is_stretched)] += _fit(filters[flows], volume[:, None] / stretches**2 - 1)
        return mix


def _fit(filters: Complexes, wanted: Complexes) -> Floats:
    """The real weights, as (filter, ...), whose sum is nearest to each of `wanted` over its last axis."""
    sizes = np.linalg.norm(filters, axis=1, keepdims=True)
    inverse = np.linalg.pinv(np.hstack([filters.real, filters.imag]) / sizes, _LEAST_SINGULAR) / sizes.T
    return np.asarray(np.moveaxis(np.concatenate([wanted.real, wanted.imag], axis=-1) @ inverse, -1, 0))


def flow_products(faces: FaceSpace, mass: str, first: Floats, second: Floats) -> Floats:
    """uᵀ m v as (cell, axis), summed over the columns, where m is the cell's mass for unit volume and κ."""
    own, shared = CELL_MASS[mass][0]
    low = faces.cell_faces[..., 0]
    same = np.einsum("fs,fs->f", first, second)
    across = np.einsum("fs,fs->f", first[:-1], second[1:]) + np.einsum("fs,fs->f", first[1:], second[:-1])
    return np.asarray(own * (same[low] + same[low + 1]) + shared * across[low])


def medium_derivatives(domain: Domain, correlations: Floats) -> dict[str, Floats]:
    """The derivative by each of `PARAMETERS`, from the mixed correlations of the flows and of the pressures."""
    medium = domain.medium
    correlations = domain.with_pads_folded(correlations)
    by_kappa = medium.grid.cell_volume * correlations[0] / medium.kappa**2
    by_rho = medium.grid.cell_volume * correlations[1]
    return {
        "kappa": by_kappa,
        "rho": by_rho,
        "velocity": -2 * medium.rho / medium.speed * by_rho,
        "density": -medium.kappa * (medium.kappa * by_kappa + medium.rho * by_rho),
    }


def logarithmic_scales(medium: Medium) -> dict[str, Floats]:
    """The parameters whose logarithms make a fair measure of a gradient's error."""
    return {"velocity": medium.speed, "density": 1 / medium.kappa}
