"""A scheme's lowest normal modes, by Lanczos on a sparse factor."""

import math

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from cem_pipeline.online.integrators.normal_modes import NormalModes
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.limits import require_memory


def lowest_modes(scheme: Scheme, count: int, factor_entries: float) -> NormalModes:
    """(K + σM)⁻¹M has them as its largest. K is dense, so the factor is that of the first-order system."""
    size, domain = scheme.dimension, scheme.domain
    need = 16 * factor_entries + 8 * (4 * size + math.prod(domain.shape)) * count
    require_memory(f"finding {count:,} modes of {size:,} unknowns", need)
    matrices, mass = scheme.matrices, scheme.matrices.pressure_mass
    # About the lowest frequency that is not zero, squared.
    shift = (np.pi / max(domain.medium.grid.extent)) ** 2 / np.mean(domain.rho) / np.mean(1 / domain.kappa)
    system = sparse.block_array([[matrices.velocity_mass, matrices.coupling], [matrices.coupling.T, -shift * mass]])
    sizes = np.abs(system.diagonal())
    if scheme.name != "fine":  # where M_v has no units, and a lone constant has no flow at all
        sizes[:-size] = sizes[:-size].clip(min=1e-6)
    scale = sparse.diags_array(np.where(sizes, sizes, 1.0) ** -0.5)
    nudge = sparse.diags_array(1e-12 * (np.arange(len(sizes)) < len(sizes) - size))  # M_v of a basis is singular
    factor = splu((scale @ system @ scale + nudge).tocsc(), "MMD_AT_PLUS_A", 1e-3)

    def solve(loads: Floats) -> Floats:
        whole = np.concatenate([np.zeros((len(sizes) - size, *loads.shape[1:])), -loads])
        return np.asarray((scale @ factor.solve(scale @ whole))[-size:])

    if 3 * count < size:
        inverse, start = LinearOperator((size, size), solve), np.random.default_rng(0).standard_normal(size)
        squares, shapes = eigsh(inverse, count, mass, -shift, OPinv=inverse, v0=start)
    else:
        values, shapes = linalg.eigh(mass @ solve(mass.toarray()), mass.toarray())
        squares = 1 / values.clip(min=1e-300) - shift
    order = np.argsort(squares)[:count]
    return NormalModes(np.sqrt(squares[order].clip(min=0.0)), shapes[:, order])
