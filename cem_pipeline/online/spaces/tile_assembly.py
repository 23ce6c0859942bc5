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
from cem_pipeline.online.integrators.equation import Memory, OwnModes
from cem_pipeline.online.spaces.local_basis import LocalBasis
from cem_pipeline.physics.acoustic.pml_terms import LocalFields, pml_terms
from cem_pipeline.support.arrays import Floats, Index, Ints, Sparse

_FLOOR = 1e-6  # of the mass, and for the stiffness of the mass times the squared rate
_OPEN_FLOOR = 5e-6  # with absorbing boundaries, where errors do not build up over the run
_ROUNDING = 0.1  # of the floor
_MEMORY_FLOOR = 2e-5
_LOSS_FLOOR = 0.01  # of the least 1/Q


class Uniform(NamedTuple):
    """The pressure that is 1 everywhere, as nearly as the basis holds it. All is exact, and in own modes."""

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
        self._uniform = Uniform(*np.zeros((3, self._firsts[-1])))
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
            coupling = stored.outflow.T @ stored.moments
            stiffness = coupling + coupling.T - stored.velocity_gram
            self._add_uniform(self._uniform.pull, stiffness, element, parts)
            self._add_uniform(self._uniform.mismatch, coupling - stored.velocity_gram, element, parts)
            sums.add([stiffness, stored.pressure_gram], parts, _sizes(stored, parts, self._rate), self._floor)
            memory = self._memory(element, parts)
            if memory:
                memories.append(memory)
        halves = sums.halves([self._floor * self._rate**2, self._floor])
        return Tile(self._own, halves, self._uniform, memories)

    def weighted_mass(self, weight: Floats, least: float) -> Tile:
        """The mass with a weight for each padded cell, under the name "loss". Weights down to `least` tell."""
        sums = _PairSums(["loss"], self._firsts)
        for element in list(self._parts):
            parts = self._parts.pop(element)
            gram = self._weighted_gram(element, weight[self._basis.coarse.window(element)].ravel())
            sizes = _sizes(self._basis.contents.element(element), parts, self._rate)
            sums.add([gram], parts, sizes, self._floor / weight.max())
        return Tile(self._own, sums.halves([min(self._floor, _LOSS_FLOOR * least)]), self._uniform, [])

    def _read_patch(self, number: int, centre: Index, tile: Block) -> None:
        """Find an element's own modes, and cut its functions into their parts on the tile's elements."""
        basis = self._basis
        stored = basis.contents.element(centre)
        z = basis.part(centre, centre)
        squares, shapes = linalg.eigh(z.T @ stored.velocity_gram @ z, z.T @ stored.pressure_gram @ z)
        count = len(squares)
        self._own.squares[number, :count] = squares
        self._own.shapes[number, :count, :count] = shapes
        level = stored.level
        if centre in tile:
            self._uniform.coefficients[self._unknowns(number)] = level * np.linalg.inv(shapes)[:, 0]
        for element in basis.coarse.patch(centre):
            if element in tile:
                z = basis.part(centre, element)
                self._parts[element][number] = z @ shapes
                self._constant[element] += level * z[:, 0]

    def _unknowns(self, number: int) -> slice:
        return slice(self._firsts[number], self._firsts[number + 1])

    def _add_uniform(self, total: Floats, gram: Floats, element: Index, parts: dict[int, Floats]) -> None:
        load = np.dot(gram, self._constant[element])
        for number, z in parts.items():
            total[self._unknowns(number)] += load @ z

    def _weighted_gram(self, element: Index, weight: Floats) -> Floats:
        gram = self._basis.contents.element(element).pressure_gram
        if not np.ptp(weight):
            return np.asarray(weight[0] * gram)
        pressure = self._basis.interior(element).pressure(np.eye(len(gram)))
        return pressure.T @ ((weight * self._basis.masses(element))[:, None] * pressure)

    def _memory(self, element: Index, parts: dict[int, Floats]) -> Memory | None:
        """The PML's terms in an element."""
        basis = self._basis
        domain = basis.domain
        window = basis.coarse.window(element)
        along_axes = np.ix_(*(rates[cells] for rates, cells in zip(domain.rates, window, strict=True)))
        if not any(rates.any() for rates in along_axes):
            return None
        sigmas = np.reshape(np.broadcast_arrays(*along_axes), (len(window), -1)) / self._rate
        directions, amounts = _visible(basis.contents.element(element), np.hstack(list(parts.values())), self._rate)
        pressure, velocity = basis.fields(element, directions)
        medium = *basis.cells(element), domain.medium.mass
        rows, filters = pml_terms(LocalFields(basis.faces(element), *medium, pressure, velocity / self._rate), sigmas)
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
    energy = stored.velocity_gram + stored.moments.T @ stored.moments + stored.outflow.T @ stored.outflow
    gram = energy / rate**2 + stored.pressure_gram
    return {i: abs(np.einsum("zk,zk->k", z, gram @ z).max()) ** 0.5 for i, z in parts.items()}


def _visible(stored: Element, z: Floats, rate: float) -> tuple[Floats, Floats]:
    """Two factors of Z, without the directions in which no function has a field to speak of."""
    rows, root = np.linalg.qr(z.T)
    sizes, directions = np.linalg.eigh(root @ (stored.velocity_gram / rate**2 + stored.pressure_gram) @ root.T)
    directions = directions[:, sizes > _MEMORY_FLOOR**2]
    return root.T @ directions, (rows @ directions).T
