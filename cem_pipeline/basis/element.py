"""One element, condensed onto its boundary.

Inside an element, the solution of any patch problem is linear in z = (u, e): the unknowns u on the element's boundary,
and the load e on its modes. Patch solves and online matrices need only a few small Gram matrices of that map.
"""

from dataclasses import dataclass

import numpy as np

from cem_pipeline.basis.eigenpairs import Spectrum
from cem_pipeline.support.arrays import Floats


@dataclass(frozen=True)
class Element:
    """A condensed element. Each matrix has a column for each entry of z."""

    spectrum: Spectrum
    penalty: float  # γ
    moments: Floats  # Cᵀq
    velocity_gram: Floats  # ψᵀA ψ
    pressure_gram: Floats  # qᵀρ q
    face_modes: list[Floats] | None = None  # for each side, as (fine face, mode); None if u has all the fine faces

    @property
    def boundary_size(self) -> int:
        """The number of unknowns on the element's boundary Γ."""
        return int(self.moments.shape[1] - self.moments.shape[0])

    @property
    def nbytes(self) -> int:
        arrays = [self.spectrum.vectors, self.spectrum.weight, self.moments, self.velocity_gram, self.pressure_gram]
        return sum(array.nbytes for array in arrays + (self.face_modes or []))

    @property
    def level(self) -> float:
        """The first entry of Cᵀq for the pressure that is 1 everywhere. The other entries are zero."""
        return float(np.sqrt(self.penalty * self.spectrum.weight.sum()))

    @property
    def outflow(self) -> Floats:
        """e − Cᵀq: the amplitudes of the modes in B ψ = C (e − Cᵀq)."""
        mode_loads = np.eye(self.moments.shape[1])[self.boundary_size :]
        return mode_loads - self.moments

    @property
    def penalised(self) -> Spectrum:
        """The spectrum in the weight γS, in which C is again the weight times the modes."""
        return self.spectrum.with_weight_times(self.penalty)

    def stiffness(self) -> Floats:
        """Ã + B̃ᵀW⁻¹B̃: what the element adds to the face system of a patch."""
        faces = self.boundary_size
        moments = self.moments[:, :faces]
        return self.velocity_gram[:faces, :faces] + moments.T @ moments

    def loads(self) -> Floats:
        """B̃ᵀW⁻¹C: the loads of the face system of the element's own patch."""
        return -self.moments[:, : self.boundary_size].T


def fine_velocities(face_modes: list[Floats] | None, u: Floats) -> Floats:
    """From columns of unknowns on an element's boundary to the velocities of its fine faces."""
    if face_modes is None:
        return u
    ends = np.cumsum([modes.shape[1] for modes in face_modes])
    amplitudes = np.split(u, ends[:-1])
    return np.vstack([modes @ each for modes, each in zip(face_modes, amplitudes, strict=True)])
