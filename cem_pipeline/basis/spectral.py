"""One element's spectral problem: L P = S P Λ with PᵀS P = 1.

It is solved through T = S^½ (L + S)⁻¹ S^½, whose eigenvalues are 1/(1 + λ). The wanted ones are T's largest,
so they stay accurate at any contrast, and no dense matrix of the element's size is needed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg

from cem_pipeline.basis.eigenpairs import Spectrum
from cem_pipeline.support.arrays import Floats, Index

_SAME_EIGENVALUE = 1e-10  # eigenvalues within this relative distance count as one multiple eigenvalue
_WIDTH_PER_MODE = 1.1  # a block wider than the wanted modes cannot miss a copy of a multiple eigenvalue
_ROOM = 1.15  # for modes, over the number that is expected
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
# Converging further leaves a basis's errors as they are, because the rest of the method is exact for any modes.
_ROUGH = _Effort(residual=3e-2, fewest_blocks=2)


@dataclass(frozen=True)
class SpectralProblem:
    """That of an element with `shape` cells. `solve` applies (L + S)⁻¹ to columns of values on the cells."""

    solve: Callable[[Floats], Floats]
    weight: Floats  # the diagonal of S
    shape: Index
    spacing: tuple[float, ...]

    def lowest(self, count: int, roughly: bool) -> Spectrum:
        """The `count` lowest modes.

        With `roughly`, Lanczos starts from the modes of a uniform element and stops at a loose tolerance.
        """
        values, vectors = self._eigenpairs(count, lambda _: count, _ROUGH if roughly else _EXACT)
        return self._spectrum(values, vectors, count)

    def below(self, limit: float, guess: int, fewest: int) -> Spectrum:
        """Roughly, the modes whose eigenvalues are below `limit`. The search is quickest if there are about `guess`."""

        def count_of(values: Floats) -> int:
            below = 1 + int(np.sum(values > 1 / (1 + limit)))
            return min(max(below, fewest), self.weight.size)

        room = max(guess, fewest)
        while True:
            room = math.ceil(room * _ROOM)
            values, vectors = self._eigenpairs(room, count_of, _ROUGH)
            count = count_of(values)
            if vectors.shape[1] >= min(count, self.weight.size - 1):
                return self._spectrum(values, vectors, count)
            room = math.ceil(count * _ROOM)

    @cached_property
    def _root(self) -> Floats:
        return np.sqrt(self.weight)[:, None]

    @cached_property
    def _constant(self) -> Floats:
        return np.asarray(self._root / np.linalg.norm(self._root))

    def _apply(self, vectors: Floats) -> Floats:
        return self._root * self.solve(self._root * vectors)

    def _eigenpairs(self, room: int, wanted: Callable[[Floats], int], effort: _Effort) -> tuple[Floats, Floats]:
        """T's leading eigenpairs apart from the constant. The `wanted` ones have converged, if there is `room`."""
        probes, cosines = _start_vectors(self.shape, self.spacing, room)
        start = self._root * cosines if effort is _ROUGH else probes
        found = _block_lanczos(self._apply, self._constant, start, wanted, effort)
        return found or _dense_eigenpairs(self._apply, self._constant)

    def _spectrum(self, values: Floats, vectors: Floats, count: int) -> Spectrum:
        probes, _ = _start_vectors(self.shape, self.spacing, count)
        vectors = np.hstack([self._constant, _align_with_probes(values, vectors, probes, count - 1)])
        eigenvalues = np.full(count + 1, np.inf)
        eigenvalues[0] = 0.0
        found = np.clip(values[: min(count, self.weight.size - 1)], np.finfo(float).eps ** 2, 1.0)
        eigenvalues[1 : 1 + found.size] = 1 / found - 1
        return Spectrum(self.weight, vectors / self._root, eigenvalues)


def rough_eigenpairs(
    apply: Callable[[Floats], Floats], start: Floats, wanted: Callable[[Floats], int]
) -> tuple[Floats, Floats]:
    """The leading eigenpairs of any such T. If `start` is too narrow for the `wanted` ones, there are no vectors."""
    nothing = start[:, :0]
    return _block_lanczos(apply, nothing, start, wanted, _ROUGH) or _dense_eigenpairs(apply, nothing)


@lru_cache(maxsize=16)
def _start_vectors(shape: Index, spacing: tuple[float, ...], count: int) -> tuple[Floats, Floats]:
    """Fixed random probes, and the modes of a uniform element with a little of the probes added."""
    width = math.ceil(_WIDTH_PER_MODE * (count + 1))
    probes = np.random.default_rng(0).standard_normal((width, math.prod(shape))).T.copy()
    cosines = uniform_modes(shape, spacing, width)
    return probes[:, : count + 1], cosines + _PROBE_SHARE * probes


def uniform_modes(shape: Index, spacing: tuple[float, ...], count: int) -> Floats:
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
    apply: Callable[[Floats], Floats], deflated: Floats, start: Floats, wanted: Callable[[Floats], int], effort: _Effort
) -> tuple[Floats, Floats] | None:
    """T's leading eigenpairs apart from the `deflated` ones, or None where a dense solve is cheaper.

    `wanted` tells from the Ritz values how many must converge. If the block is too narrow for so many, all the Ritz
    values are returned at once.
    """
    size, width = start.shape
    most_blocks = min((size - 1) // width, _MOST_BLOCKS)
    if most_blocks < 2 * effort.fewest_blocks:
        return None
    first = deflated.shape[1]
    basis = np.empty((size, first + most_blocks * width), order="F")
    basis[:, :first] = deflated
    projected = np.zeros((first, first))
    image = apply(start)
    image -= deflated @ (deflated.T @ image)
    for blocks in range(1, most_blocks + 1):
        new = slice(first + (blocks - 1) * width, first + blocks * width)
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
            values, vectors = np.linalg.eigh(projected[first : new.stop, first : new.stop], UPLO="U")
            values = values[::-1]
            count = wanted(values)
            if count > width:
                return values, basis[:, :0]
            values = values[:width]
            vectors = vectors[:, ::-1][:, :width]
            residuals = np.linalg.norm(image @ vectors[-width:], axis=0)
            needed = values >= values[count - 1] * (1 - _SAME_EIGENVALUE)
            converged = residuals <= effort.residual * values
            if converged[needed].all():
                return values, spanned[:, first:] @ vectors
    return None


def _dense_eigenpairs(apply: Callable[[Floats], Floats], deflated: Floats) -> tuple[Floats, Floats]:
    """All of T's eigenpairs apart from the `deflated` ones, in descending order."""
    orthogonal, _ = np.linalg.qr(deflated, mode="complete")
    others = orthogonal[:, deflated.shape[1] :]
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
