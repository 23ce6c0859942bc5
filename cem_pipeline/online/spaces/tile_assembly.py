"""One tile's share of the sparse stiffness and mass of the enriched scheme. A tile is a box of elements.

A ψ = Bᵀq in each patch, so R = M_v but for what the patches cut off, and to second order in that cut

    Rᵀ M_v⁻¹ R = K = R + Rᵀ − M_v.

Unlike the left side, K is a sum over elements of Zᵀ G Z, and its blocks fall a hundredfold or more with each element
of distance. Only the products that can matter are formed.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from cem_pipeline.basis.coarse_grid import Block
from cem_pipeline.basis.element import Element
from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.online.integrators.equation import Memory, OwnModes
from cem_pipeline.online.spaces.local_basis import LocalBasis
from cem_pipeline.support.arrays import Floats, Index, Ints, Sparse

_FLOOR = 1e-6  # of the mass, and for the stiffness of the mass times the squared rate
_OPEN_FLOOR = 5e-6  # with absorbing boundaries, where errors do not build up over the run
_ROUNDING = 0.1  # of the floor
_MEMORY_FLOOR = 2e-5
_LOSS_FLOOR = 0.01  # of the least 1/Q
_SLIGHTEST_LOSS = 1e-7  # a 1/Q below it, as at the edge of a lossless region, lowers the floor no further


class Uniform(NamedTuple):
    """A fluid's uniform pressure, or a solid's rigid motions, as nearly as the basis holds them.

    All is exact, and as (own mode, state).
    """

    coefficients: Floats  # c
    pull: Floats  # K c
    mismatch: Floats  # (R − M_v) c


@dataclass(frozen=True)
class Tile:
    """All is for the tile grown by its layers, and in the own modes of those elements."""

    own: OwnModes
    halves: dict[str, Sparse]  # each share is H + Hᵀ
    uniform: Uniform  # the tile's share of it
    memories: list[Memory]


class TileAssembly:
    """It serves angular frequencies of `rate` and above. Each instance assembles once."""

    def __init__(self, basis: LocalBasis, tile: Block, rate: float) -> None:
        self._basis = basis
        self._rate = rate
        self._floor = _OPEN_FLOOR if basis.domain.is_damped else _FLOOR
        scope = basis.coarse.grown(tile, basis.coarse.layers)
        modes = basis.coarse.modes[scope.window].ravel()
        self._own = blank_modes(modes)
        self._firsts = np.cumsum([0, *modes])
        self._uniform = Uniform(*np.zeros((3, self._firsts[-1], basis.coarse.null_states)))
        # For each of the tile's elements: the parts of Z by the number of their centre, and z of the uniform pressure.
        self._parts: dict[Index, dict[int, Floats]] = {element: {} for element in tile}
        self._constant: dict[Index, Floats | float] = dict.fromkeys(tile, 0.0)
        for number, centre in enumerate(scope):
            self._read_patch(number, centre, tile)

    def stiffness_and_mass(self) -> Tile:
        sums = _PairSums(["stiffness", "mass"], self._firsts)
        memories = []
        for element in list(self._parts):
            stored = self._basis.contents.element(element)
            parts = self._parts.pop(element)
            stiffness = self._basis.wave_stiffness(element)
            self._add_uniform(self._uniform.pull, stiffness, element, parts)
            self._add_uniform(self._uniform.mismatch, stored.mismatch, element, parts)
            sums.add([stiffness, stored.state_gram], parts, _sizes(stored, parts, self._rate), self._floor)
            memory = self._memory(element, parts)
            if memory:
                memories.append(memory)
        halves = sums.halves([self._floor * self._rate**2, self._floor])
        return Tile(self._own, halves, self._uniform, memories)

    def loss(self, losses: Losses, term: int) -> Tile:
        """One Nᵣ, under the name "loss"."""
        sums = _PairSums(["loss"], self._firsts)
        for element in list(self._parts):
            parts = self._parts.pop(element)
            sizes = _sizes(self._basis.contents.element(element), parts, self._rate)
            gram = self._basis.lossy_gram(element, losses, term)
            sums.add([gram], parts, sizes, self._floor / losses.weights[term].max())
        floor = min(self._floor, _LOSS_FLOOR * max(losses.least_loss, _SLIGHTEST_LOSS))
        return Tile(
            self._own, sums.halves([floor * self._rate**2 if losses.of_stiffness else floor]), self._uniform, []
        )

    def _read_patch(self, number: int, centre: Index, tile: Block) -> None:
        """Find an element's own modes, and cut its functions into their parts on the tile's elements."""
        basis = self._basis
        stored = basis.contents.element(centre)
        z = basis.part(centre, centre)
        squares, shapes = linalg.eigh(z.T @ stored.flux_gram @ z, z.T @ stored.state_gram @ z)
        count = len(squares)
        self._own.squares[number, :count] = squares
        self._own.shapes[number, :count, :count] = shapes
        level = stored.null_coefficients(basis.coarse.centre(centre) * basis.domain.spacing)
        if centre in tile:
            self._uniform.coefficients[self._unknowns(number)] = np.linalg.solve(shapes, level)
        for element in basis.coarse.patch(centre):
            if element in tile:
                z = basis.part(centre, element)
                self._parts[element][number] = z @ shapes
                self._constant[element] += z @ level

    def _unknowns(self, number: int) -> slice:
        return slice(self._firsts[number], self._firsts[number + 1])

    def _add_uniform(self, total: Floats, gram: Floats, element: Index, parts: dict[int, Floats]) -> None:
        load = np.dot(gram, self._constant[element])
        for number, z in parts.items():
            total[self._unknowns(number)] += z.T @ load

    def _memory(self, element: Index, parts: dict[int, Floats]) -> Memory | None:
        """The terms of a pad in an element."""
        basis = self._basis
        spans = zip(basis.domain.rates, basis.coarse.window(element), strict=True)
        if not any(rates[cells].any() for rates, cells in spans):
            return None
        directions, amounts = _visible(basis.contents.element(element), np.hstack(list(parts.values())), self._rate)
        rows, filters = basis.pad_terms(element, directions, self._rate)
        if not len(filters):
            return None
        panel = rows @ amounts
        kept = np.abs(panel).max(axis=0) > _MEMORY_FLOOR
        unknowns = np.concatenate([np.arange(*self._firsts[number : number + 2]) for number in parts])
        return Memory(unknowns[kept], panel[:, kept], filters, self._rate)


class _PairSums:
    """Halves of some symmetric matrices, as a dense block for each pair of elements."""

    def __init__(self, names: list[str], firsts: Ints) -> None:
        self._firsts = firsts
        self._blocks: dict[str, dict[tuple[int, int], Floats]] = {name: {} for name in names}

    def add(self, grams: list[Floats], parts: dict[int, Floats], sizes: dict[int, float], floor: float) -> None:
        """Add half of each Zᵀ G Z: every part times itself, and times the smaller ones for as long as that matters."""
        order = sorted(sizes, key=sizes.__getitem__, reverse=True)
        rows = np.vstack([parts[i].T for i in order])
        edges = np.cumsum([0, *(parts[i].shape[1] for i in order)])
        stacked = np.stack(grams)
        for rank, i in enumerate(order):
            stop = max(sum(sizes[i] * size >= floor for size in sizes.values()), 1)
            if stop <= rank:
                break
            cuts = (edges[rank : stop + 1] - edges[rank]).tolist()
            panels = rows[edges[rank] : edges[stop]] @ (stacked @ parts[i])
            for blocks, panel in zip(self._blocks.values(), panels, strict=True):
                panel[: cuts[1]] /= 2
                for j, first, last in zip(order[rank:stop], cuts, cuts[1:], strict=False):
                    pair = (j, i) if j >= i else (i, j)
                    block = panel[first:last] if j >= i else panel[first:last].T
                    if pair in blocks:
                        blocks[pair] += block
                    else:
                        blocks[pair] = block.copy()

    def halves(self, floors: list[float]) -> dict[str, Sparse]:
        return {name: self._sparse(name, floor) for name, floor in zip(self._blocks, floors, strict=True)}

    def _sparse(self, name: str, floor: float) -> Sparse:
        rows = []
        columns = []
        values = []
        for (i, j), block in self._blocks[name].items():
            kept = np.nonzero(np.abs(block) > floor)
            rows.append(kept[0] + self._firsts[i])
            columns.append(kept[1] + self._firsts[j])
            values.append(block[kept])
        places = np.concatenate(rows, dtype=np.int32), np.concatenate(columns, dtype=np.int32)
        # Digits far below the floor mean nothing, and without them a stored tile compresses fourfold.
        unit = 2.0 ** math.floor(math.log2(_ROUNDING * floor))
        rounded = unit * np.rint(np.concatenate(values) / unit)
        return sparse.csr_array((rounded, places), shape=(self._firsts[-1],) * 2)


def blank_modes(modes: Ints) -> OwnModes:
    used = np.arange(modes.max()) < modes.reshape(-1, 1)
    return OwnModes(used, np.zeros(used.shape), np.tile(np.eye(used.shape[1]), (len(used), 1, 1)))


def _sizes(stored: Element, parts: dict[int, Floats], rate: float) -> dict[int, float]:
    """A norm of each part. The product of two bounds what that pair adds, in the units of the floor."""
    gram = stored.stiffness_bound / rate**2 + stored.state_gram
    return {i: abs(np.einsum("zk,zk->k", z, gram @ z).max()) ** 0.5 for i, z in parts.items()}


def _visible(stored: Element, z: Floats, rate: float) -> tuple[Floats, Floats]:
    """Two factors of Z, without the directions in which no function has a field to speak of."""
    rows, root = np.linalg.qr(z.T)
    sizes, directions = np.linalg.eigh(root @ (stored.flux_gram / rate**2 + stored.state_gram) @ root.T)
    directions = directions[:, sizes > _MEMORY_FLOOR**2]
    return root.T @ directions, (rows @ directions).T
