"""The domain that is computed on: the user's medium, with a damped pad outside each absorbing side."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from cem_pipeline.arrays import Floats, Index, Sides, Window
from cem_pipeline.model.medium import Medium, sides_of_kind

Padding: TypeAlias = tuple[tuple[int, int], ...]  # cells added below and above along each axis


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

    def interior(self, face_axis: int | None = None) -> Window:
        """The user's cells, or the user's faces along an axis, within the padded grid."""
        pairs = enumerate(zip(self.padding, self.medium.grid.shape, strict=True))
        return tuple(slice(low, low + cells + (axis == face_axis)) for axis, ((low, _), cells) in pairs)


def padded_shape(shape: Index, padding: Padding) -> Index:
    return tuple(cells + sum(pad) for cells, pad in zip(shape, padding, strict=True))


def pad_medium(medium: Medium) -> Domain:
    return Domain(medium, ((0, 0),) * len(medium.grid.dims))
