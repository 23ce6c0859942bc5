"""One element's spectral problem: L P = S P Λ with PᵀS P = 1.

It is solved through T = S^½ (L + S)⁻¹ S^½, whose eigenvalues are 1/(1 + λ). The wanted ones are T's largest,
so they stay accurate at any contrast, and no dense matrix of the element's size is needed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import linalg

from cem_pipeline.support.arrays import Floats, Index

_SAME_EIGENVALUE = 1e-10
_SPARE = 1.1  # the width of a block over the modes. One that is wider cannot miss a copy of a multiple eigenvalue


@dataclass(frozen=True)
class _Effort:
    residual: float
    fewest_blocks: int  # Lanczos rarely converges sooner, and each check costs a dense eigenproblem


_EXACT, _ROUGH = _Effort(1e-10, 9), _Effort(3e-2, 2)


@dataclass(frozen=True)
class Spectrum:
    weight: Floats  # the diagonal of S
    modes: Floats  # P, as (cell, mode); the first mode is constant
    eigenvalues: Floats  # one more than there are modes; the last is infinite if no mode is left out

    def with_weight_times(self, factor: float) -> "Spectrum":
        return Spectrum(self.weight * factor, self.modes / np.sqrt(factor), self.eigenvalues / factor)


def lowest_modes(
    solve: Callable[[Floats], Floats],
    weight: Floats,
    shape: Index,
    spacing: tuple[float, ...],
    count: int,
    roughly: bool,
) -> Spectrum:
    """`solve` applies (L + S)⁻¹ to columns of values on the cells, and `weight` is the diagonal of S."""
    root = np.sqrt(weight)[:, None]
    constant = root / np.linalg.norm(root)

    def apply(vectors: Floats) -> Floats:
        return root * solve(root * vectors)

    probes, waves = _starts(shape, spacing, count)
    start, effort = (root * waves, _ROUGH) if roughly else (probes, _EXACT)
    values, vectors = _block_lanczos(apply, constant, start, count, effort) or _dense(apply, constant)
    vectors = np.hstack([constant, _settle(values, vectors, probes, count - 1)])

    eigenvalues = np.full(count + 1, np.inf)
    eigenvalues[0] = 0.0
    found = np.clip(values[:count], np.finfo(float).eps ** 2, 1.0)
    eigenvalues[1 : 1 + found.size] = 1 / found - 1
    return Spectrum(weight, vectors / root, eigenvalues)


@lru_cache(maxsize=16)
def _starts(shape: Index, spacing: tuple[float, ...], count: int) -> tuple[Floats, Floats]:
    """Fixed random vectors, and the modes of a uniform element with a trace of those, so that no mode is left out."""
    cells, width = math.prod(shape), math.ceil(_SPARE * (count + 1))
    probes = np.random.default_rng(0).standard_normal((width, cells)).T.copy()
    orders = np.indices(shape).reshape(len(shape), -1)
    squares = np.sum((orders.T / np.multiply(shape, spacing)) ** 2, axis=1)
    waves, lowest = (
        np.ones((cells, width)),
        np.resize(np.argsort((squares / (squares.max() or 1)).round(12), kind="stable")[1:], width),
    )
    for place, size in zip(orders, shape, strict=True):
        waves *= np.cos(np.outer(np.arange(size) + 0.5, place[lowest]) * np.pi / size)[place]
    return probes[:, : count + 1], waves + 0.01 * probes


def _block_lanczos(
    apply: Callable[[Floats], Floats], constant: Floats, start: Floats, wanted: int, effort: _Effort
) -> tuple[Floats, Floats] | None:
    """T's leading eigenpairs beside the constant, or None where a dense solve is cheaper."""
    size, width = start.shape
    most_blocks = min((size - 1) // width, 60)
    if most_blocks < 2 * effort.fewest_blocks:
        return None
    basis = np.empty((size, 1 + most_blocks * width), order="F")
    basis[:, :1] = constant
    projected = np.zeros((1, 1))
    image = apply(start)
    image -= constant @ (constant.T @ image)
    for blocks in range(1, most_blocks + 1):
        new = slice(1 + (blocks - 1) * width, 1 + blocks * width)
        known, spanned = basis[:, : new.start], basis[:, : new.stop]
        # Normalising a nearly dependent block magnifies what rounding left of the known vectors.
        block = _orthonormal(image)
        basis[:, new] = _orthonormal(block - known @ (known.T @ block))
        image = apply(basis[:, new])
        projected = np.pad(projected, (0, width))
        projected[: new.stop, new] = spanned.T @ image
        image -= spanned @ projected[: new.stop, new]
        if blocks >= effort.fewest_blocks:
            values, vectors = np.linalg.eigh(projected[1 : new.stop, 1 : new.stop], UPLO="U")
            values, vectors = values[::-1][:width], vectors[:, ::-1][:, :width]
            residuals = np.linalg.norm(image @ vectors[-width:], axis=0)
            needed = values >= values[wanted - 1] * (1 - _SAME_EIGENVALUE)
            if (residuals <= effort.residual * values)[needed].all():
                return values, spanned[:, 1:] @ vectors
    return None


def _dense(apply: Callable[[Floats], Floats], constant: Floats) -> tuple[Floats, Floats]:
    others = linalg.qr(constant)[0][:, 1:]
    if not others.size:
        return np.empty(0), others
    values, vectors = np.linalg.eigh(others.T @ apply(others))
    return values[::-1], others @ vectors[:, ::-1]


def _orthonormal(block: Floats) -> Floats:
    """Through a Cholesky factor where the block is well enough conditioned, which is several times as fast."""
    gram = block.T @ block
    factor, failed = linalg.lapack.dpotrf(gram)
    if not failed and (np.diag(factor) ** 2 > 1e-6 * np.diag(gram)).all():
        return np.asarray(block @ linalg.lapack.dtrtri(factor)[0])
    reflectors, scales, _, _ = linalg.lapack.dgeqrf(block)
    return np.asarray(linalg.lapack.dorgqr(reflectors, scales, overwrite_a=True)[0])


def _settle(values: Floats, vectors: Floats, probes: Floats, count: int) -> Floats:
    """The first `count` vectors, turned towards fixed probes within each eigenspace.

    Rounding would otherwise choose their signs, and which part of a multiple eigenvalue is kept.
    """
    settled = vectors[:, :count] * np.copysign(1.0, probes[:, 0] @ vectors[:, :count])
    first = 0
    while first < count:
        stop = first + max(1, int(np.sum(values[first:] >= values[first] * (1 - _SAME_EIGENVALUE))))
        if stop > first + 1:
            space, kept = vectors[:, first:stop], min(stop, count) - first
            rotation, triangle = np.linalg.qr(space.T @ probes[:, :kept])
            settled[:, first : first + kept] = space @ (rotation * np.copysign(1.0, np.diag(triangle)))
        first = stop
    return settled
