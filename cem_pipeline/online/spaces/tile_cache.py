"""The tiles of a basis in its store's cache. One that is missing or damaged is assembled by whoever needs it."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.online.integrators.equation import Memory
from cem_pipeline.online.spaces.outline import BasisOutline
from cem_pipeline.online.spaces.stored_space import AnyStoredSpace
from cem_pipeline.online.spaces.tile_assembly import Tile, TileAssembly
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.threads import one_blas_thread

_SPARE_OCTAVES = 1  # so that a survey at a somewhat lower frequency finds the tiles good enough


def choose_octave(outline: BasisOutline, rate: float) -> int:
    """Tiles serve rates from 2^octave up. Take those that the cache has, if they will do."""
    needed = math.floor(math.log2(rate))
    present = {octave for octave, _ in outline.manifest.tiles_among(outline.cached)}
    return max((octave for octave in present if octave <= needed), default=needed - _SPARE_OCTAVES)


def missing_tiles(outline: BasisOutline, octave: int, losses: Losses | None) -> list[int]:
    kinds: list[int | str] = [octave, *_loss_kinds(losses)]
    tiles = range(len(outline.coarse.tiles))
    return [
        tile for tile in tiles if any(outline.manifest.tile_name(kind, tile) not in outline.cached for kind in kinds)
    ]


def _loss_kinds(losses: Losses | None) -> list[str]:
    """A Q that varies has tiles of its own, with the matrix of each term."""
    return [f"loss_{digest}" for digest in losses.digests] if losses else []


class TileCache:
    def __init__(self, space: AnyStoredSpace, octave: int, losses: Losses | None) -> None:
        self._space = space
        self._octave = octave
        self._losses = losses
        self.rate = 2.0**octave
        self.scopes = [space.coarse.grown(tile, space.coarse.layers) for tile in space.coarse.tiles]

    def assemble(self, tile: int) -> None:
        """Make sure that the cache has it."""
        self.load(tile, ["versions"])
        for term in range(len(_loss_kinds(self._losses))):
            self.load_loss(tile, term)

    def discard(self) -> None:
        for tile in range(len(self.scopes)):
            self._space.cache.discard(self._space.manifest.tile_name(self._octave, tile), None)

    def load(self, tile: int, keys: Sequence[str]) -> dict[str, Floats]:
        name = self._space.manifest.tile_name(self._octave, tile)
        arrays = self._space.cache.load(name, None, keys)
        if arrays is None:
            with one_blas_thread():
                assembled = self._assembly(tile).stiffness_and_mass()
            arrays = self._as_arrays(tile, assembled)
            if self._space.domain.is_damped:
                arrays |= _joined(assembled.memories)
            self._space.cache.save(name, None, arrays, compressed=True)
        return arrays

    def load_loss(self, tile: int, term: int) -> dict[str, Floats]:
        """It holds only if it was made from the same records as the stiffness."""
        assert self._losses
        name = self._space.manifest.tile_name(_loss_kinds(self._losses)[term], tile)
        arrays = self._space.cache.load(name, None, ["versions", "shapes", *sparse_keys("loss")])
        if arrays is None or (arrays["versions"] != self.load(tile, ["versions"])["versions"]).any():
            self._space.cache.discard(name, None)
            with one_blas_thread():
                assembled = self._assembly(tile).loss(self._losses, term)
            arrays = self._as_arrays(tile, assembled)
            self._space.cache.save(name, None, arrays, compressed=True)
        return arrays

    def _assembly(self, tile: int) -> TileAssembly:
        return TileAssembly(self._space.basis, self._space.coarse.tiles[tile], self.rate)

    def _as_arrays(self, tile: int, assembled: Tile) -> dict[str, Floats]:
        read = self._space.basis.contents.versions
        versions = [[of_kind[element] for element in self.scopes[tile]] for of_kind in (read.elements, read.patches)]
        arrays = {
            "versions": np.array(versions),
            "squares": assembled.own.squares,
            "shapes": assembled.own.shapes,
            "uniform": np.reshape(assembled.uniform, (len(assembled.uniform), -1)),
        }
        for name, half in assembled.halves.items():
            # Zarr needs an entry in each array.
            kept = half if half.nnz else sparse.csr_array(([0.0], ([0], [0])), half.shape)
            arrays |= dict(zip(sparse_keys(name), (kept.data, kept.indices, kept.indptr), strict=True))
        return arrays


def sparse_keys(name: str) -> list[str]:
    """The names of a CSR matrix's three arrays."""
    return [name, f"{name}_columns", f"{name}_starts"]


MEMORY_KEYS = ["memory_sizes", "memory_unknowns", "memory_panels", "memory_filters"]


def _joined(memories: list[Memory]) -> dict[str, Floats]:
    """Zarr needs an entry in each array, so a tile without pads gets a memory that does nothing."""
    memories = memories or [Memory(np.zeros(1, int), np.zeros((1, 1)), np.ones((1, 2, 3)), 1.0)]
    return {
        "memory_sizes": np.array([memory.panel.shape for memory in memories]),
        "memory_unknowns": np.concatenate([memory.unknowns for memory in memories]),
        "memory_panels": np.concatenate([memory.panel.ravel() for memory in memories], dtype=np.float32),
        "memory_filters": np.concatenate([memory.filters for memory in memories]),
    }


def split_memories(arrays: dict[str, Floats], rate: float) -> list[Memory]:
    """The inverse of `_joined`."""
    rows, columns = arrays["memory_sizes"].astype(int).T
    unknowns = np.split(arrays["memory_unknowns"].astype(int), np.cumsum(columns)[:-1])
    panels = np.split(arrays["memory_panels"], np.cumsum(rows * columns)[:-1])
    filters = np.split(arrays["memory_filters"], np.cumsum(rows)[:-1])
    return [
        Memory(used, panel.reshape(len(each), len(used)), each, rate)
        for used, panel, each in zip(unknowns, panels, filters, strict=True)
    ]
