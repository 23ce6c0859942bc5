"""The outlines of a solid's spaces."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from cem_pipeline.basis.face_box import FaceBox
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.solid import Solid
from cem_pipeline.online.spaces.outline import BasisOutline, GridOutline
from cem_pipeline.physics.elastic.solid_face_modes import solid_face_modes
from cem_pipeline.physics.elastic.solid_grid import moving_nodes
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.support.arrays import Window

_TOP_OVER_CUTOFF = 2.0  # a basis's highest frequency over its elements' cutoff, apart from a few slivers


@dataclass(frozen=True)
class SolidGridOutline(GridOutline):
    @cached_property
    def dimension(self) -> int:
        return int(moving_nodes(self.domain).sum()) * len(cast(Solid, self.domain.medium).components)

    @property
    def highest_frequency(self) -> float:
        return float(self._top_per_speed * cast(Solid, self.domain.medium)._fastest.max())


@dataclass(frozen=True)
class SolidBasisOutline(BasisOutline):
    reach = 2.5  # since a P wave crosses more of its elements in a step

    @cached_property
    def highest_frequency(self) -> float:
        """Stiff grains and inclusions do not stiffen the basis, since its elements count their modes by frequency."""
        return _TOP_OVER_CUTOFF * float(np.median(self._local_tops))

    def _face_mode_count(self, window: Window, box: FaceBox, frequency: float) -> int:
        modes = solid_face_modes(self.domain.fields(window), self.domain.medium.grid, box, frequency, None)
        return len(modes.T) - 2 * self.coarse.values_per_cell


def basis_outline(scheme: str, domain: Domain, store: BasisStore, cached: set[str]) -> BasisOutline:
    return (SolidBasisOutline if domain.is_solid else BasisOutline).of(scheme, domain, store, cached)
