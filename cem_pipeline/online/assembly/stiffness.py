"""The sparse stiffness and mass of a basis, as tiles in its store's cache."""

import math
from collections.abc import Callable, Iterator
from dataclasses import astuple
from functools import cached_property
from operator import itemgetter

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from cem_pipeline.basis.element import Element
from cem_pipeline.model.attenuation import Losses
from cem_pipeline.model.resolution import sum_by_element
from cem_pipeline.online.algebra.sums import Memory, OwnModes, Part, Uniform
from cem_pipeline.online.assembly.multiscale import MultiscaleScheme
from cem_pipeline.online.assembly.reconstruction import gram_product
from cem_pipeline.online.assembly.tiles import assemble_tile, blank_modes
from cem_pipeline.store.audit import Inventory
from cem_pipeline.store.manifest import Manifest
from cem_pipeline.support.arrays import Floats, Ints, Sparse
from cem_pipeline.support.threads import one_blas_thread

_SUMMARY = ("versions", "squares", "shapes", "uniform")
_MEMORIES = ("shapes", "memory_sizes", "memory_unknowns", "memory_panels", "memory_filters")
_GRAMS: dict[str, Callable[[Element], Floats]] = {
    "velocity_mass": lambda stored: stored.velocity_gram,
    "pressure_mass": lambda stored: stored.pressure_gram,
    "mismatch": lambda stored: stored.outflow.T @ stored.moments - stored.velocity_gram,
}
_SPARE_OCTAVES = 1  # so that a survey at a somewhat lower frequency finds the tiles good enough


def choose_octave(manifest: Manifest, cached: set[str], rate: float) -> int:
    """Tiles serve rates from 2^octave up. Take those that the cache has, if they will do."""
    needed, present = math.floor(math.log2(rate)), {octave for octave, _ in manifest.tiles_among(cached)}
    return max((octave for octave in present if octave <= needed), default=needed - _SPARE_OCTAVES)


def missing_tiles(manifest: Manifest, cached: set[str], octave: int, losses: Losses | None) -> list[int]:
    def names(tile: int) -> set[str]:
        return {manifest.tile_name(kind, tile) for kind in (octave, _loss_name(losses) or octave)}

    return [tile for tile in range(len(manifest.coarse.tiles)) if not names(tile) <= cached]


def _loss_name(losses: Losses | None) -> str | None:
    """A Q that varies has tiles of its own, with the mass weighted by 1/Q."""
    return f"loss_{losses.digest}" if losses and losses.digest else None


