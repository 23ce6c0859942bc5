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
    chi = _harmonic_hats(mesh, cell_matrices)
    # In a stiff inclusion χ is nearly constant, and its level would drown its gradient in rounding.
    chi = chi - chi[:, :1]
    weight: Floats = np.einsum("cnk,cnk->c", chi, cell_matrices @ chi)
    return weight.clip(min=np.finfo(float).eps ** 2 * weight.max())  # S must be positive


@dataclass(frozen=True)
class _NodalMesh:
    """The Q1 mesh of one shape of element."""

    stiffness: Floats  # of one cell with κ = 1
    hats: Floats  # (cell, node of the cell, corner of the element)
    unknowns: Ints  # (cell, node of the cell); a node on the element's boundary has -1
    pattern: BandPattern | None  # None without interior nodes


def _harmonic_hats(mesh: _NodalMesh, cell_matrices: Floats) -> Floats:
    """χ, in the shape of `mesh.hats`: the hats, corrected at the interior nodes to be κ-harmonic."""
    if mesh.pattern is None:
        return mesh.hats
    # The last row collects the boundary nodes, which are numbered -1.
    residual = np.zeros((mesh.unknowns.max() + 2, mesh.hats.shape[2]))
    np.add.at(residual, mesh.unknowns, cell_matrices @ mesh.hats)
    correction = np.zeros_like(residual)
    correction[:-1] = mesh.pattern.factor(cell_matrices).solve(residual[:-1])
    return mesh.hats - correction[mesh.unknowns]


@lru_cache(maxsize=32)
def _nodal_mesh(shape: Index, spacing: tuple[float, ...]) -> _NodalMesh:
    axes = len(shape)
    node_shape = tuple(cells + 1 for cells in shape)
    corners = np.array(list(itertools.product((0, 1), repeat=axes))).T
    node_positions = np.indices(shape).reshape(axes, -1, 1) + corners[:, None, :]
    cell_nodes = np.ravel_multi_index(tuple(node_positions), node_shape)
    hats = _tensor_product([np.linspace([1.0, 0.0], [0.0, 1.0], nodes) for nodes in node_shape])
    unknowns = _number_interior_nodes(node_shape)[cell_nodes]
    pattern = BandPattern(unknowns) if unknowns.max() >= 0 else None
    return _NodalMesh(_cell_stiffness(spacing), hats[cell_nodes], unknowns, pattern)


def _cell_stiffness(spacing: tuple[float, ...]) -> Floats:
    """The Q1 stiffness matrix of one cell with κ = 1."""
    axes = len(spacing)
    line_stiffness = np.array([[1.0, -1.0], [-1.0, 1.0]])
    stiffness = np.zeros((2**axes, 2**axes))
    for axis in range(axes):
        factors: list[Floats] = [CELL_MASS["consistent"] * step for step in spacing]
        factors[axis] = line_stiffness / spacing[axis]
        stiffness += _tensor_product(factors)
    return stiffness


def _number_interior_nodes(node_shape: Index) -> Ints:
    """The unknown of each node in C order, or -1 on the boundary. The numbering keeps the band narrow."""
    positions = np.indices(node_shape).reshape(len(node_shape), -1)
    last = np.array(node_shape)[:, None] - 1
    inside: Mask = np.asarray(((positions > 0) & (positions < last)).all(axis=0))
    order = band_order(positions)
    numbers = np.full(inside.size, -1)
    numbers[order[inside[order]]] = np.arange(inside.sum())
    return numbers


def _tensor_product(factors: list[Floats]) -> Floats:
    return reduce(lambda product, factor: np.kron(product, factor), factors)
