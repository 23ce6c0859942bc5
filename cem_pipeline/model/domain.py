"""The domain that is computed on: the user's medium, with an absorbing pad outside each absorbing side."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from cem_pipeline.model.medium import Medium, sides_of_kind
from cem_pipeline.support.arrays import Floats, Index, Sides, Window

Padding: TypeAlias = tuple[tuple[int, int], ...]  # cells added below and above along each axis

_FEWEST_CELLS = 8
_SPONGE_WAVELENGTHS = 1.5
_SPONGE_STRENGTH = 7.0
# A layer with σ = σ₀ c d²/width returns exp(−4 σ₀ width/3 L) of a wave that runs along it for the length L.
_GRAZING = 3.6  # σ₀ width/L, for under 1%
_LEAST_STRENGTH = 15.0
# The most σ₀ that a basis resolves in a width of one peak wavelength, and the grid in one cell. It goes with the cube.
_RESOLVED_IN_WAVELENGTHS, _RESOLVED_IN_CELLS = 60.0, 0.04


@dataclass(frozen=True, eq=False)
class Domain:
    medium: Medium
    padding: Padding
    peak_frequency: float | None = None  # for which the pads were chosen, if that is known

    @property
    def shape(self) -> Index:
        return padded_shape(self.medium.grid.shape, self.padding)

    @property
    def spacing(self) -> tuple[float, ...]:
        return self.medium.grid.spacing

    @property
    def free(self) -> Sides:
        return sides_of_kind(self.medium.boundary, self.medium.grid.dims, "free")

    @cached_property
    def kappa(self) -> Floats:
        return np.pad(self.medium.kappa, self.padding, mode="edge")

    @cached_property
    def rho(self) -> Floats:
        return np.pad(self.medium.rho, self.padding, mode="edge")

    @property
    def is_damped(self) -> bool:
        return any(map(any, self.padding))

    @cached_property
    def rates(self) -> list[Floats]:
        """σ of the perfectly matched layer, on the cells along each axis. It is zero as far as a point reaches."""
        grid, rates = self.medium.grid, []
        for axis, (pads, cells, step) in enumerate(zip(self.padding, grid.shape, grid.spacing, strict=True)):
            sides = [np.zeros(0), np.zeros(0)]
            for end in np.flatnonzero(pads).tolist():
                needed = max(_GRAZING * _side_length(self.medium, axis) / (pads[end] * step), _LEAST_STRENGTH)
                strength = min(needed, _RESOLVED_IN_CELLS * pads[end] ** 3)
                profile = np.arange(pads[end]) ** 2.0
                sides[end] = strength * _side_speed(self.medium, axis, end) * profile / (3 * step * profile.sum())
            rates.append(np.concatenate([sides[0][::-1], np.zeros(cells), sides[1]]))
        return rates

    @cached_property
    def sponge(self) -> Floats:
        """What stands in for that layer in leapfrog on a basis: σ = 7 c d²/width as (*cells, axis).

        Each component of the velocity is damped by its own σ, and the pressure by their sum. Sparing the
        component along a pad halves what it reflects of oblique waves.
        """
        profiles = []
        for (low, high), cells, step in zip(self.padding, self.medium.grid.shape, self.spacing, strict=True):
            below, above = (((np.arange(pad) + 0.5) / max(pad, 1)) ** 2 / (max(pad, 1) * step) for pad in (low, high))
            profiles.append(np.concatenate([below[::-1], np.zeros(cells), above]))
        speed = np.sqrt(self.kappa / self.rho)
        return np.stack([_SPONGE_STRENGTH * speed * profile for profile in np.ix_(*profiles)], axis=-1)

    def interior(self, face_axis: int | None = None) -> Window:
        """The user's cells, or the user's faces along an axis, within the padded grid."""
        pairs = enumerate(zip(self.padding, self.medium.grid.shape, strict=True))
        return tuple(slice(low, low + cells + (axis == face_axis)) for axis, ((low, _), cells) in pairs)


def padded_shape(shape: Index, padding: Padding) -> Index:
    return tuple(cells + sum(pad) for cells, pad in zip(shape, padding, strict=True))


def pad_medium(medium: Medium, peak_frequency: float | None, sponge: bool = False) -> Domain:
    """Pads that absorb waves of this frequency and above. Without one, their width follows the domain's size."""
    grid, padding = medium.grid, []
    for axis, absorbing in enumerate(sides_of_kind(medium.boundary, grid.dims, "absorbing")):
        cells, step, length = [0, 0], grid.spacing[axis], _side_length(medium, axis)
        for end in np.flatnonzero(absorbing).tolist():
            width = min(grid.extent) / 3
            if peak_frequency:
                wavelength = _side_speed(medium, axis, end) / peak_frequency
                layer = _resolving_width(length, wavelength, _RESOLVED_IN_WAVELENGTHS)
                width = _SPONGE_WAVELENGTHS * _side_speed(medium, axis, end) / peak_frequency if sponge else layer
            width = min(width, 2 * max(grid.extent))
            if not sponge:
                width = max(width, _resolving_width(length, step, _RESOLVED_IN_CELLS))
            cells[end] = max(math.ceil(width / step - 1e-6), _FEWEST_CELLS)
        padding.append((cells[0], cells[1]))
    return Domain(medium, tuple(padding), peak_frequency)


def _resolving_width(length: float, unit: float, resolved: float) -> float:
    """The least at which the strength that a side needs is resolved."""
    return float(unit * max((_GRAZING * length / unit / resolved) ** (1 / 4), (_LEAST_STRENGTH / resolved) ** (1 / 3)))


def _side_speed(medium: Medium, axis: int, end: int) -> float:
    """A thin fast channel should not set the width of a whole side."""
    return float(np.percentile(medium.speed.take(-end, axis), 80))


def _side_length(medium: Medium, axis: int) -> float:
    return math.hypot(*np.delete(medium.grid.extent, axis))