class SparseStiffness:
    """A tile that is missing or damaged is assembled by whoever needs it."""

    def __init__(self, scheme: MultiscaleScheme, octave: int, losses: Losses | None = None) -> None:
        self._losses = losses
        self.shape = scheme.coarse.shape
        self._scheme = scheme
        self._octave = octave
        self._tiles = scheme.coarse.tiles
        self._scopes = [scheme.coarse.grown(tile, scheme.coarse.layers) for tile in self._tiles]

    def __iter__(self) -> Iterator[Part]:
        for tile, scope in enumerate(self._scopes):
            halves = self._halves(tile, self._load(tile, _keys("stiffness", "mass")), "stiffness", "mass")
            if _loss_name(self._losses):
                halves |= self._halves(tile, self._load_loss(tile, _keys("loss")), "loss")
            elif self._losses:
                halves["loss"] = float(self._losses.inverse_quality) * halves["mass"]
            yield Part(self._scheme.coarse.unknowns(scope), halves)

    def memories(self) -> Iterator[Memory]:
        for tile, scope in enumerate(self._scopes if self._scheme.domain.is_damped else ()):
            shapes, sizes, *joined = itemgetter(*_MEMORIES)(self._load(tile, _MEMORIES))
            unknowns, turn = self._scheme.coarse.unknowns(scope), self._turn(tile, self.own_modes, shapes)
            ends = np.cumsum([sizes[:, 1], sizes.prod(axis=1), sizes[:, 0]], axis=1)
            for used, panel, filters, _ in zip(*map(np.split, joined, ends), sizes, strict=False):
                panel = panel.reshape(len(filters), len(used))
                if turn is not None:
                    panel = panel @ turn[used]
                    panel = panel[:, used := np.flatnonzero(panel.any(axis=0))]
                yield Memory(unknowns[used], panel, filters, 2.0**self._octave)

    def mean_losses(self) -> Floats:
        domain, edges = self._scheme.domain, self._scheme.coarse.edges
        if self._losses is None:
            return np.zeros(math.prod(self.shape))
        return np.ravel(sum_by_element(self._losses.on(domain), edges) / sum_by_element(np.ones(domain.shape), edges))

    @property
    def own_modes(self) -> OwnModes:
        return self._summary[0]

    @property
    def uniform(self) -> Uniform:
        return self._summary[1]

    def exact_product(self, name: str, coefficients: Floats) -> Floats:
        return gram_product(self._scheme.basis, _GRAMS[name], coefficients)

    def shortfall(self, rate: float) -> float:
        """About how much K lacks of Rᵀ M_v⁻¹ R, over `rate` squared. It is measured on the constant pressure."""
        own, mismatch = self.own_modes, self.uniform.mismatch
        mass = self._scheme.domain.rho.sum() * self._scheme.faces.cell_volume
        return float(np.sum(mismatch**2 / (own.squares[own.used] + rate**2)) / (rate**2 * mass))

    def assemble(self, tile: int) -> None:
        self._load(tile, _SUMMARY[:1])
        if _loss_name(self._losses):
            self._load_loss(tile, ())

    def discard(self) -> None:
        for tile in range(len(self._tiles)):
            self._scheme.cache.discard(self._scheme.manifest.tile_name(self._octave, tile), None)

    @cached_property
    def _summary(self) -> tuple[OwnModes, Uniform]:
        """It also shows that the tiles come from one set of records, which belong together."""
        coarse, versions = self._scheme.coarse, []
        own, is_known = blank_modes(coarse.modes), np.zeros(coarse.modes.size, bool)
        uniform = np.zeros((3, coarse.dimension))
        for tile, scope in enumerate(self._scopes):
            arrays, elements = self._load(tile, _SUMMARY), self._elements(tile)
            new, most = ~is_known[elements], slice(arrays["squares"].shape[1])
            own.squares[elements[new], most] = arrays["squares"][new]
            own.shapes[elements[new], most, most] = arrays["shapes"][new]
            is_known[elements] = True
            share = arrays["uniform"]
            if (turn := self._turn(tile, own, arrays["shapes"])) is not None:
                share = np.vstack([spsolve(turn, share[0]), share[1:] @ turn])
            uniform[:, coarse.unknowns(scope)] += share
            of_elements, of_patches = (dict(zip(scope, map(int, row), strict=True)) for row in arrays["versions"])
            versions.append(Inventory(of_elements, of_patches))
        self._scheme.basis.contents.vouch(versions)
        return own, Uniform(*uniform)

    def _halves(self, tile: int, arrays: dict[str, Floats], *names: str) -> dict[str, Sparse]:
        turn, halves = self._turn(tile, self.own_modes, arrays["shapes"]), {}
        for name in names:
            entries = arrays[name], arrays[f"{name}_columns"], arrays[f"{name}_starts"]
            half = sparse.csr_array(entries, shape=(len(entries[2]) - 1,) * 2)
            halves[name] = half if turn is None else turn.T @ half @ turn
        return halves

    def _turn(self, tile: int, own: OwnModes, theirs: Floats) -> Sparse | None:
        """From `own` to a tile's own modes, if they differ: another machine may choose other eigenvectors."""
        elements, most = self._elements(tile), slice(theirs.shape[1])
        if np.array_equal(ours := own.shapes[elements, most, most], theirs):
            return None
        turns = zip(np.linalg.solve(theirs, ours), own.used[elements].sum(axis=1), strict=True)
        return sparse.block_diag([sparse.coo_array(turn[:count, :count]) for turn, count in turns], "csr")

    def _elements(self, tile: int) -> Ints:
        return np.asarray(np.ravel_multi_index(tuple(np.transpose(list(self._scopes[tile]))), self.shape))

    def _load(self, tile: int, keys: tuple[str, ...]) -> dict[str, Floats]:
        cache, name = self._scheme.cache, self._scheme.manifest.tile_name(self._octave, tile)
        if (arrays := cache.load(name, None, keys)) is None:
            cache.save(name, None, arrays := self._compute(tile))
        return arrays

    def _load_loss(self, tile: int, keys: tuple[str, ...]) -> dict[str, Floats]:
        """It holds only if it was made from the same records as the stiffness."""
        assert self._losses
        cache, name = self._scheme.cache, self._scheme.manifest.tile_name(str(_loss_name(self._losses)), tile)
        arrays = cache.load(name, None, ("versions", *keys))
        if arrays is None or (arrays["versions"] != self._load(tile, _SUMMARY[:1])["versions"]).any():
            cache.discard(name, None)
            cache.save(name, None, arrays := self._compute(tile, self._losses.on(self._scheme.domain)))
        return arrays

    @one_blas_thread()
    def _compute(self, tile: int, loss: Floats | None = None) -> dict[str, Floats]:
        basis = self._scheme.basis
        made, read = assemble_tile(basis, self._tiles[tile], 2.0**self._octave, loss), basis.contents.versions
        versions = np.array([[kind[index] for index in self._scopes[tile]] for kind in (read.elements, read.patches)])
        summary = versions, made.own.squares, made.own.shapes, np.array(astuple(made.uniform))
        arrays = dict(zip(_SUMMARY, summary, strict=True))
        for name, half in made.halves.items():
            arrays |= {name: half.data, f"{name}_columns": half.indices, f"{name}_starts": half.indptr}
        if basis.domain.is_damped and loss is None:
            arrays |= dict(zip(_MEMORIES[1:], _joined(made.memories), strict=True))
        return arrays


def _keys(*names: str) -> tuple[str, ...]:
    return "shapes", *(name + part for name in names for part in ("", "_columns", "_starts"))


def _joined(memories: list[Memory]) -> list[Floats]:
    """Zarr needs an entry in each array, so a tile without pads gets a memory that does nothing."""
    memories = memories or [Memory(np.zeros(1, int), np.zeros((1, 1)), np.ones((1, 2, 3)), 1.0)]
    return [
        np.array([memory.panel.shape for memory in memories]),
        np.concatenate([memory.unknowns for memory in memories]),
        np.concatenate([memory.panel.ravel() for memory in memories], dtype=np.float32),
        np.concatenate([memory.filters for memory in memories]),
    ]
