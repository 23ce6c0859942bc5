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

_SAME_EIGENVALUE = 1e-10  # eigenvalues within this relative distance count as one multiple eigenvalue
_WIDTH_PER_MODE = 1.1  # a block wider than the wanted modes cannot miss a copy of a multiple eigenvalue
_MOST_BLOCKS = 60  # if Lanczos has not converged by then, the dense solver takes over
_PROBE_SHARE = 0.01  # of random vectors in a smooth start, which gives it a part of every mode
_TIE_DIGITS = 12  # wavenumbers that agree to these digits are ordered by index, and not by rounding
_LEAST_PIVOT = 1e-6  # relative to the Gram matrix's diagonal; below it, Cholesky QR loses too much orthogonality


@dataclass(frozen=True)
class _Effort:
    """When Lanczos may stop."""

    residual: float  # relative to the eigenvalue
    fewest_blocks: int  # Lanczos rarely converges sooner, and each check costs a dense eigenproblem


_EXACT = _Effort(residual=1e-10, fewest_blocks=9)
_ROUGH = _Effort(residual=3e-2, fewest_blocks=2)


@dataclass(frozen=True)
class Spectrum:
    """The lowest eigenpairs of one element."""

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
    """The `count` lowest modes of an element with `shape` cells.

    `solve` applies (L + S)⁻¹ to columns of values on the cells, and `weight` is the diagonal of S. With `roughly`,
    Lanczos starts from the modes of a uniform element and stops at a loose tolerance.
    """
    root = np.sqrt(weight)[:, None]
    constant = root / np.linalg.norm(root)

    def apply(vectors: Floats) -> Floats:
        return root * solve(root * vectors)

    probes, cosines = _start_vectors(shape, spacing, count)
    if roughly:
        eigenpairs = _block_lanczos(apply, constant, root * cosines, count, _ROUGH)
    else:
        eigenpairs = _block_lanczos(apply, constant, probes, count, _EXACT)
    if eigenpairs is None:
        eigenpairs = _dense_eigenpairs(apply, constant)
    values, vectors = eigenpairs
    vectors = np.hstack([constant, _align_with_probes(values, vectors, probes, count - 1)])

    eigenvalues = np.full(count + 1, np.inf)
    eigenvalues[0] = 0.0
    found = np.clip(values[:count], np.finfo(float).eps ** 2, 1.0)
    eigenvalues[1 : 1 + found.size] = 1 / found - 1
    return Spectrum(weight, vectors / root, eigenvalues)


@lru_cache(maxsize=16)
def _start_vectors(shape: Index, spacing: tuple[float, ...], count: int) -> tuple[Floats, Floats]:
    """Fixed random probes, and the modes of a uniform element with a little of the probes added."""
    width = math.ceil(_WIDTH_PER_MODE * (count + 1))
    probes = np.random.default_rng(0).standard_normal((width, math.prod(shape))).T.copy()
    cosines = _uniform_modes(shape, spacing, width)
    return probes[:, : count + 1], cosines + _PROBE_SHARE * probes


def _uniform_modes(shape: Index, spacing: tuple[float, ...], count: int) -> Floats:
    """The lowest modes of a uniform element after the constant, as (cell, mode). They repeat if there are too few."""
    # Each row numbers the cells along one axis, and also the orders of the cosines along it.
    indices = np.indices(shape).reshape(len(shape), -1)
    squared_wavenumbers = np.sum((indices.T / np.multiply(shape, spacing)) ** 2, axis=1)
    scaled = squared_wavenumbers / (squared_wavenumbers.max() or 1)
    ascending = np.argsort(scaled.round(_TIE_DIGITS), kind="stable")
    lowest = np.resize(ascending[1:], count)
    modes = np.ones((math.prod(shape), count))
    for index, cells in zip(indices, shape, strict=True):
        phases = np.outer(np.arange(cells) + 0.5, index[lowest]) * np.pi / cells
        modes *= np.cos(phases)[index]
    return modes


