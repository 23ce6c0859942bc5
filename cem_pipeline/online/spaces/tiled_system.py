"""The enriched scheme as a sparse second-order system, read from its tiles."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.model.resolution import cells_by_element, sum_by_element
from cem_pipeline.online.integrators.equation import Memory, NullMode, OwnModes, Part, Relaxation, TiledSystem
from cem_pipeline.online.spaces.stored_space import AnyStoredSpace
from cem_pipeline.online.spaces.tile_assembly import Uniform, blank_modes
from cem_pipeline.online.spaces.tile_cache import MEMORY_KEYS, TileCache, sparse_keys, split_memories
from cem_pipeline.store.audit import Inventory
from cem_pipeline.support.arrays import Floats, Ints, Sparse


class TiledBasisSystem(TiledSystem):
    def __init__(self, space: AnyStoredSpace, octave: int, losses: Losses | None = None) -> None:
        self._space = space
        self._losses = losses
        self.tiles = TileCache(space, octave, losses)
        self.modes = space.coarse.modes
        self.boxes = [tile.window for tile in space.coarse.tiles]
        self.is_open = space.domain.is_damped
        is_held = not np.all(space.domain.free) if space.domain.is_solid else np.any(space.domain.free) or losses
        self.is_floating = not (self.is_open or is_held)

    @property
    def own_modes(self) -> OwnModes:
        return self._summary[0]

    @property
    def null_mode(self) -> NullMode:
        uniform = self._summary[1]
        return NullMode(uniform.coefficients, uniform.pull)

    @cached_property
    def relaxation(self) -> Relaxation | None:
        if self._losses is None:
            return None
        if self._losses.of_stiffness:
            return Relaxation(self._losses.relaxations, None)
        domain = self._space.domain
        edges = self._space.coarse.edges
        means = [
            np.ravel(sum_by_element(weight, edges) / cells_by_element(edges)) for weight in self._losses.on(domain)
        ]
        return Relaxation(self._losses.relaxations, np.array(means))

    def part(self, tile: int) -> Part:
        arrays = self.tiles.load(tile, ["shapes", *sparse_keys("stiffness"), *sparse_keys("mass")])
        halves = self._halves(tile, arrays, ["stiffness", "mass"])
        for term, name in enumerate(self.relaxation.names if self.relaxation else []):
            assert self._losses
            if self._losses.digests:
                halves[name] = self._halves(tile, self.tiles.load_loss(tile, term), ["loss"])["loss"]
            else:
                halves[name] = (
                    float(self._losses.inverse_quality) * halves["stiffness" if self._losses.of_stiffness else "mass"]
                )
        return Part(self._space.coarse.unknowns(self.tiles.scopes[tile]), halves)

    def memories(self, tile: int) -> Iterator[Memory]:
        if not self.is_open:
            return
        arrays = self.tiles.load(tile, ["shapes", *MEMORY_KEYS])
        unknowns = self._space.coarse.unknowns(self.tiles.scopes[tile])
        rotation = self._rotation(tile, self.own_modes, arrays["shapes"])
        for memory in split_memories(arrays, self.tiles.rate):
            used = memory.unknowns
            panel = memory.panel
            if rotation is not None:
                rotated = panel @ rotation[used]
                used = np.flatnonzero(rotated.any(axis=0))
                panel = rotated[:, used]
            yield Memory(unknowns[used], panel, memory.filters, memory.rate)

    def neighbours(self, tile: int) -> list[int]:
        return list(map(int, np.unique(self._tile_numbers[self.tiles.scopes[tile].window])))

    @cached_property
    def _tile_numbers(self) -> Ints:
        """The tile of each element."""
        numbers = np.empty(self.modes.shape, int)
        for tile, box in enumerate(self.boxes):
            numbers[box] = tile
        return numbers

    def shortfall(self, rate: float) -> float:
        """About how much K lacks of Rᵀ M_v⁻¹ R, over `rate` squared. It is measured on the uniform pressure."""
        own, uniform = self._summary
        domain = self._space.domain
        mass = domain.sample.rho.mean() * math.prod(domain.shape) * domain.medium.grid.cell_volume
        return float(np.sum(np.sum(uniform.mismatch**2, axis=1) / (own.squares[own.used] + rate**2)) / (rate**2 * mass))

    @cached_property
    def _summary(self) -> tuple[OwnModes, Uniform]:
        """Reading it also shows that the tiles come from one set of records, which belong together."""
        coarse = self._space.coarse
        own = blank_modes(coarse.modes)
        is_known = np.zeros(coarse.modes.size, bool)
        uniform = np.zeros((3, coarse.dimension, coarse.null_states))
        inventories = []
        for tile, scope in enumerate(self.tiles.scopes):
            arrays = self.tiles.load(tile, ["versions", "squares", "shapes", "uniform"])
            elements = self._elements(tile)
            is_new = ~is_known[elements]
            modes = slice(arrays["squares"].shape[1])
            own.squares[elements[is_new], modes] = arrays["squares"][is_new]
            own.shapes[elements[is_new], modes, modes] = arrays["shapes"][is_new]
            is_known[elements] = True

            share = arrays["uniform"].reshape(3, -1, coarse.null_states)
            rotation = self._rotation(tile, own, arrays["shapes"])
            if rotation is not None:
                share = np.array([splu(rotation.tocsc()).solve(share[0]), *(rotation.T @ each for each in share[1:])])
            uniform[:, coarse.unknowns(scope)] += share
            versions = [dict(zip(scope, map(int, row), strict=True)) for row in arrays["versions"]]
            inventories.append(Inventory(elements=versions[0], patches=versions[1]))
        self._space.basis.contents.vouch(inventories)
        return own, Uniform(*uniform)

    def _halves(self, tile: int, arrays: dict[str, Floats], names: list[str]) -> dict[str, Sparse]:
        rotation = self._rotation(tile, self.own_modes, arrays["shapes"])
        halves = {}
        for name in names:
            values, columns, starts = [arrays[key] for key in sparse_keys(name)]
            half = sparse.csr_array((values, columns, starts), shape=(len(starts) - 1,) * 2)
            halves[name] = half if rotation is None else rotation.T @ half @ rotation
        return halves

    def _rotation(self, tile: int, own: OwnModes, theirs: Floats) -> Sparse | None:
        """From `own` to a tile's own modes, if they differ: another machine may choose other eigenvectors."""
        elements = self._elements(tile)
        modes = slice(theirs.shape[1])
        ours = own.shapes[elements, modes, modes]
        if np.array_equal(ours, theirs):
            return None
        blocks = zip(np.linalg.solve(theirs, ours), own.used[elements].sum(axis=1), strict=True)
        return sparse.block_diag([sparse.coo_array(block[:count, :count]) for block, count in blocks], "csr")

    def _elements(self, tile: int) -> Ints:
        return np.asarray(np.ravel_multi_index(tuple(np.transpose(list(self.tiles.scopes[tile]))), self.modes.shape))
