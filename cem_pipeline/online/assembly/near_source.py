"""The near-source correction of enriched traces.

The span of Q is orthogonal in L to the pressures with Cᵀq = 0. Those are too stiff to carry waves, so they
follow a source quasi-statically and add ẇ(t) · G′(r, s) to a trace, where G′ is the inverse of L among them.
G′ dies out within a few elements. It condenses like a patch problem with the constraint in place of the
penalty, so one solve on the coarse faces gives it exactly, and symmetric in r and s.
"""

from collections.abc import Sequence

import numpy as np

from cem_pipeline.basis.patch import FaceCholesky
from cem_pipeline.model.positions import Footprint
from cem_pipeline.online.assembly.element_loads import add_columns, loads_by_element
from cem_pipeline.online.assembly.multiscale import MultiscaleScheme
from cem_pipeline.support.arrays import Floats, Index, Ints
from cem_pipeline.support.threads import one_blas_thread


class NearSource:
    @one_blas_thread()
    def __init__(self, scheme: MultiscaleScheme, receivers: Sequence[Footprint]) -> None:
        self._scheme = scheme
        self._faces = faces = scheme.coarse.faces(scheme.coarse.everything)
        # G′ for each receiver: within its own elements with their sides closed, and through the coarse faces.
        self._within: dict[Index, tuple[Ints, Floats]] = {}
        loads = np.zeros((faces.size + 1, len(receivers)))
        for element, columns, weights in loads_by_element(scheme.coarse, [[r] for r in receivers]):
            self._within[element] = columns, scheme.interior(element).solve_beside_modes(weights.T)
            loads[np.ix_(faces.of_element[element], columns)] -= self._on_faces(
                element, weights @ scheme.extension(element)
            ).T
        self._through_faces = np.zeros_like(loads)
        self._through_faces[:-1] = FaceCholesky(faces, self._stiffness).solve(loads[:-1])

    def project(self, sources: Sequence[Sequence[Footprint]]) -> tuple[Floats, Floats]:
        """The scheme's `loads`, and G′ as (source, receiver). Both start from the same products."""
        scheme, coarse = self._scheme, self._scheme.coarse
        forces, green = (np.zeros((len(sources), size)) for size in (scheme.dimension, self._through_faces.shape[1]))
        for element, rows, loads in loads_by_element(coarse, sources):
            on_z = loads @ scheme.extension(element)
            add_columns(forces, rows, coarse.unknowns(coarse.patch(element)), on_z @ scheme.coordinates(element))
            green[rows] += self._on_faces(element, on_z) @ self._through_faces[self._faces.of_element[element]]
            if element in self._within:
                columns, pressure = self._within[element]
                green[np.ix_(rows, columns)] += loads @ pressure
        return forces.T, green

    def _on_faces(self, element: Index, on_z: Floats) -> Floats:
        faces = self._scheme.elements[element].boundary_size
        return on_z[:, :faces] + on_z[:, faces:] @ self._reaction(element)

    def _reaction(self, element: Index) -> Floats:
        """From u to the e that keeps Cᵀq = 0."""
        stored = self._scheme.elements[element]
        return (1 + stored.penalised.eigenvalues[:-1, None]) * stored.loads().T

    def _stiffness(self, element: Index) -> Floats:
        stored = self._scheme.elements[element]
        return stored.stiffness() - stored.loads() @ self._reaction(element)
