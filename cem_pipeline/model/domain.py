"""The domain that is computed on: the user's medium, with a damped pad outside each absorbing side."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from cem_pipeline.model.medium import Medium, sides_of_kind
from cem_pipeline.support.arrays import Floats, Index, Sides, Window

Padding: TypeAlias = tuple[tuple[int, int], ...]  # cells added below and above along each axis

_WAVELENGTHS = 1.5
_STRENGTH = 7.0
_FEWEST_CELLS = 8


@dataclass(frozen=True, eq=False)
class Domain:
    medium: Medium
    padding: Padding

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
    def damping(self) -> Floats:
        """σ = 7 c d²/width as (*cells, axis), where d goes from 0 to 1 across a pad of that axis.

        Each component of the velocity is damped by its own σ, and the pressure by their sum. Sparing the
        component along a pad halves what it reflects of oblique waves.
        """
        profiles = []
        for (low, high), cells, step in zip(self.padding, self.medium.grid.shape, self.spacing, strict=True):
            below, above = (((np.arange(pad) + 0.5) / max(pad, 1)) ** 2 / (max(pad, 1) * step) for pad in (low, high))
            profiles.append(np.concatenate([below[::-1], np.zeros(cells), above]))
        speed = np.sqrt(self.kappa / self.rho)
        return np.stack([_STRENGTH * speed * profile for profile in np.ix_(*profiles)], axis=-1)

    def interior(self, face_axis: int | None = None) -> Window:
        """The user's cells, or the user's faces along an axis, within the padded grid."""
        pairs = enumerate(zip(self.padding, self.medium.grid.shape, strict=True))
        return tuple(slice(low, low + cells + (axis == face_axis)) for axis, ((low, _), cells) in pairs)


def padded_shape(shape: Index, padding: Padding) -> Index:
    return tuple(cells + sum(pad) for cells, pad in zip(shape, padding, strict=True))


def pad_medium(medium: Medium, peak_frequency: float | None) -> Domain:
    """Pads that absorb waves of this frequency and above. Without one, their width follows the domain's size."""
    grid, padding = medium.grid, []
    for axis, absorbing in enumerate(sides_of_kind(medium.boundary, grid.dims, "absorbing")):
        cells = [0, 0]
        for end in np.flatnonzero(absorbing):
            # A thin fast channel should not set the width of a whole side.
            speed = float(np.percentile(medium.speed.take(-end, axis), 80))
            width = _WAVELENGTHS * speed / peak_frequency if peak_frequency else min(grid.extent) / 3
            cells[end] = max(math.ceil(min(width, 2 * max(grid.extent)) / grid.spacing[axis] - 1e-6), _FEWEST_CELLS)
        padding.append((cells[0], cells[1]))
    return Domain(medium, tuple(padding))
