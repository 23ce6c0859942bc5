"""Symmetric matrices that are too large to hold, as sums of parts that are read one by one."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from cem_pipeline.support.arrays import Floats, Ints, Mask, Sparse


@dataclass(frozen=True)
class OwnModes:
    """Each element's functions, recombined to have unit mass in it and to be orthogonal in energy there.

    Elements differ in their numbers of functions, so the arrays are padded as if by an identity.
    """

    used: Mask  # (element, mode)
    squares: Floats  # (element, mode): their squared frequencies, ascending
    shapes: Floats  # (element, function, mode)


@dataclass(frozen=True)
class Uniform:
    """The pressure that is 1 everywhere, as nearly as the basis holds it. All is exact, and in own modes."""

    coefficients: Floats  # c
    pull: Floats  # K c
    mismatch: Floats  # (R − M_v) c


@dataclass(frozen=True)
class Memory:
    """The operator gains rate² Σ f(s/rate) u uᵀ, in the Laplace variable s, with a u for each row of the panel."""

    unknowns: Ints
    panel: Floats
    filters: Floats  # (row, numerator or denominator, power)
    rate: float


@dataclass(frozen=True)
class Part:
    """Each matrix gains H + Hᵀ, in the rows and columns of these own modes."""

    unknowns: Ints
    halves: dict[str, Sparse]


class Parts(Protocol):
    @property
    def shape(self) -> tuple[int, ...]:
        """That of the coarse grid."""

    @property
    def own_modes(self) -> OwnModes: ...

    @property
    def uniform(self) -> Uniform: ...

    def exact_product(self, name: str, coefficients: Floats) -> Floats:
        """With "velocity_mass", "pressure_mass" or "mismatch", which is R − M_v. It reads the whole store."""

    def mean_losses(self) -> Floats:
        """1/Q of each element."""

    def memories(self) -> Iterator[Memory]: ...

    def __iter__(self) -> Iterator[Part]: ...


def lower_triangle(half: Sparse, places: Ints, size: int, floor: float) -> Sparse:
    """Another H with the same H + Hᵀ, with its unknowns at `places`, and without entries below `floor`."""
    entries = half.tocoo()
    kept = np.flatnonzero(np.abs(entries.data) > floor)
    rows, columns = places[entries.row[kept]], places[entries.col[kept]]
    return sparse.csc_array((entries.data[kept], (np.maximum(rows, columns), np.minimum(rows, columns))), (size, size))


class SparseSum:
    """Adds sparse matrices in pairs of like size, so that no entry is copied more than a few times."""

    def __init__(self) -> None:
        self._parts: list[Sparse] = []

    def add(self, part: Sparse) -> None:
        while self._parts and self._parts[-1].nnz < 1.5 * part.nnz:
            part = self._parts.pop() + part
        self._parts.append(part)

    def total(self) -> Sparse:
        total = self._parts.pop()
        while self._parts:
            total = self._parts.pop() + total
        return total
