"""The normal modes of a multiscale scheme: Rᵀ M_v⁻¹ R Φ = M_p Φ ω², with ΦᵀM_p Φ = 1."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cem_pipeline.online.assembly.multiscale import MultiscaleScheme
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.limits import format_seconds, require_memory
from cem_pipeline.support.progress import log

_COLUMNS_AT_ONCE = 1024


@dataclass(frozen=True)
class NormalModes:
    frequencies: Floats  # ω, ascending
    shapes: Floats  # Φ


def decomposition_bytes(dimension: int) -> float:
    return 8 * 4.5 * dimension**2


def decomposition_seconds(dimension: int) -> float:
    return 2.5e-10 * dimension**3


def require_modal_memory(dimension: int) -> None:
    advice = 'use integrator = "leapfrog"'
    require_memory(f"diagonalising {dimension} unknowns", decomposition_bytes(dimension), advice=advice)


def are_known(scheme: MultiscaleScheme) -> bool:
    return scheme.has_derived("modes")


def normal_modes(scheme: MultiscaleScheme) -> NormalModes:
    return NormalModes(**scheme.derived("modes", lambda: vars(_decompose(scheme))))


def _decompose(scheme: MultiscaleScheme) -> NormalModes:
    size = scheme.dimension
    require_modal_memory(size)
    log.info(
        "Diagonalising %d unknowns, once for this basis: about %s", size, format_seconds(decomposition_seconds(size))
    )
    stiffness = np.empty((size, size), order="F")
    for start in range(0, size, _COLUMNS_AT_ONCE):
        identity = np.eye(size, min(_COLUMNS_AT_ONCE, size - start), -start)
        stiffness[:, start : start + _COLUMNS_AT_ONCE] = scheme.stiffness(identity)
    mass = scheme.matrices.pressure_mass.toarray(order="F")
    mass[np.diag_indices(size)] += scheme.pressure_mass.shift
    squares, shapes = linalg.eigh(stiffness, mass, overwrite_a=True, overwrite_b=True, check_finite=False)
    return NormalModes(np.sqrt(np.maximum(squares, 0.0)), np.ascontiguousarray(shapes))
