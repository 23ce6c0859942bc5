"""What a build asks of each physics: the modes of a face, and a condensed element."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from cem_pipeline.basis.coarse_faces import CoarseFace, sides
from cem_pipeline.basis.coarse_grid import Block
from cem_pipeline.basis.eigenpairs import RoundedSpectrum
from cem_pipeline.basis.element import Element
from cem_pipeline.basis.face_box import FaceBox
from cem_pipeline.model.resolution import CUTOFF
from cem_pipeline.physics.acoustic.condensation import condense
from cem_pipeline.physics.acoustic.element_modes import counted_spectrum, spectrum_for_frequency
from cem_pipeline.physics.acoustic.face_modes import face_modes
from cem_pipeline.physics.elastic.cells import Cells
from cem_pipeline.physics.elastic.element_box import ElementBox
from cem_pipeline.physics.elastic.solid_condensation import condense_solid
from cem_pipeline.physics.elastic.solid_element_modes import shift_for_cutoff, solid_spectrum, weyl_frequency
from cem_pipeline.physics.elastic.solid_face_modes import solid_face_modes
from cem_pipeline.store.manifest import Manifest
from cem_pipeline.support.arrays import Floats, Index


@dataclass(frozen=True)
class Physics(ABC):
    """`fields` are those of the medium, on a face's box or on an element."""

    manifest: Manifest

    @abstractmethod
    def face_modes(self, fields: Mapping[str, Floats], box: FaceBox, frequency: float) -> Floats: ...

    @abstractmethod
    def element(self, element: Index, fields: Mapping[str, Floats], sampled: Mapping[CoarseFace, Floats]) -> Element:
        """`sampled` has the modes of those of its faces that have any."""

    def surroundings(self, element: Index) -> tuple[Hashable, ...]:
        """All but its cells and its face modes, on which an element depends."""
        coarse = self.manifest.coarse
        own = int(coarse.modes[element]), float(self.manifest.frequencies[element])
        if self.manifest.format_version == 1:  # which keeps every fine face, wherever the element lies
            return own
        return *own, coarse.free_sides(Block.of(element)), coarse.shared_sides(element)

    @property
    def _face_count(self) -> int | None:
        return self.manifest.face_modes if isinstance(self.manifest.face_modes, int) else None


class Acoustic(Physics):
    def face_modes(self, fields: Mapping[str, Floats], box: FaceBox, frequency: float) -> Floats:
        return face_modes(fields["kappa"], fields["rho"], self.manifest.grid.spacing, box, frequency, self._face_count)

    def element(self, element: Index, fields: Mapping[str, Floats], sampled: Mapping[CoarseFace, Floats]) -> Element:
        manifest = self.manifest
        coarse = manifest.coarse
        cells = fields["kappa"], fields["rho"], manifest.grid.spacing, manifest.mass
        count = int(coarse.modes[element])
        if manifest.has_spectral_modes:
            spectrum = spectrum_for_frequency(*cells, float(manifest.frequencies[element]), guess=count)
        else:
            spectrum = counted_spectrum(*cells, manifest.weight, count, manifest.chose_modes)
        if manifest.format_version > 1:
            spectrum = RoundedSpectrum.of(spectrum)
        by_side = None
        if manifest.has_face_modes:
            # A face on the domain's boundary keeps all of its fine faces, or none.
            sizes = zip(sides(element), coarse.face_areas[element], coarse.face_sizes[element], strict=True)
            by_side = [
                sampled[face] if face in sampled else np.eye(area, kept, dtype="f4") for face, area, kept in sizes
            ]
        return condense(*cells, spectrum, manifest.penalty, by_side)


class Elastic(Physics):
    def face_modes(self, fields: Mapping[str, Floats], box: FaceBox, frequency: float) -> Floats:
        return solid_face_modes(fields, self.manifest.grid, box, frequency, self._face_count)

    def element(self, element: Index, fields: Mapping[str, Floats], sampled: Mapping[CoarseFace, Floats]) -> Element:
        manifest = self.manifest
        coarse = manifest.coarse
        count = int(coarse.modes[element])
        cutoff = CUTOFF * float(manifest.frequencies[element])
        shift = shift_for_cutoff(cutoff or weyl_frequency(fields, manifest.grid.cell_volume, count))
        cells = Cells.of(fields, manifest.grid)
        box = ElementBox(cells, coarse.shared_sides(element), coarse.closed_sides(element), shift)
        spectrum = solid_spectrum(box, count, is_counted=not manifest.has_spectral_modes)
        nothing = np.empty((0, 2 * cells.components), np.float32)
        by_side = [sampled.get(face, nothing) for face in sides(element)] if manifest.has_face_modes else None
        return condense_solid(box, spectrum, by_side)


def physics_of(manifest: Manifest) -> Physics:
    return Elastic(manifest) if manifest.solid else Acoustic(manifest)
