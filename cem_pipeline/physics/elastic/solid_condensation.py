"""Static condensation of one element of a solid.

A patch problem is (A + C Cᵀ) ψ = C e, with C = √γ σM P. Inside an element its solution is linear in z = (u, e): the
unknowns u on the element's coarse faces and corners, and the load e on its modes. With H as the extension from the
boundary, and Y as the response to C with the boundary held,

    ψ = H u + Y t,    t = e − Cᵀψ = (1 + CᵀY)⁻¹ (e − CᵀH u).
"""

from functools import cached_property

import numpy as np

from cem_pipeline.basis.eigenpairs import Spectrum
from cem_pipeline.basis.element import SolidElement
from cem_pipeline.basis.penalty import element_penalty
from cem_pipeline.model.resolution import CUTOFF_EIGENVALUE
from cem_pipeline.physics.elastic.cells import node_coordinates, rigid_motions
from cem_pipeline.physics.elastic.element_box import ElementBox
from cem_pipeline.support.arrays import Floats


def condense_solid(box: ElementBox, spectrum: Spectrum, face_modes: list[Floats] | None) -> SolidElement:
    """Condense an element onto its boundary. This is exact for any modes, whether or not they are eigenvectors."""
    gamma = element_penalty(spectrum, "gap")
    interior = SolidInterior(box, spectrum, gamma, face_modes)
    functions = interior.functions
    inertia = functions.T @ (box.inertia @ functions)
    stiffness = interior.energies() - inertia
    # A column of zeros among the modes stands for an oscillator that nothing drives.
    idle = interior.boundary_size + np.flatnonzero(~spectrum.vectors.any(axis=0))
    inertia[idle, idle] = 1.0
    stiffness[idle, idle] = CUTOFF_EIGENVALUE
    cells = box.cells
    rigid = rigid_motions(node_coordinates(cells.shape, cells.spacing), cells.components)
    # A r = σM r for a rigid motion r, which gives its loads e.
    resting = (1 + 1 / gamma) * interior.constraints.T @ rigid.reshape(len(functions), -1)
    moments = np.eye(functions.shape[1])[interior.boundary_size :] - interior.amplitudes
    return SolidElement(spectrum, gamma, moments, stiffness, inertia / box.shift, face_modes, box.shift, resting)


class SolidInterior:
    """The displacements in one element, as (unknown, column)."""

    def __init__(self, box: ElementBox, spectrum: Spectrum, penalty: float, face_modes: list[Floats] | None) -> None:
        self.box = box
        self._boundary_map = box.boundary_map(face_modes)
        self.boundary_size = self._boundary_map.shape[1]
        self.constraints = np.sqrt(penalty) * _mode_loads(box, spectrum)  # C
        factor = box.factor
        condensed = factor.condense(self.constraints)
        self.on_boundary = condensed[factor.boundary]  # HᵀC
        condensed[factor.boundary] = 0.0
        self.responses = factor.extend(condensed)  # Y
        self.compliance = self.constraints.T @ self.responses  # CᵀY
        identity = np.eye(len(self.compliance))
        loads = np.hstack([-self.on_boundary.T @ self._boundary_map, identity])
        self.amplitudes = np.linalg.solve(identity + self.compliance, loads)  # t for each entry of z

    @property
    def nbytes(self) -> int:
        """With `functions`."""
        columns = 2 * len(self.amplitudes) + int(self.amplitudes.shape[1])
        return self.box.factor.nbytes + 8 * len(self.responses) * columns

    @cached_property
    def functions(self) -> Floats:
        """ψ for each entry of z."""
        functions = self.responses @ self.amplitudes
        functions[:, : self.boundary_size] += self.from_boundary(self._boundary_map)
        return np.asarray(functions)

    def energies(self) -> Floats:
        """ψᵀA ψ for each pair of entries of z. A does not couple H with Y."""
        gram = self.amplitudes.T @ self.compliance @ self.amplitudes
        faces = slice(self.boundary_size)
        gram[faces, faces] += self._boundary_map.T @ self.box.factor.schur @ self._boundary_map
        return np.asarray((gram + gram.T) / 2)

    def displacement(self, z: Floats) -> Floats:
        of_boundary = self.from_boundary(self._boundary_map @ z[: self.boundary_size])
        return np.asarray(of_boundary + self.responses @ (self.amplitudes @ z))

    def work(self, loads: Floats) -> Floats:
        """The transpose of `displacement`, as (z, column)."""
        factor = self.box.factor
        total = self.amplitudes.T @ (self.responses.T @ loads)
        total[: self.boundary_size] += self._boundary_map.T @ factor.condense(loads)[factor.boundary]
        return np.asarray(total)

    def from_boundary(self, values: Floats) -> Floats:
        """H, for values on the factor's boundary."""
        factor = self.box.factor
        extended = np.zeros((len(self.responses), values.shape[1]))
        extended[factor.boundary] = values
        return factor.extend(extended)


def _mode_loads(box: ElementBox, spectrum: Spectrum) -> Floats:
    """σM P, with the rounded modes made orthonormal in σM."""
    modes = spectrum.vectors / np.sqrt(np.where(box.weight, box.weight, 1.0))[:, None]
    loads = box.inertia @ modes
    gram = modes.T @ loads
    gram[np.diag_indices_from(gram)] += gram.diagonal() == 0
    return np.asarray(loads @ np.linalg.inv(np.linalg.cholesky(gram)).T)
