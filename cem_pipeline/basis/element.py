"""One element, condensed onto its boundary.

Inside an element, the solution of any patch problem is linear in z = (u, e): the unknowns u on the element's boundary,
and the load e on its modes. Patch solves and online matrices need only a few small Gram matrices of that map.
"""

from dataclasses import dataclass, field

import numpy as np

from cem_pipeline.basis.eigenpairs import Spectrum
from cem_pipeline.support.arrays import Floats


@dataclass(frozen=True)
class Element:
    """A condensed element. Each matrix has a column for each entry of z."""

    spectrum: Spectrum
    penalty: float  # γ
    moments: Floats  # Cᵀq
    flux_gram: Floats  # ψᵀA ψ
    state_gram: Floats  # qᵀρ q
    face_modes: list[Floats] | None = None  # for each side, as (fine face, mode); None if u has all the fine faces

    @property
    def boundary_size(self) -> int:
        """The number of unknowns on the element's boundary Γ."""
        return int(self.moments.shape[1] - self.moments.shape[0])

    @property
    def nbytes(self) -> int:
        arrays = [self.spectrum.vectors, self.spectrum.weight, self.moments, self.flux_gram, self.state_gram]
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

    @property
    def wave_stiffness(self) -> Floats:
        """Its share of the second-order system's K, which is R + Rᵀ − M_v."""
        coupling = self.outflow.T @ self.moments
        return coupling + coupling.T - self.flux_gram

    @property
    def mismatch(self) -> Floats:
        """Its share of R − M_v, which only the patches' cut keeps from being zero."""
        return self.outflow.T @ self.moments - self.flux_gram

    @property
    def stiffness_bound(self) -> Floats:
        """A definite matrix that bounds its share of K."""
        return self.flux_gram + self.moments.T @ self.moments + self.outflow.T @ self.outflow

    def null_coefficients(self, centre: Floats) -> Floats:
        """Those of its own functions in the states that K leaves at rest, as (mode, state), if it lies at `centre`."""
        return self.level * np.eye(len(self.moments), 1)

    def stiffness(self) -> Floats:
        """Ã + B̃ᵀW⁻¹B̃: what the element adds to the face system of a patch."""
        faces = self.boundary_size
        moments = self.moments[:, :faces]
        return self.flux_gram[:faces, :faces] + moments.T @ moments

    def loads(self) -> Floats:
        """B̃ᵀW⁻¹C: the loads of the face system of the element's own patch."""
        return -self.moments[:, : self.boundary_size].T


@dataclass(frozen=True)
class SolidElement(Element):
    """A condensed element of a solid. Its moments are Cᵀψ, and its Gram matrices are ψᵀK ψ and ψᵀM ψ."""

    shift: float = 0.0  # σ
    rigid_loads: Floats = field(default_factory=lambda: np.empty(0))  # e for each rigid motion about its own centre

    @property
    def wave_stiffness(self) -> Floats:
        return self.flux_gram

    @property
    def mismatch(self) -> Floats:
        return np.zeros(self.flux_gram.shape)

    @property
    def stiffness_bound(self) -> Floats:
        return self.flux_gram

    def null_coefficients(self, centre: Floats) -> Floats:
        coefficients = self.rigid_loads.copy()
        if coefficients.shape[1] > 1:  # a rotation about the origin also moves the centre
            coefficients[:, 2] += coefficients[:, :2] @ [-centre[1], centre[0]]
        return coefficients

    def stiffness(self) -> Floats:
        faces = slice(self.boundary_size)
        return super().stiffness() + self.shift * self.state_gram[faces, faces]

    def loads(self) -> Floats:
        return -super().loads()


def fine_velocities(face_modes: list[Floats] | None, u: Floats) -> Floats:
    """From columns of unknowns on an element's boundary to the velocities of its fine faces."""
    if face_modes is None:
        return u
    ends = np.cumsum([modes.shape[1] for modes in face_modes])
    amplitudes = np.split(u, ends[:-1])
    return np.vstack([modes @ each for modes, each in zip(face_modes, amplitudes, strict=True)])
