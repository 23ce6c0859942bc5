"""The condensed patch problem: Σ_K (Ã + B̃ᵀW⁻¹B̃) u = B̃ᵀW⁻¹C e, solved exactly by nested dissection."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from cem_pipeline.basis.coarse_faces import CoarseFaces
from cem_pipeline.basis.dissection import Front, dissect
from cem_pipeline.support.arrays import Floats, Index


def solve_patch(
    faces: CoarseFaces, stiffness: Callable[[Index], Floats], centre: Index, centre_loads: Floats
) -> Floats:
    """The coarse-face velocities of the centre element's basis functions, as (unknown, mode)."""
    # The extra row collects the loads on closed faces.
    loads = np.zeros((faces.size + 1, centre_loads.shape[1]))
    loads[faces.rows(centre)] = centre_loads
    return FaceCholesky(faces, stiffness).solve(loads[:-1])


class FaceCholesky:
    """The Cholesky factor of a sum of element matrices. `stiffness` gives each on its element's Γ."""

    def __init__(self, faces: CoarseFaces, stiffness: Callable[[Index], Floats]) -> None:
        self._factors: list[tuple[Front, Floats, Floats]] = []
        complements: list[Floats] = []
        for front in dissect(faces):
            pivot, coupling, complement = _gather(front, stiffness, complements)
            if front.inner.size:
                idle = np.flatnonzero(pivot.diagonal() == 0)  # the nodes of a void
                pivot[idle, idle] = 1.0
                pivot, failed = lapack.dpotrf(pivot, lower=True, overwrite_a=True, clean=False)
                if failed:
                    raise np.linalg.LinAlgError("the face system of a patch is not positive definite")
                if front.outer.size:
                    coupling = blas.dtrsm(1.0, pivot, coupling, side=1, lower=1, trans_a=1, overwrite_b=1)
                    complement = blas.dsyrk(-1.0, coupling, 1.0, complement, lower=1, overwrite_c=1)
                self._factors.append((front, pivot, coupling))
            complements.append(complement)

    def solve(self, loads: Floats) -> Floats:
        values = loads.copy()
        for front, pivot, coupling in self._factors:
            inner = values[front.inner]
            if inner.any():  # a patch is loaded only at its centre, so most fronts have nothing to pass on
                inner = blas.dtrsm(1.0, pivot, inner, lower=1)
                values[front.inner] = inner
                values[front.outer] -= _product(coupling, inner)
        for front, pivot, coupling in reversed(self._factors):
            inner = values[front.inner] - _product(coupling, values[front.outer], transposed=True)
            values[front.inner] = blas.dtrsm(1.0, pivot, inner, lower=1, trans_a=1)
        return values


def _gather(front: Front, stiffness: Callable[[Index], Floats], complements: list[Floats]) -> list[Floats]:
    """The lower triangle of a front, as its inner-inner, outer-inner and outer-outer parts.

    The complements of the front's two halves are popped from `complements`.
    """
    inner = front.inner.size
    outer = front.outer.size
    if front.element is not None and front.gather is not None:
        matrix = stiffness(front.element)[front.gather].take(front.gather, axis=1).T
        return [matrix[:inner, :inner], matrix[inner:, :inner], matrix[inner:, inner:]]
    parts = [np.zeros(shape, order="F") for shape in ((inner, inner), (outer, inner), (outer, outer))]
    for pieces in reversed(front.halves):
        complement = complements.pop()
        for part, target, source in pieces:
            view = parts[part][target]
            view += complement[source]
    return list(parts)


def _product(matrix: Floats, vectors: Floats, transposed: bool = False) -> Floats | float:
    # NumPy and SciPy each bring a BLAS, and their threads fight when calls alternate between the two.
    return blas.dgemm(1.0, matrix, vectors, trans_a=transposed) if matrix.size else 0.0
