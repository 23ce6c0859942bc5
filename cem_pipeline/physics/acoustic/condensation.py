"""Static condensation of one element.

Inside an element, the solution of any patch problem is linear in z = (u, e): the velocities u on the
element's boundary faces Γ, and the load e on its modes. With the penalty γ taken into C = √γ S P, and W = L + C Cᵀ,

    q = W⁻¹(C e − B̃ u),    ψ_I = A_II⁻¹(B_Iᵀ q − A_IΓ u),    B̃ = B_Γ − B_I A_II⁻¹ A_IΓ.

With face modes, u holds their amplitudes, and B̃ and Ã are restricted to them.
Patch solves and online matrices need only a few small Gram matrices of that map.
"""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from cem_pipeline.basis.eigenpairs import Spectrum
from cem_pipeline.basis.element import Element, fine_velocities
from cem_pipeline.basis.penalty import element_penalty
from cem_pipeline.linalg.tridiagonal import Tridiagonal
from cem_pipeline.physics.acoustic.faces import FaceSpace, element_faces
from cem_pipeline.physics.acoustic.pressure_solver import PressureSolver
from cem_pipeline.support.arrays import Floats, Ints
from cem_pipeline.support.threads import one_blas_thread


def condense(
    kappa: Floats,
    rho: Floats,
    spacing: tuple[float, ...],
    mass: str,
    spectrum: Spectrum,
    penalty: str,
    face_modes: list[Floats] | None = None,
) -> Element:
    """Condense an element onto its boundary. This is exact for any modes, whether or not they are eigenvectors."""
    faces = element_faces(kappa.shape, spacing)
    gamma = element_penalty(spectrum, penalty)
    interior = ElementInterior(faces, kappa, mass, spectrum.with_weight_times(gamma), face_modes)
    moments, pressure, flux_gram = interior.condensed()
    pressure *= np.sqrt(faces.cell_volume * rho.reshape(-1, 1))
    return Element(spectrum, gamma, moments, flux_gram, pressure.T @ pressure, face_modes)


