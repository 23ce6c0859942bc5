"""The basis of a solid, as one element sees it."""

from typing import cast

import numpy as np

from cem_pipeline.basis.element import SolidElement
from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.online.spaces.local_basis import LocalBasis
from cem_pipeline.physics.elastic.cells import Cells, assembled
from cem_pipeline.physics.elastic.element_box import ElementBox
from cem_pipeline.physics.elastic.losses import lossy_stiffness
from cem_pipeline.physics.elastic.solid_condensation import SolidInterior
from cem_pipeline.store.contents import Contents
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.caching import ArrayCache

_INTERIOR_BYTES = 300 * 10**6
_FAINT_FIELD = 1e-4  # a squared norm in D, over that of an own mode at the unit of frequency
_DAMPING = ((0, 1, 0), (1, 0, 0))  # the filter s


class SolidBasis(LocalBasis):
    def __init__(self, contents: Contents) -> None:
        super().__init__(contents)
        self._interiors = ArrayCache(_INTERIOR_BYTES)

    def interior(self, element: Index) -> SolidInterior:
        """Equal elements share theirs, as those of a pad do."""
        stored = cast(SolidElement, self.contents.element(element))
        sides = self.coarse.shared_sides(element), self.coarse.closed_sides(element)

        def solve() -> SolidInterior:
            box = ElementBox(self.cells(element), *sides, stored.shift)
            return SolidInterior(box, stored.spectrum, stored.penalty, stored.face_modes)

        return self._interiors.get((self.contents.versions.elements[element], *sides), solve)

    def cells(self, element: Index) -> Cells:
        return Cells.of(self.domain.fields(self.coarse.window(element)), self.domain.medium.grid)

    def gram(self, element: Index, matrices: Floats) -> Floats:
        """The sum of some matrices of an element's cells, for the entries of z."""
        functions = self.interior(element).functions
        return np.asarray(functions.T @ (assembled(matrices) @ functions))

    def damped_mass(self, element: Index, power: int) -> Floats:
        """The mass times a power of the damping layer's σ."""
        sigma = self.domain.damping(self.coarse.window(element))
        if not sigma.any():
            return np.zeros(self.contents.element(element).state_gram.shape)
        return self.gram(element, sigma[..., None, None] ** power * self.cells(element).mass())

    def wave_stiffness(self, element: Index) -> Floats:
        return super().wave_stiffness(element) + self.damped_mass(element, 2)

    def pad_terms(self, element: Index, directions: Floats, rate: float) -> tuple[Floats, Floats]:
        sizes, fields = np.linalg.eigh(directions.T @ self.damped_mass(element, 1) @ directions * (2 / rate))
        kept = sizes > _FAINT_FIELD**2
        return (fields[:, kept] * np.sqrt(sizes[kept])).T, np.tile(_DAMPING, (int(kept.sum()), 1, 1)).astype(float)

    def lossy_gram(self, element: Index, losses: Losses, term: int) -> Floats:
        weights = losses.on(self.domain, self.coarse.window(element))[term]
        if not np.ptp(weights):
            return np.asarray(weights.flat[0] * self.contents.element(element).flux_gram)
        return self.gram(element, lossy_stiffness(self.cells(element), weights))

    def _state(self, element: Index, z: Floats) -> Floats:
        return self.interior(element).displacement(z)

    def _work(self, element: Index, loads: Floats) -> Floats:
        return self.interior(element).work(loads)