def _block_lanczos(
    apply: Callable[[Floats], Floats], constant: Floats, start: Floats, wanted: int, effort: _Effort
) -> tuple[Floats, Floats] | None:
    """T's leading eigenpairs apart from the constant, or None where a dense solve is cheaper."""
    size, width = start.shape
    most_blocks = min((size - 1) // width, _MOST_BLOCKS)
    if most_blocks < 2 * effort.fewest_blocks:
        return None
    basis = np.empty((size, 1 + most_blocks * width), order="F")
    basis[:, :1] = constant
    projected = np.zeros((1, 1))
    image = apply(start)
    image -= constant @ (constant.T @ image)
    for blocks in range(1, most_blocks + 1):
        new = slice(1 + (blocks - 1) * width, 1 + blocks * width)
        known = basis[:, : new.start]
        spanned = basis[:, : new.stop]
        # Normalising a nearly dependent block magnifies what rounding left of the known vectors.
        block = _orthonormal(image)
        basis[:, new] = _orthonormal(block - known @ (known.T @ block))
        image = apply(basis[:, new])
        projected = np.pad(projected, (0, width))
        projected[: new.stop, new] = spanned.T @ image
        image -= spanned @ projected[: new.stop, new]
        if blocks >= effort.fewest_blocks:
            values, vectors = np.linalg.eigh(projected[1 : new.stop, 1 : new.stop], UPLO="U")
            values = values[::-1][:width]
            vectors = vectors[:, ::-1][:, :width]
            residuals = np.linalg.norm(image @ vectors[-width:], axis=0)
            needed = values >= values[wanted - 1] * (1 - _SAME_EIGENVALUE)
            converged = residuals <= effort.residual * values
            if converged[needed].all():
                return values, spanned[:, 1:] @ vectors
    return None


def _dense_eigenpairs(apply: Callable[[Floats], Floats], constant: Floats) -> tuple[Floats, Floats]:
    """All of T's eigenpairs apart from the constant, in descending order."""
    orthogonal, _ = linalg.qr(constant)
    others = orthogonal[:, 1:]
    if not others.size:
        return np.empty(0), others
    values, vectors = np.linalg.eigh(others.T @ apply(others))
    return values[::-1], others @ vectors[:, ::-1]


def _orthonormal(block: Floats) -> Floats:
    """An orthonormal basis of a block. Cholesky QR is several times as fast, and serves if it is well conditioned."""
    gram = block.T @ block
    factor, failed = linalg.lapack.dpotrf(gram)
    if not failed and (np.diag(factor) ** 2 > _LEAST_PIVOT * np.diag(gram)).all():
        inverse, _ = linalg.lapack.dtrtri(factor)
        return np.asarray(block @ inverse)
    reflectors, scales, _, _ = linalg.lapack.dgeqrf(block)
    return np.asarray(linalg.lapack.dorgqr(reflectors, scales, overwrite_a=True)[0])


def _align_with_probes(values: Floats, vectors: Floats, probes: Floats, count: int) -> Floats:
    """The first `count` vectors, rotated towards fixed probes within each eigenspace.

    Rounding would otherwise choose their signs, and which part of a multiple eigenvalue is kept.
    """
    signs = np.copysign(1.0, probes[:, 0] @ vectors[:, :count])
    aligned = vectors[:, :count] * signs
    first = 0
    while first < count:
        is_same = values[first:] >= values[first] * (1 - _SAME_EIGENVALUE)
        multiplicity = max(1, int(np.sum(is_same)))
        if multiplicity > 1:
            eigenspace = vectors[:, first : first + multiplicity]
            kept = min(multiplicity, count - first)
            rotation, triangle = np.linalg.qr(eigenspace.T @ probes[:, :kept])
            signs = np.copysign(1.0, np.diag(triangle))
            aligned[:, first : first + kept] = eigenspace @ (rotation * signs)
        first += multiplicity
    return aligned
