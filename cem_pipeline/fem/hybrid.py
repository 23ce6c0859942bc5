"""Solves (L + D) q = r on a closed box, where L = B_I A_II⁻¹ B_Iᵀ and D is diagonal.

Unless the mass is lumped, L is dense along grid lines. Hybridisation avoids forming it: given a pressure λ on
its faces, a cell's outward fluxes are G (q − λ), so q and the fluxes drop out cell by cell. What is left, the
continuity of flux, is banded and positive definite in λ.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from cem_pipeline.fem.banded import BandPattern, band_order
from cem_pipeline.fem.faces import CELL_MASS, FaceSpace
from cem_pipeline.support.arrays import Floats, Ints


class PressureSolver:
    """`reaction` is the diagonal of D. It must be positive in at least one cell."""

    def __init__(self, faces: FaceSpace, kappa: Floats, mass: str, reaction: Floats) -> None:
        unknowns, pattern, conductance = _structure(faces, mass)
        kappa = kappa.ravel()
        to_faces = np.outer(kappa, conductance.sum(axis=1))
        self._pivots = (to_faces.sum(axis=1) + reaction)[:, None]
        shares = to_faces / self._pivots
        self._cholesky = pattern.factor(kappa[:, None, None] * conductance - to_faces[:, :, None] * shares[:, None, :])
        starts = np.arange(0, unknowns.size + 1, unknowns.shape[1])
        self._from_faces = sparse.csr_array((shares.ravel(), unknowns.ravel(), starts))
        self._to_faces = self._from_faces.T

    def solve(self, loads: Floats) -> Floats:
        face_pressure = self._cholesky.solve(self._to_faces @ loads)
        pressure: Floats = loads / self._pivots + self._from_faces @ face_pressure
        return pressure


@lru_cache(maxsize=32)
def _structure(faces: FaceSpace, mass: str) -> tuple[Ints, BandPattern, Floats]:
    """Each cell's faces in band order, their pattern, and G for κ = 1."""
    axes = len(faces.shape)
    centres = np.empty((axes, faces.size))
    for axis, numbers in enumerate(faces.numbers):
        centres[:, numbers.ravel()] = np.indices(numbers.shape).reshape(axes, -1)
        centres[axis, numbers] -= 0.5
    unknowns = np.argsort(band_order(centres))[faces.cell_faces].reshape(faces.cell_count, -1)
    outward = np.diag([-1.0, 1.0])
    along_one_axis = outward @ np.linalg.inv(CELL_MASS[mass]) @ outward
    conductance = np.kron(np.diag(faces.cell_volume / np.square(faces.spacing)), along_one_axis)
    return unknowns, BandPattern(unknowns), conductance