class ElementInterior:
    """The fine-grid fields of one element, for columns of z.

    A pressure is split as X a + q′, with a = Cᵀq and Cᵀq′ = 0. X has the least energy for its moments, so L does not
    couple the two parts, and W is 1 + XᵀL X on the first. For exact eigenvectors X is P, and XᵀL X is Λ.
    """

    @one_blas_thread()
    def __init__(
        self, faces: FaceSpace, kappa: Floats, mass: str, spectrum: Spectrum, face_modes: list[Floats] | None = None
    ) -> None:
        """`spectrum` must include the penalty, as `Element.penalised` does."""
        self.mass = faces.mass(1 / kappa, mass)
        self.constraints = spectrum.weight[:, None] * spectrum.modes
        self._faces = faces
        self._face_modes = face_modes
        # L is singular. Tying one cell down changes no solution whose load sums to zero.
        anchor = np.zeros(kappa.size)
        anchor[kappa.argmax()] = kappa.max() * faces.cell_volume / min(faces.spacing) ** 2
        self._solver = PressureSolver(faces, kappa, mass, anchor)

        # The constant mode has no energy, so only the other modes need a solve.
        count = spectrum.modes.shape[1]
        constant = spectrum.modes[:, :1]
        others = self.constraints[:, 1:]
        responses = self._solver.solve(others)
        responses -= constant @ (self.constraints[:, :1].T @ responses)
        self._energy = np.zeros((count, count))  # XᵀL X
        self._energy[1:, 1:] = np.linalg.inv(others.T @ responses)
        self._lifted = spectrum.modes.copy()  # X
        self._lifted[:, 1:] = responses @ self._energy[1:, 1:]
        self._softness = np.linalg.inv(np.eye(count) + self._energy)  # W⁻¹ on the span of X

    def condensed(self) -> tuple[Floats, Floats, Floats]:
        """Cᵀq, q and ψᵀAψ for each entry of z. The last is uᵀÃ u + qᵀL q, so it needs no velocities."""
        outflow, boundary_mass = self._boundary
        boundary_size = outflow.shape[1]
        mode_loads = np.hstack([-self._lifted.T @ outflow, np.eye(len(self._energy))])
        moments = self._softness @ mode_loads
        remainder = self.solve_beside_modes(outflow)
        pressure = self._lifted @ moments
        pressure[:, :boundary_size] -= remainder
        gram = moments.T @ self._energy @ moments
        gram[:boundary_size, :boundary_size] += boundary_mass + outflow.T @ remainder
        return moments, pressure, (gram + gram.T) / 2

    @one_blas_thread()
    def pressure(self, z: Floats) -> Floats:
        """The pressure q, as (cell, column)."""
        outflow, _ = self._boundary
        boundary_size = outflow.shape[1]
        velocities = z[:boundary_size]
        mode_loads = z[boundary_size:]
        return self._solve(self.constraints @ mode_loads - outflow @ velocities)

    def velocity(self, z: Floats, pressure: Floats | None) -> Floats:
        """The velocity ψ, as (face, column), from z and the result of `pressure`. None stands for zero pressure."""
        u = z[: len(z) - len(self._energy)]
        return self._from_boundary(fine_velocities(self._face_modes, u), pressure)

    @one_blas_thread()
    def work(self, loads: Floats) -> Floats:
        """The transpose of `pressure`, as (z, column)."""
        pressure = self._solve(loads)
        outflow, _ = self._boundary
        return np.vstack([-outflow.T @ pressure, self.constraints.T @ pressure])

    @one_blas_thread()
    def solve_beside_modes(self, loads: Floats) -> Floats:
        """Apply the inverse of L among the pressures with Cᵀq = 0."""
        pressure = self._solver.solve(loads - self.constraints @ (self._lifted.T @ loads))
        pressure -= self._lifted @ (self.constraints.T @ pressure)
        return pressure

    def _solve(self, loads: Floats) -> Floats:
        """Apply W⁻¹."""
        moments = self._softness @ (self._lifted.T @ loads)
        pressure: Floats = self._lifted @ moments + self.solve_beside_modes(loads)
        return pressure

    def _from_boundary(self, fine: Floats, pressure: Floats | None) -> Floats:
        faces = self._faces
        given = np.zeros((faces.size, fine.shape[1]))
        given[faces.boundary] = fine
        return complete_velocity(faces, self.mass, faces.interior, given, pressure)

    @cached_property
    def _boundary(self) -> tuple[Floats, Floats]:
        """B̃ and Ã. A velocity on Γ reaches only along its own grid line, so two solves give them all."""
        faces = self._faces
        ends = faces.line_ends
        fine_size = faces.boundary.size
        # One column has a unit velocity at the low end of every grid line, and the other at the high end.
        is_high = np.isin(np.arange(fine_size), ends[..., 1])
        velocity = self._from_boundary(np.stack([~is_high, is_high], axis=1), None)

        areas = faces.cell_volume / np.array(faces.spacing)[:, None]
        low = faces.cell_faces[..., 0]
        entries = areas * (velocity[low + 1] - velocity[low])
        starts = np.arange(0, ends.size + 1, ends[0].size)
        outflow = sparse.csr_array((entries.ravel(), ends.ravel(), starts), shape=(faces.cell_count, fine_size))

        line_ends = np.empty((fine_size, 2), int)  # of the grid line of each face of Γ
        line_ends[ends] = ends[..., None, :]
        reactions = (self.mass @ velocity)[faces.boundary]
        starts = np.arange(0, line_ends.size + 1, 2)
        boundary_mass = sparse.csr_array((reactions.ravel(), line_ends.ravel(), starts), shape=(fine_size, fine_size))
        if self._face_modes is None:
            return outflow.toarray(), boundary_mass.toarray()
        modes = linalg.block_diag(*self._face_modes).astype(float)
        return outflow @ modes, modes.T @ (boundary_mass @ modes)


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
