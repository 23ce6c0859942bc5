"""The records of store format 3, which is format 2 with the elements of a solid."""

import numpy as np

from cem_pipeline.basis.eigenpairs import Spectrum
from cem_pipeline.basis.element import Element, SolidElement
from cem_pipeline.basis.penalty import element_penalty
from cem_pipeline.store.compact_records import CompactRecords, pack_arrays, unpack_arrays
from cem_pipeline.store.records import Packed, Summary, lower_triangle, symmetric
from cem_pipeline.support.arrays import Index


class SolidRecords(CompactRecords):
    def pack_element(self, element: Element, face_versions: Index) -> Packed:
        assert isinstance(element, SolidElement)
        arrays = [
            element.spectrum.eigenvalues,
            np.array(face_versions, int),
            np.array([element.shift]),
            element.rigid_loads,
            element.spectrum.vectors,
            element.moments,
            lower_triangle(element.flux_gram),
            lower_triangle(element.state_gram),
            *(element.face_modes or []),
        ]
        return pack_arrays(arrays)

    def unpack_element(self, index: Index, packed: Packed) -> SolidElement:
        eigenvalues, _, shift, rigid_loads, vectors, moments, stiffness, mass, *face_modes = unpack_arrays(packed)
        spectrum = Spectrum(np.empty(0), vectors.copy(), eigenvalues.ravel().copy())
        size = moments.shape[1]
        return SolidElement(
            spectrum=spectrum,
            penalty=element_penalty(spectrum, self._manifest.penalty),
            moments=moments.copy(),
            flux_gram=symmetric(stiffness.ravel(), size),
            state_gram=symmetric(mass.ravel(), size),
            face_modes=[modes.copy() for modes in face_modes] or None,
            shift=shift.item(),
            rigid_loads=rigid_loads.copy(),
        )

    def summary(self, index: Index, packed: Packed) -> Summary:
        summary = super().summary(index, packed)
        if not self._manifest.has_face_modes:
            return summary
        components = self._manifest.coarse.values_per_cell
        of_faces = [columns - 2 * components for columns in summary.face_sizes]  # without those of the corners
        return summary._replace(face_sizes=(*of_faces, *[components] * 4))
