"""An element of a solid with the constraint Cᵀu = 0 in place of the penalty, and with every node of its faces."""

import numpy as np

from cem_pipeline.physics.elastic.solid_condensation import SolidInterior
from cem_pipeline.support.arrays import Floats

_SLACK = 1e-6  # of the constraint, which a mode that lies on the element's faces alone could not meet otherwise


class ConstrainedElement:
    """Under the loads f, u = H g + A⁻¹f − Y λ, with the boundary values g and λ = (CᵀY)⁻¹ (CᵀH g + Yᵀf)."""

    def __init__(self, interior: SolidInterior) -> None:
        self._interior = interior
        self._factor = interior.box.factor
        self._boundary_map = interior.box.boundary_map(None)
        self._moments = interior.on_boundary.T @ self._boundary_map
        self._rigidity = np.linalg.inv(interior.compliance + _SLACK * np.eye(len(interior.compliance)))

    def stiffness(self) -> Floats:
        plain = self._boundary_map.T @ self._factor.schur @ self._boundary_map
        return np.asarray(plain + self._moments.T @ self._rigidity @ self._moments)

    def boundary_loads(self, loads: Floats) -> Floats:
        plain = self._boundary_map.T @ self._factor.condense(loads)[self._factor.boundary]
        return np.asarray(plain - self._moments.T @ self._rigidity @ (self._interior.responses.T @ loads))

    def displacement(self, on_boundary: Floats, loads: Floats | None) -> Floats:
        interior = self._interior
        plain = interior.from_boundary(self._boundary_map @ on_boundary)
        moments = self._moments @ on_boundary
        if loads is not None:
            plain += self._factor.solve(loads)
            moments += interior.responses.T @ loads
        return np.asarray(plain - interior.responses @ (self._rigidity @ moments))
