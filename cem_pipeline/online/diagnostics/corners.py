"""The error of the grid at the corners of a medium, around which the flow is singular.

It makes long waves too slow by a fixed fraction. That is measured on a few windows, by halving their cells.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from cem_pipeline.physics.acoustic.faces import CELL_MASS
from cem_pipeline.support.arrays import Floats

CORNER_ORDER = 4 / 3  # of convergence around a hole. At weak contrasts it is nearly 2
_DIFFERENCE = np.array([[1.0, -1.0], [-1.0, 1.0]])


def cornerness(kappa: Floats) -> Floats:
    """For each vertex in the last two axes: 0 on a straight interface, and up to 1 at the corner of a hole."""
    squares = []
    for cells in (kappa, kappa.swapaxes(-1, -2)):
        contrasts = np.diff(cells) / (cells[..., 1:] + cells[..., :-1])
        squares.append(np.diff(contrasts, axis=-2) ** 2)
    return np.asarray(squares[0] + squares[1].swapaxes(-1, -2)) / 2


def excess_resistance(kappa: Floats, mass: str) -> float:
    """The fraction by which the grid overrates the resistance of a 2D window to a steady flow along its first axis."""
    halved = kappa.repeat(2, axis=0).repeat(2, axis=1)
    return (1 - _resistance(halved, mass) / _resistance(kappa, mass)) / (1 - 2**-CORNER_ORDER)


def _resistance(kappa: Floats, mass: str) -> float:
    """A steady flow is the curl of a stream function on the vertices, which is 0 on one side and 1 on the other."""
    element = np.kron(_DIFFERENCE, CELL_MASS[mass]) + np.kron(CELL_MASS[mass], _DIFFERENCE)
    vertices = np.arange((kappa.shape[0] + 1) * (kappa.shape[1] + 1)).reshape(len(kappa) + 1, -1)
    of_cells = np.stack([vertices[:-1, :-1], vertices[:-1, 1:], vertices[1:, :-1], vertices[1:, 1:]], -1).reshape(-1, 4)
    entries = np.outer(kappa.min() / kappa, element).ravel()
    matrix = sparse.csr_array((entries, (of_cells.repeat(4, axis=1).ravel(), np.tile(of_cells, 4).ravel())))
    stream = np.zeros(vertices.size)
    stream[vertices[:, -1]] = 1.0
    inner = vertices[:, 1:-1].ravel()
    stream[inner] = spsolve(matrix[inner][:, inner], -(matrix @ stream)[inner], "MMD_AT_PLUS_A")
    return float(stream @ (matrix @ stream))
