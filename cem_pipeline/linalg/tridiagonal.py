"""Symmetric positive definite tridiagonal matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from cem_pipeline.support.arrays import Floats, Ints, Sparse


@dataclass(frozen=True)
class Tridiagonal:
    """A matrix in which `beside[i]` couples unknowns i and i + 1. Operands have one column for each vector."""

    diagonal: Floats
    beside: Floats

    def __matmul__(self, vectors: Floats) -> Floats:
        product = self.diagonal[:, None] * vectors
        if not self._is_diagonal:
            product[:-1] += self.beside[:, None] * vectors[1:]
            product[1:] += self.beside[:, None] * vectors[:-1]
        return product

    def solve(self, loads: Floats) -> Floats:
        if self._is_diagonal:
            return loads / self.diagonal[:, None]
        solution: Floats = lapack.dpttrs(*self._factors, loads)[0]
        return solution

    def restrict(self, kept: Ints) -> "Tridiagonal":
        """The rows and columns of the ascending indices `kept`."""
        are_neighbours = np.diff(kept) == 1
        beside = np.where(are_neighbours, self.beside[kept[:-1]], 0.0)
        return Tridiagonal(self.diagonal[kept], beside)

    def to_sparse(self) -> Sparse:
        if self._is_diagonal:
            return sparse.diags_array(self.diagonal, format="csr")
        return sparse.diags_array([self.beside, self.diagonal, self.beside], offsets=[-1, 0, 1], format="csr")

    @property
    def pivots(self) -> Floats:
        """The diagonal D of the factors L D Lᵀ."""
        return self.diagonal if self._is_diagonal else self._factors[0]

    @cached_property
    def _is_diagonal(self) -> bool:
        return not self.beside.any()

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        pivots, multipliers, failed = lapack.dpttrf(self.diagonal, self.beside)
        if failed:
            raise np.linalg.LinAlgError("a tridiagonal matrix is not positive definite")
        return pivots, multipliers
