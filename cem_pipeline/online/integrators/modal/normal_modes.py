"""All the normal modes of a system: K Φ = M Φ ω², with ΦᵀM Φ = 1.

LAPACK's generalised solver is avoided. Its threaded Cholesky factor crashes OpenBLAS from about 16,000 unknowns, and
SciPy holds the interpreter's lock while it runs, which freezes a Dask scheduler in this process.
A factor of M in small panels reduces the problem to one for NumPy, which has neither fault.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cem_pipeline.linalg.panels import PanelCholesky
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.progress import log

_COLUMNS_AT_ONCE = 1024


@dataclass(frozen=True)
class NormalModes:
    frequencies: Floats  # ω, ascending
    shapes: Floats  # Φ


def diagonalise(mass: PanelCholesky, stiffness: Callable[[Floats], Floats], size: int) -> NormalModes:
    log.info("Diagonalising %d unknowns, once for this basis and scheme", size)
    slices = [slice(start, start + _COLUMNS_AT_ONCE) for start in range(0, size, _COLUMNS_AT_ONCE)]
    matrix = np.eye(size)
    for columns in slices:
        matrix[:, columns] = mass.forward(stiffness(mass.backward(matrix[:, columns].copy())))
    squares, shapes = np.linalg.eigh(matrix)
    for columns in slices:
        matrix[:, columns] = mass.backward(shapes[:, columns].copy())
    return NormalModes(np.sqrt(np.maximum(squares, 0.0)), matrix)
