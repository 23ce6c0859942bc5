"""One element's spectral problem: L P = S P Λ with PᵀS P = 1.

It is solved through T = S^½ (L + S)⁻¹ S^½, whose eigenvalues are 1/(1 + λ). The wanted ones are T's largest,
so they stay accurate at any contrast, and no dense matrix of the element's size is needed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from cem_pipeline.fem.faces import FaceSpace
from cem_pipeline.fem.hybrid import PressureSolver
from cem_pipeline.support.arrays import Floats

_RESIDUAL = 1e-10
_SAME_EIGENVALUE = 1e-10
_FEWEST_BLOCKS = 9  # Lanczos rarely converges sooner, and each check costs a dense eigenproblem


@dataclass(frozen=True)
class Spectrum:
    weight: Floats  # the diagonal of S
    modes: Floats  # P, as (cell, mode); the first mode is constant
    eigenvalues: Floats  # one more than there are modes; the last is infinite if no mode is left out

    def with_weight_times(self, factor: float) -> "Spectrum":
        return Spectrum(self.weight * factor, self.modes / np.sqrt(factor), self.eigenvalues / factor)


def lowest_modes(faces: FaceSpace, kappa: Floats, mass: str, weight: Floats, count: int) -> Spectrum:
    root = np.sqrt(weight)[:, None]
    constant = root / np.linalg.norm(root)
    solver = PressureSolver(faces, kappa, mass, reaction=weight)

    def apply(vectors: Floats) -> Floats:
        return root * solver.solve(root * vectors)

    # A block wider than the number of modes cannot miss a copy of a multiple eigenvalue.
    probes = np.random.default_rng(0).standard_normal((count + 1, weight.size)).T
    values, vectors = _block_lanczos(apply, constant, probes, count) or _dense(apply, constant)
    vectors = np.hstack([constant, _settle(values, vectors, probes, count - 1)])

    eigenvalues = np.full(count + 1, np.inf)
    eigenvalues[0] = 0.0
    found = np.clip(values[:count], np.finfo(float).eps ** 2, 1.0)
    eigenvalues[1 : 1 + found.size] = 1 / found - 1
    return Spectrum(weight, vectors / root, eigenvalues)


def _block_lanczos(
    apply: Callable[[Floats], Floats], constant: Floats, start: Floats, wanted: int
) -> tuple[Floats, Floats] | None:
    """T's leading eigenpairs beside the constant, or None where a dense solve is cheaper."""
    size, width = start.shape
    most_blocks = min((size - 1) // width, 60)
    if most_blocks < 2 * _FEWEST_BLOCKS:
        return None
    basis = np.empty((size, 1 + most_blocks * width), order="F")
    basis[:, :1] = constant
    projected = np.zeros((basis.shape[1],) * 2)
    image = apply(start)
    image -= constant @ (constant.T @ image)
    for blocks in range(1, most_blocks + 1):
        new = slice(1 + (blocks - 1) * width, 1 + blocks * width)
        known, spanned = basis[:, : new.start], basis[:, : new.stop]
        # Normalising a nearly dependent block magnifies what rounding left of the known vectors.
        block = _orthonormal(image)
        basis[:, new] = _orthonormal(block - known @ (known.T @ block))
        image = apply(basis[:, new])
        projected[: new.stop, new] = spanned.T @ image
        image -= spanned @ projected[: new.stop, new]
        if blocks >= _FEWEST_BLOCKS:
            values, vectors = np.linalg.eigh(projected[1 : new.stop, 1 : new.stop], UPLO="U")
            values, vectors = values[::-1][:width], vectors[:, ::-1][:, :width]
            residuals = np.linalg.norm(image @ vectors[-width:], axis=0)
            needed = values >= values[wanted - 1] * (1 - _SAME_EIGENVALUE)
            if (residuals <= _RESIDUAL * values)[needed].all():
                return values, spanned[:, 1:] @ vectors
    return None


def _dense(apply: Callable[[Floats], Floats], constant: Floats) -> tuple[Floats, Floats]:
    others = linalg.qr(constant)[0][:, 1:]
    if not others.size:
        return np.empty(0), others
    values, vectors = np.linalg.eigh(others.T @ apply(others))
    return values[::-1], others @ vectors[:, ::-1]


def _orthonormal(block: Floats) -> Floats:
    reflectors, scales, _, _ = linalg.lapack.dgeqrf(block)
    orthonormal: Floats = linalg.lapack.dorgqr(reflectors, scales, overwrite_a=True)[0]
    return orthonormal


def _settle(values: Floats, vectors: Floats, probes: Floats, count: int) -> Floats:
    """The first `count` vectors, turned towards fixed probes within each eigenspace.

    Rounding would otherwise choose their signs, and which part of a multiple eigenvalue is kept.
    """
    settled = np.empty((len(vectors), count))
    first = 0
    while first < count:
        stop = first + max(1, int(np.sum(values[first:] >= values[first] * (1 - _SAME_EIGENVALUE))))
        space, kept = vectors[:, first:stop], min(stop, count) - first
        rotation, triangle = np.linalg.qr(space.T @ probes[:, :kept])
        settled[:, first : first + kept] = space @ (rotation * np.copysign(1.0, np.diag(triangle)))
        first = stop
    return settled
