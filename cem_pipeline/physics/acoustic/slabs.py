"""Solves (L + D) q = r on a closed box, where L = B_I A_II⁻¹ B_Iᵀ and D is diagonal.

The box is cut into slabs one cell thick across its longest axis. Within a slab L is taken as dense, so that many loads
are solved by matrix products. With the lumped mass a slab is coupled only to its neighbours. Any other mass couples
whole grid lines, and is hybridised: given a pressure λ on the faces between slabs, a cell's fluxes through them are
G (q − λ), so q drops out slab by slab. What is left, the continuity of flux, is block tridiagonal in λ.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from cem_pipeline.physics.acoustic.faces import CELL_MASS, FaceSpace
from cem_pipeline.support.arrays import Floats, Ints, Sparse


class PressureSolver:
    """A factorisation of L + D. `reaction` is the diagonal of D, which must be positive in at least one cell."""

    def __init__(self, faces: FaceSpace, kappa: Floats, mass: str, reaction: Floats) -> None:
        self._axis = int(np.argmax(faces.shape))
        self._shape = faces.shape
        inside, divergence, gradients = _within_slabs(faces, self._axis)
        mass_inside = faces.mass(1 / kappa, mass).restrict(inside)
        blocks = self._by_slab(divergence @ mass_inside.solve(gradients))
        _diagonals(blocks)[...] += self._by_slab(reaction)[..., 0]
        conductance = self._by_slab(kappa.ravel())[..., 0] * faces.cell_volume / faces.spacing[self._axis] ** 2
        self._system: _LumpedSlabs | _HybridisedSlabs
        if mass == "lumped":
            self._system = _LumpedSlabs(blocks, conductance)
        else:
            self._system = _HybridisedSlabs(blocks, conductance, mass)

    def solve(self, loads: Floats) -> Floats:
        """The pressures for loads of shape (cell, column)."""
        return self._by_cell(self._system.solve(self._by_slab(loads)))

    def _by_slab(self, values: Floats) -> Floats:
        """Reshape from (cell, column) to (slab, cell, column)."""
        columns = values.shape[1] if values.ndim > 1 else 1
        slabs = np.moveaxis(values.reshape(*self._shape, columns), self._axis, 0)
        return slabs.reshape(len(slabs), len(values) // len(slabs), columns)

    def _by_cell(self, slabs: Floats) -> Floats:
        """Reshape from (slab, cell, column) to (cell, column)."""
        across = np.delete(self._shape, self._axis)
        values = np.moveaxis(slabs.reshape(len(slabs), *across, slabs.shape[2]), 0, self._axis)
        return values.reshape(slabs.shape[0] * slabs.shape[1], slabs.shape[2])


class _LumpedSlabs:
    """The system of the lumped mass, which is block tridiagonal in the pressure itself.

    `blocks` holds L + D within each slab, and is overwritten. `conductance` is that of each cell across its slab.
    """

    def __init__(self, blocks: Floats, conductance: Floats) -> None:
        between = 2 / (1 / conductance[1:] + 1 / conductance[:-1])
        _diagonals(blocks)[1:] += between
        _diagonals(blocks)[:-1] += between
        beside = -between[..., None] * np.eye(blocks.shape[1])
        self._chain = _BlockTridiagonal(blocks, beside)

    def solve(self, loads: Floats) -> Floats:
        return self._chain.solve(loads.copy())


class _HybridisedSlabs:
    """The system of any other mass, which is block tridiagonal in the pressure λ on the faces between slabs.

    `blocks` and `conductance` are as for `_LumpedSlabs`.
    """

    def __init__(self, blocks: Floats, conductance: Floats, mass: str) -> None:
        own, other = np.linalg.inv(CELL_MASS[mass])[0] * [1, -1]  # the entries of G for a unit conductance
        to_faces = (own + other) * conductance
        _diagonals(blocks)[...] += 2 * to_faces
        self._inverses = np.stack([_inverse(block) for block in blocks])
        self._to_faces = to_faces[..., None]
        self._from_faces = self._inverses * to_faces[:, None, :]
        beside = -self._to_faces * self._from_faces
        on_faces = np.zeros((len(blocks) + 1, *blocks.shape[1:]))
        for side in (on_faces[:-1], on_faces[1:]):
            side += beside
            _diagonals(side)[...] += own * conductance
        _diagonals(beside)[...] += other * conductance
        self._chain = _BlockTridiagonal(on_faces, beside)

    def solve(self, loads: Floats) -> Floats:
        pressure: Floats = self._inverses @ loads
        flux = self._to_faces * pressure
        face_loads = np.zeros((len(pressure) + 1, *pressure.shape[1:]))
        face_loads[:-1] = flux
        face_loads[1:] += flux
        face_pressure = self._chain.solve(face_loads)
        pressure += self._from_faces @ (face_pressure[:-1] + face_pressure[1:])
        return pressure


class _BlockTridiagonal:
    """The factors L D Lᵀ of a positive definite matrix whose blocks are all symmetric."""

    def __init__(self, diagonal: Floats, beside: Floats) -> None:
        """Factor in place: `diagonal` becomes the blocks of D⁻¹, and `beside` those of L."""
        for i, coupling in enumerate(beside):
            diagonal[i] = _inverse(diagonal[i])
            multiplier = coupling @ diagonal[i]
            diagonal[i + 1] -= multiplier @ coupling
            beside[i] = multiplier
        diagonal[-1] = _inverse(diagonal[-1])
        self._inverses = diagonal
        self._multipliers = beside

    def solve(self, loads: Floats) -> Floats:
        """Solve for loads of shape (block, row, column), which are overwritten."""
        for multiplier, before, after in zip(self._multipliers, loads, loads[1:], strict=False):
            after -= multiplier @ before
        values: Floats = self._inverses @ loads
        for multiplier, after, before in zip(self._multipliers[::-1], values[::-1], values[-2::-1], strict=False):
            before -= multiplier.T @ after
        return values


def _inverse(matrix: Floats) -> Floats:
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        raise np.linalg.LinAlgError("a matrix of the fine grid is not positive definite")
    root: Floats = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    return root.T @ root


def _diagonals(blocks: Floats) -> Floats:
    """The diagonal of each block, as a view that can be written to."""
    diagonals: Floats = np.einsum("sii->si", blocks)
    return diagonals


@lru_cache(maxsize=32)
def _within_slabs(faces: FaceSpace, axis: int) -> tuple[Ints, Sparse, Floats]:
    """The faces inside the slabs, B on them, and Bᵀ times a unit pressure in the same cell of every slab."""
    inside = np.setdiff1d(faces.interior, faces.numbers[axis])
    width = faces.cell_count // faces.shape[axis]
    places = np.expand_dims(np.arange(width).reshape(np.delete(faces.shape, axis)), axis)
    divergence = faces.divergence[:, inside]
    place_of_cell = np.broadcast_to(places, faces.shape).ravel()
    unit_pressures = np.eye(width)[place_of_cell]
    return inside, divergence, divergence.T @ unit_pressures
