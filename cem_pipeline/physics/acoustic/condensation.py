"""Static condensation of one element.

Inside an element, the solution of any patch problem is linear in z = (u, e): the velocities u on the
element's boundary faces Γ, and the load e on its modes. With the penalty γ taken into C = √γ S P, and W = L + C Cᵀ,

    q = W⁻¹(C e − B̃ u),    ψ_I = A_II⁻¹(B_Iᵀ q − A_IΓ u),    B̃ = B_Γ − B_I A_II⁻¹ A_IΓ.

Patch solves and online matrices need only a few small Gram matrices of that map.
"""

from functools import cached_property

import numpy as np

from cem_pipeline.basis.element import Element
from cem_pipeline.basis.penalty import element_penalty
from cem_pipeline.basis.spectral import Spectrum, lowest_modes
from cem_pipeline.linalg.tridiagonal import Tridiagonal
from cem_pipeline.physics.acoustic.faces import FaceSpace, element_faces
from cem_pipeline.physics.acoustic.slabs import PressureSolver
from cem_pipeline.physics.acoustic.weight import element_weight
from cem_pipeline.support.arrays import Floats, Ints
from cem_pipeline.support.threads import one_blas_thread


def condense(
    kappa: Floats,
    rho: Floats,
    spacing: tuple[float, ...],
    mass: str,
    modes: int,
    weight: str,
    penalty: str,
    roughly: bool = False,
) -> Element:
    """Solve one element's spectral problem, and condense the element onto its boundary.

    With `roughly`, the highest modes are only approximate eigenvectors. The condensation is exact for any modes.
    """
    faces = element_faces(kappa.shape, spacing)
    diagonal = element_weight(kappa, rho, spacing, weight)
    shifted = PressureSolver(faces, kappa, mass, reaction=diagonal)
    spectrum = lowest_modes(shifted.solve, diagonal, kappa.shape, spacing, modes, roughly)
    gamma = element_penalty(spectrum, penalty)
    penalised = spectrum.with_weight_times(gamma)
    moments, pressure, velocity_gram = ElementInterior(faces, kappa, mass, penalised).condensed()
    pressure *= np.sqrt(faces.cell_volume * rho.reshape(-1, 1))
    return Element(spectrum, gamma, moments, velocity_gram, pressure_gram=pressure.T @ pressure)


class ElementInterior:
    """The fine-grid fields of one element, for columns of z.

    A pressure is split as X a + q′, with a = Cᵀq and Cᵀq′ = 0. X has the least energy for its moments, so L does not
    couple the two parts, and W is 1 + XᵀL X on the first. For exact eigenvectors X is P, and XᵀL X is Λ.
    """

    @one_blas_thread()
    def __init__(self, faces: FaceSpace, kappa: Floats, mass: str, spectrum: Spectrum) -> None:
        """`spectrum` must include the penalty, as `Element.penalised` does."""
        self.mass = faces.mass(1 / kappa, mass)
        self.constraints = spectrum.weight[:, None] * spectrum.modes
        self._faces = faces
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
        faces = self._faces
        given = np.zeros((faces.size, z.shape[1]))
        given[faces.boundary] = z[: faces.boundary.size]
        return complete_velocity(faces, self.mass, faces.interior, given, pressure)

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

    @cached_property
    def _boundary(self) -> tuple[Floats, Floats]:
        """B̃ and Ã. A velocity on Γ reaches only along its own grid line, so two solves give them all."""
        faces = self._faces
        ends = faces.line_ends
        boundary_size = faces.boundary.size
        # One column has a unit velocity at the low end of every grid line, and the other at the high end.
        is_high = np.isin(np.arange(boundary_size), ends[..., 1])
        velocity = self.velocity(np.stack([~is_high, is_high], axis=1), None)

        cells = np.arange(faces.cell_count)[:, None, None]
        areas = faces.cell_volume / np.array(faces.spacing)[:, None]
        low = faces.cell_faces[..., 0]
        outflow = np.zeros((faces.cell_count, boundary_size))
        outflow[cells, ends] = areas * (velocity[low + 1] - velocity[low])

        reactions = (self.mass @ velocity)[faces.boundary]
        boundary_mass = np.zeros((boundary_size, boundary_size))
        boundary_mass[ends[..., :, None], ends[..., None, :]] = reactions[ends]
        return outflow, boundary_mass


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
