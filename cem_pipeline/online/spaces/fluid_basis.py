"""The basis of a fluid, as one element sees it. Its state is the multiplier q of the patch problems."""

import numpy as np

from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.online.spaces.local_basis import LocalBasis
from cem_pipeline.physics.acoustic.condensation import ElementInterior
from cem_pipeline.physics.acoustic.faces import FaceSpace, element_faces
from cem_pipeline.physics.acoustic.pml_terms import LocalFields, pml_terms
from cem_pipeline.support.arrays import Floats, Index


class FluidBasis(LocalBasis):
    def fields(self, element: Index, z: Floats) -> tuple[Floats, Floats]:
        """q on the element's cells and ψ on its faces, for columns of z."""
        interior = self.interior(element)
        pressure = interior.pressure(z)
        return pressure, interior.velocity(z, pressure)

    def interior(self, element: Index) -> ElementInterior:
        kappa, _ = self.cells(element)
        stored = self.contents.element(element)
        return ElementInterior(self.faces(element), kappa, self.domain.medium.mass, stored.penalised, stored.face_modes)

    def cells(self, element: Index) -> tuple[Floats, Floats]:
        """κ and ρ on an element."""
        return self.domain.cells(self.coarse.window(element))

    def faces(self, element: Index) -> FaceSpace:
        return element_faces(self.coarse.element_shape(element), self.domain.spacing)

    def masses(self, element: Index) -> Floats:
        """∫ρ over each of the element's cells."""
        _, rho = self.cells(element)
        return self.faces(element).cell_volume * rho.ravel()

    def pad_terms(self, element: Index, directions: Floats, rate: float) -> tuple[Floats, Floats]:
        window = self.coarse.window(element)
        along_axes = np.ix_(*(rates[cells] for rates, cells in zip(self.domain.rates, window, strict=True)))
        sigmas = np.reshape(np.broadcast_arrays(*along_axes), (len(window), -1)) / rate
        pressure, velocity = self.fields(element, directions)
        medium = *self.cells(element), self.domain.medium.mass
        return pml_terms(LocalFields(self.faces(element), *medium, pressure, velocity / rate), sigmas)

    def lossy_gram(self, element: Index, losses: Losses, term: int) -> Floats:
        weight = losses.on(self.domain, self.coarse.window(element))[term].ravel()
        gram = self.contents.element(element).state_gram
        if not np.ptp(weight):
            return np.asarray(weight[0] * gram)
        pressure = self.interior(element).pressure(np.eye(len(gram)))
        return np.asarray(pressure.T @ ((weight * self.masses(element))[:, None] * pressure))

    def _state(self, element: Index, z: Floats) -> Floats:
        return self.interior(element).pressure(z)

    def _work(self, element: Index, loads: Floats) -> Floats:
        return self.interior(element).work(loads)
