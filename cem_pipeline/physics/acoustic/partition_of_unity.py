"""The weight of the spectral problem: S = ∫ κ Σ|∇χ|² over each cell.

χ are the Q1 κ-harmonic extensions of the multilinear hats of the element's corners.
"""

import itertools
from dataclasses import dataclass
from functools import lru_cache, reduce

import numpy as np

from cem_pipeline.linalg.banded import BandPattern, band_order
from cem_pipeline.physics.acoustic.faces import CELL_MASS
from cem_pipeline.support.arrays import Floats, Index, Ints, Mask


def spectral_weight(kappa: Floats, spacing: tuple[float, ...]) -> Floats:
    """The diagonal of S on one element, with cells in C order."""
    mesh = _nodal_mesh(kappa.shape, spacing)
    cell_matrices = kappa.reshape(-1, 1, 1) * mesh.stiffness
    chi = mesh.hats
    if mesh.pattern is not None:
        # The last row collects the boundary nodes, which are numbered -1.
        residual = np.zeros((mesh.unknowns.max() + 2, chi.shape[2]))
        np.add.at(residual, mesh.unknowns, cell_matrices @ chi)
        residual[:-1] = mesh.pattern.factor(cell_matrices).solve(residual[:-1])
        residual[-1] = 0.0
        chi = chi - residual[mesh.unknowns]
    # In a stiff inclusion χ is nearly constant, and its level would drown its gradient in rounding.
    chi = chi - chi[:, :1]
    weight: Floats = np.einsum("cnk,cnk->c", chi, cell_matrices @ chi)
    return weight.clip(min=np.finfo(float).eps ** 2 * weight.max())


@dataclass(frozen=True)
class _NodalMesh:
    stiffness: Floats  # of one cell with κ = 1
    hats: Floats  # (cell, node of the cell, corner of the element)
    unknowns: Ints  # (cell, node of the cell)
    pattern: BandPattern | None  # None without interior nodes


@lru_cache(maxsize=32)
def _nodal_mesh(shape: Index, spacing: tuple[float, ...]) -> _NodalMesh:
    axes = len(shape)
    slope = np.array([[1.0, -1.0], [-1.0, 1.0]])
    stiffness = np.zeros((2**axes, 2**axes))
    for along in range(axes):
        factors: list[Floats] = [
            slope / h if axis == along else CELL_MASS["consistent"] * h for axis, h in enumerate(spacing)
        ]
        stiffness += _tensor_product(factors)

    node_shape = tuple(cells + 1 for cells in shape)
    corners = np.array(list(itertools.product((0, 1), repeat=axes))).T
    cell_nodes = np.ravel_multi_index(tuple(np.indices(shape).reshape(axes, -1, 1) + corners[:, None, :]), node_shape)
    hats = _tensor_product([np.linspace([1.0, 0.0], [0.0, 1.0], nodes) for nodes in node_shape])

    positions = np.indices(node_shape).reshape(axes, -1)
    inside: Mask = np.asarray(((positions > 0) & (positions < np.array(shape)[:, None])).all(axis=0))
    order = band_order(positions)
    numbers = np.full(inside.size, -1)
    numbers[order[inside[order]]] = np.arange(inside.sum())
    unknowns = numbers[cell_nodes]
    return _NodalMesh(stiffness, hats[cell_nodes], unknowns, BandPattern(unknowns) if inside.any() else None)


def _tensor_product(factors: list[Floats]) -> Floats:
    return reduce(lambda product, factor: np.kron(product, factor), factors)
