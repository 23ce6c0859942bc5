"""One tile's share of the sparse stiffness and mass of the enriched scheme. A tile is a box of elements.

A ψ = Bᵀq in each patch, so R = M_v but for what the patches cut off, and to second order in that cut

    Rᵀ M_v⁻¹ R = K = R + Rᵀ − M_v.

Unlike the left side, K is a sum over elements of Zᵀ G Z, and its blocks fall a hundredfold or more with each element
of distance. Only the products that can matter are formed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from cem_pipeline.basis.coarse_grid import Block
from cem_pipeline.basis.element import Element
from cem_pipeline.online.algebra.sums import Memory, OwnModes, Uniform
from cem_pipeline.online.assembly.layer import element_memory
from cem_pipeline.online.assembly.local import LocalBasis
from cem_pipeline.support.arrays import Floats, Index, Ints, Sparse

_FLOOR = 1e-6  # of the mass, and for the stiffness of the mass times the squared rate
_OPEN_FLOOR = 5e-6  # with absorbing sides, where errors do not build up over the run


@dataclass(frozen=True)
class Tile:
    """All is for the tile grown by its layers, and in the own modes of those elements."""

    own: OwnModes
    halves: dict[str, Sparse]  # each share is H + Hᵀ
    uniform: Uniform  # its share of that
    memories: list[Memory]


def assemble_tile(basis: LocalBasis, tile: Block, rate: float, loss: Floats | None = None) -> Tile:
    """It serves angular frequencies of `rate` and above. With a `loss` by cell, it is the mass weighted so, alone."""
    coarse = basis.coarse
    scope = coarse.grown(tile, coarse.layers)
    modes = coarse.modes[scope.window].ravel()
    own, firsts = blank_modes(modes), np.cumsum([0, *modes])

    # Each patch is read once, and cut into its parts on the tile's elements.
    parts: dict[Index, dict[int, Floats]] = {element: {} for element in tile}
    constant: dict[Index, Floats | float] = dict.fromkeys(tile, 0.0)
    uniform = Uniform(*np.zeros((3, firsts[-1])))
    for number, centre in enumerate(scope):
        stored, z = basis.contents.element(centre), basis.part(centre, centre)
        squares, shapes = linalg.eigh(z.T @ stored.velocity_gram @ z, z.T @ stored.pressure_gram @ z)
        own.squares[number, : modes[number]], own.shapes[number, : modes[number], : modes[number]] = squares, shapes
        level = stored.penalised.weight @ stored.penalised.modes[:, 0]
        if centre in tile:
            uniform.coefficients[firsts[number] : firsts[number + 1]] = level * np.linalg.inv(shapes)[:, 0]
        for element in filter(tile.__contains__, coarse.patch(centre)):
            z = basis.part(centre, element)
            parts[element][number] = z @ shapes
            constant[element] += level * z[:, 0]

    sums: dict[str, dict[tuple[int, int], Floats]] = {}
    memories, floor = [], _OPEN_FLOOR if basis.domain.is_damped else _FLOOR
    for element in tile:
        stored, covering = basis.contents.element(element), parts.pop(element)
        if loss is not None:
            weighted = {"loss": _weighted_mass(basis, element, loss[coarse.window(element)])}
            _add_products(sums, weighted, covering, _sizes(stored, covering, rate), floor / loss.max())
            continue
        coupling = stored.outflow.T @ stored.moments
        grams = {"stiffness": coupling + coupling.T - stored.velocity_gram, "mass": stored.pressure_gram}
        for total, gram in ((uniform.pull, grams["stiffness"]), (uniform.mismatch, coupling - stored.velocity_gram)):
            load = np.dot(gram, constant[element])
            for i, z in covering.items():
                total[firsts[i] : firsts[i + 1]] += load @ z
        _add_products(sums, grams, covering, _sizes(stored, covering, rate), floor)
        if memory := element_memory(basis, element, {range(*firsts[i : i + 2]): z for i, z in covering.items()}, rate):
            memories.append(memory)
    floors = {
        "stiffness": floor * rate**2,
        "mass": floor,
        "loss": floor if loss is None else min(floor, loss.min() / 100),
    }
    return Tile(own, {name: _sparse(blocks, firsts, floors[name]) for name, blocks in sums.items()}, uniform, memories)


def blank_modes(modes: Ints) -> OwnModes:
    used = np.arange(modes.max()) < modes.reshape(-1, 1)
    return OwnModes(used, np.zeros(used.shape), np.tile(np.eye(used.shape[1]), (len(used), 1, 1)))


def _weighted_mass(basis: LocalBasis, element: Index, weight: Floats) -> Floats:
    gram = basis.contents.element(element).pressure_gram
    if not np.ptp(weight):
        return np.asarray(weight.flat[0] * gram)
    masses = basis.faces(element).cell_volume * weight * basis.domain.rho[basis.coarse.window(element)]
    pressure = basis.interior(element).pressure(np.eye(len(gram)))
    return pressure.T @ (masses.reshape(-1, 1) * pressure)


def _sizes(stored: Element, covering: dict[int, Floats], rate: float) -> dict[int, float]:
    """A norm of each part. The product of two bounds what that pair adds, in the units of the floor."""
    energy = stored.velocity_gram + stored.moments.T @ stored.moments + stored.outflow.T @ stored.outflow
    gram = energy / rate**2 + stored.pressure_gram
    return {i: abs(np.einsum("zk,zk->k", z, gram @ z).max()) ** 0.5 for i, z in covering.items()}


def _sparse(blocks: dict[tuple[int, int], Floats], firsts: Ints, floor: float) -> Sparse:
    rows, columns, values = [], [], []
    for (i, j), block in blocks.items():
        kept = np.nonzero(np.abs(block) > floor)
        rows.append(kept[0] + firsts[i])
        columns.append(kept[1] + firsts[j])
        values.append(block[kept])
    places = np.concatenate(rows, dtype=np.int32), np.concatenate(columns, dtype=np.int32)
    return sparse.csr_array((np.concatenate(values), places), shape=(firsts[-1],) * 2)


def _add_products(
    sums: dict[str, dict[tuple[int, int], Floats]],
    grams: dict[str, Floats],
    z: dict[int, Floats],
    sizes: dict[int, float],
    floor: float,
) -> None:
    """Add half of each Zᵀ G Z: every part times itself, and times the smaller ones for as long as that matters."""
    order = sorted(sizes, key=sizes.__getitem__, reverse=True)
    rows, stacked = np.vstack([z[i].T for i in order]), np.stack(list(grams.values()))
    edges = np.cumsum([0, *(z[i].shape[1] for i in order)])
    totals = [sums.setdefault(name, {}) for name in grams]
    for rank, i in enumerate(order):
        stop = max(sum(sizes[i] * size >= floor for size in sizes.values()), 1)
        if stop <= rank:
            break
        cuts = (edges[rank : stop + 1] - edges[rank]).tolist()
        for total, panel in zip(totals, rows[edges[rank] : edges[stop]] @ (stacked @ z[i]), strict=True):
            panel[: cuts[1]] /= 2
            for j, first, last in zip(order[rank:stop], cuts, cuts[1:], strict=False):
                pair, block = ((j, i), panel[first:last]) if j >= i else ((i, j), panel[first:last].T)
                if pair in total:
                    total[pair] += block
                else:
                    total[pair] = block.copy()
