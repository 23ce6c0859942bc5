"""The normal modes of a multiscale scheme: Rᵀ M_v⁻¹ R Φ = M_p Φ ω², with ΦᵀM_p Φ = 1.

LAPACK's generalised solver is avoided. Its threaded Cholesky factor crashes OpenBLAS from about 16,000 unknowns, and
SciPy holds the interpreter's lock while it runs, which freezes a Dask scheduler in this process. The factor of M_p
that the scheme has, in small panels, reduces the problem to one for NumPy, which has neither fault.
"""

from dataclasses import dataclass

import numpy as np

from cem_pipeline.linalg.panels import PanelCholesky
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.progress import log

MOST_UNKNOWNS = 32_766  # beyond, the size of LAPACK's workspace overflows 32 bits
_COLUMNS_AT_ONCE = 1024


@dataclass(frozen=True)
class NormalModes:
    frequencies: Floats  # ω, ascending
    shapes: Floats  # Φ


def normal_modes(scheme: Scheme) -> NormalModes:
    return NormalModes(**scheme.derived("modes", lambda: vars(_decompose(scheme))))


def _decompose(scheme: Scheme) -> NormalModes:
    size, mass = scheme.dimension, scheme.pressure_mass
    assert isinstance(mass, PanelCholesky)
    log.info("Diagonalising %d unknowns, once for this basis", size)
    slices = [slice(start, start + _COLUMNS_AT_ONCE) for start in range(0, size, _COLUMNS_AT_ONCE)]
    matrix = np.eye(size)
    for columns in slices:
        matrix[:, columns] = mass.forward(scheme.stiffness(mass.backward(matrix[:, columns].copy())))
    squares, shapes = np.linalg.eigh(matrix)
    for columns in slices:
        matrix[:, columns] = mass.backward(shapes[:, columns].copy())
    return NormalModes(np.sqrt(np.maximum(squares, 0.0)), matrix)
