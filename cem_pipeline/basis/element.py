"""Static condensation of one element.

Inside an element, the solution of any patch problem is linear in z = (u, e): the velocities u on the
element's boundary faces Γ, and the load e on its modes. With the penalty γ taken into C = √γ S P, and W = L + C Cᵀ,

    q = W⁻¹(C e − B̃ u),    ψ_I = A_II⁻¹(B_Iᵀ q − A_IΓ u),    B̃ = B_Γ − B_I A_II⁻¹ A_IΓ.

Patch solves and online matrices need only a few small Gram matrices of that map.
"""

from dataclasses import dataclass

import numpy as np

from cem_pipeline.basis.penalty import element_penalty
from cem_pipeline.basis.spectral import Spectrum, lowest_modes
from cem_pipeline.basis.weight import element_weight
from cem_pipeline.fem.faces import FaceSpace, element_faces
from cem_pipeline.fem.hybrid import PressureSolver
from cem_pipeline.fem.tridiagonal import Tridiagonal
from cem_pipeline.support.arrays import Floats, Ints
from cem_pipeline.support.threads import one_blas_thread


@dataclass(frozen=True)
class Element:
    """A condensed element. Each matrix has a column for each entry of z."""

    spectrum: Spectrum
    penalty: float  # γ
    moments: Floats  # Cᵀq
    velocity_gram: Floats  # ψᵀA ψ
    pressure_gram: Floats  # qᵀρ q

    @property
    def boundary_size(self) -> int:
        return int(self.moments.shape[1] - self.moments.shape[0])

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self.spectrum.modes, self.moments, self.velocity_gram, self.pressure_gram))

    @property
    def outflow(self) -> Floats:
        """e − Cᵀq: the amplitudes of the modes in B ψ = C (e − Cᵀq)."""
        return np.eye(self.moments.shape[1])[self.boundary_size :] - self.moments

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


def condense(
    kappa: Floats, rho: Floats, spacing: tuple[float, ...], mass: str, modes: int, weight: str, penalty: str
) -> Element:
    faces = element_faces(kappa.shape, spacing)
    spectrum = lowest_modes(faces, kappa, mass, element_weight(kappa, rho, spacing, weight), modes)
    gamma = element_penalty(spectrum, penalty)
    interior = ElementInterior(faces, kappa, mass, spectrum.with_weight_times(gamma))
    each = np.eye(faces.boundary.size + modes)
    pressure = interior.pressure(each)
    velocity = interior.velocity(each, pressure)
    return Element(
        spectrum,
        gamma,
        moments=interior.constraints.T @ pressure,
        velocity_gram=velocity.T @ (interior.mass @ velocity),
        pressure_gram=pressure.T @ (faces.cell_volume * rho.reshape(-1, 1) * pressure),
    )


class ElementInterior:
    """The fine-grid fields of one element, for columns of z."""

    @one_blas_thread()
    def __init__(self, faces: FaceSpace, kappa: Floats, mass: str, spectrum: Spectrum) -> None:
        """`spectrum` is the penalised one."""
        self.mass = faces.mass(1 / kappa, mass)
        self.constraints = spectrum.weight[:, None] * spectrum.modes
        self._faces = faces
        self._spectrum = spectrum
        # L is singular. Tying one cell down changes no solution whose load sums to zero.
        anchor = np.zeros(kappa.size)
        anchor[kappa.argmax()] = kappa.max() * faces.cell_volume / min(faces.spacing) ** 2
        self._solver = PressureSolver(faces, kappa, mass, anchor)

    @one_blas_thread()
    def pressure(self, z: Floats) -> Floats:
        """q, as (cell, column)."""
        faces = self._faces
        return self._solve(self.constraints @ z[faces.boundary.size :] - faces.divergence @ self.velocity(z, None))

    def velocity(self, z: Floats, pressure: Floats | None) -> Floats:
        """ψ, as (face, column), from the result of `pressure`."""
        faces = self._faces
        given = np.zeros((faces.size, z.shape[1]))
        given[faces.boundary] = z[: faces.boundary.size]
        return complete_velocity(faces, self.mass, faces.interior, given, pressure)

    @one_blas_thread()
    def work(self, loads: Floats) -> Floats:
        """The transpose of `pressure`, as (z, column)."""
        faces, pressure = self._faces, self._solve(loads)
        closed = self.velocity(np.zeros((faces.boundary.size, loads.shape[1])), pressure)
        on_faces = self.mass @ closed - faces.divergence.T @ pressure
        return np.vstack([on_faces[faces.boundary], self.constraints.T @ pressure])

    def _solve(self, loads: Floats) -> Floats:
        """W is 1 + Λ on the modes, and L beside them."""
        modes, eigenvalues = self._spectrum.modes, self._spectrum.eigenvalues[:-1, None]
        pressure: Floats = modes @ (modes.T @ loads / (1 + eigenvalues)) + self.solve_beside_modes(loads)
        return pressure

    @one_blas_thread()
    def solve_beside_modes(self, loads: Floats) -> Floats:
        """The inverse of L among the pressures with Cᵀq = 0."""
        modes = self._spectrum.modes
        pressure = self._solver.solve(loads - self.constraints @ (modes.T @ loads))
        return pressure - modes @ (self.constraints.T @ pressure)


def complete_velocity(
    faces: FaceSpace, mass: Tridiagonal, unknown: Ints, given: Floats, pressure: Floats | None
) -> Floats:
    """Solve A ψ = Bᵀq on the faces `unknown`, where `given` is zero; keep `given` on the others."""
    loads = -(mass @ given)
    if pressure is not None:
        loads += faces.divergence.T @ pressure
    velocity = given.copy()
    velocity[unknown] = mass.restrict(unknown).solve(loads[unknown])
    return velocity
