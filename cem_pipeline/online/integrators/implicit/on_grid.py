"""Implicit steps on the fine grid, through one sparse factor. Their cost does not grow with the contrast."""

from collections.abc import Callable

from scipy import sparse
from scipy.sparse.linalg import splu

from cem_pipeline.online.integrators.implicit.stepper import Stepper
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.support.arrays import Floats, Sparse


class GridStepper(Stepper):
    def __init__(self, scheme: Scheme, rate: float) -> None:
        super().__init__(scheme, rate)
        matrices = scheme.matrices
        self._inertia = rate**2 * matrices.pressure_mass.diagonal()[:, None]
        self._inverse = _inverse(matrices.velocity_mass, matrices.coupling, self._inertia)

    def _add_inertia(self, pressure: Floats, total: Floats) -> None:
        total += self._inertia * pressure

    def _solve(self, loads: Floats) -> Floats:
        return self._inverse(loads)


def _inverse(velocity_mass: Sparse, coupling: Sparse, inertia: Floats) -> Callable[[Floats], Floats]:
    """Of Rᵀ M_v⁻¹ R plus the diagonal `inertia`."""
    if not velocity_mass.diagonal(1).any():
        stiffness = coupling.T @ sparse.diags_array(1 / velocity_mass.diagonal()) @ coupling
        return _factor(stiffness + sparse.diags_array(inertia[:, 0]))
    # K is dense along grid lines, but the same system is sparse in the velocities.
    back = sparse.diags_array(1 / inertia[:, 0]) @ coupling.T
    on_faces = _factor(velocity_mass + coupling @ back)
    return lambda loads: loads / inertia - back @ on_faces(back.T @ loads)


def _factor(matrix: Sparse) -> Callable[[Floats], Floats]:
    solve: Callable[[Floats], Floats] = splu(
        matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
    ).solve
    return solve
