"""A system's lowest normal modes, by Lanczos on a sparse factor."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from cem_pipeline.model.domain import Domain
from cem_pipeline.online.integrators.modal.normal_modes import NormalModes
from cem_pipeline.physics.acoustic.mixed_system import Matrices
from cem_pipeline.support.arrays import Floats, Sparse
from cem_pipeline.support.threads import one_blas_thread

_NUDGE = 1e-12  # on the scaled diagonal of M_v, which is singular for a basis
_PIVOTING = 1e-3
LANCZOS_SHARE = 1 / 3  # of all the modes, beyond which a dense solve is quicker


def lowest_modes(matrices: Matrices, domain: Domain, count: int, least_velocity_mass: float) -> NormalModes:
    """(K + σM)⁻¹M has them as its largest. K is dense, so the factor is that of the first-order system.

    A diagonal entry of M_v below `least_velocity_mass` is not used as a scale.
    """
    mass = matrices.pressure_mass
    velocities = matrices.velocity_mass.shape[0]
    # About the lowest frequency that is not zero, squared.
    shift = (np.pi / max(domain.medium.grid.extent)) ** 2 / np.mean(domain.rho) / np.mean(1 / domain.kappa)
    system = sparse.block_array([[matrices.velocity_mass, matrices.coupling], [matrices.coupling.T, -shift * mass]])
    sizes = np.abs(system.diagonal())
    sizes[:velocities] = sizes[:velocities].clip(min=least_velocity_mass)
    scale = sparse.diags_array(np.where(sizes, sizes, 1.0) ** -0.5)
    nudge = sparse.diags_array(_NUDGE * (np.arange(len(sizes)) < velocities))
    factor = splu((scale @ system @ scale + nudge).tocsc(), "MMD_AT_PLUS_A", _PIVOTING)

    def solve(loads: Floats) -> Floats:
        whole = np.concatenate([np.zeros((velocities, *loads.shape[1:])), -loads])
        return np.asarray((scale @ factor.solve(scale @ whole))[velocities:])

    return _largest_of_inverse(solve, mass, shift, count)


def lowest_solid_modes(mass: Sparse, stiffness: Sparse, domain: Domain, count: int) -> NormalModes:
    shift = (np.pi / max(domain.medium.grid.extent)) ** 2 * np.mean(domain.kappa) / np.mean(domain.rho)
    factor = splu((stiffness + shift * mass).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return _largest_of_inverse(factor.solve, mass, shift, count)


def _largest_of_inverse(solve: Callable[[Floats], Floats], mass: Sparse, shift: float, count: int) -> NormalModes:
    """`solve` applies (K + shift · M)⁻¹."""
    size = mass.shape[0]
    if count < LANCZOS_SHARE * size:
        inverse = LinearOperator((size, size), solve)
        start = np.random.default_rng(0).standard_normal(size)
        squares, shapes = eigsh(inverse, count, mass, -shift, OPinv=inverse, v0=start)
    else:
        with one_blas_thread():  # OpenBLAS's threaded Cholesky factor crashes on large matrices
            values, shapes = linalg.eigh(mass @ solve(mass.toarray()), mass.toarray())
        squares = 1 / values.clip(min=1e-300) - shift
    order = np.argsort(squares)[:count]
    return NormalModes(np.sqrt(squares[order].clip(min=0.0)), shapes[:, order])
