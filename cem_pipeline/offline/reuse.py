"""Taking from an older store what a change of the medium leaves valid. That store is only read."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from cem_pipeline.basis.coarse_grid import Block
from cem_pipeline.model.accuracy.automatic import resolves
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.grid import grid_identity
from cem_pipeline.model.medium import Medium
from cem_pipeline.model.resolution import sum_by_element
from cem_pipeline.offline.settings import Request, make_manifest
from cem_pipeline.store.basis_store import ELEMENTS, PATCHES, BasisStore, Versioned
from cem_pipeline.store.cache import Cache
from cem_pipeline.store.manifest import Manifest
from cem_pipeline.support.arrays import Floats, Index, Mask
from cem_pipeline.support.errors import InputError, StoreError
from cem_pipeline.support.location import Location


class CannotReuseError(Exception):
    """Nothing can be taken from the older store. The message gives the reason."""


@dataclass(frozen=True)
class Donor:
    """An older store, and which of its records are still valid."""

    store: BasisStore
    elements: Mask  # the elements that have not changed
    patches: Mask  # the patches that have not changed
    has_same_pml: bool

    def element(self, index: Index) -> Versioned[Floats] | None:
        """An element's record, if it is unchanged and intact."""
        return self.store.read_record(ELEMENTS, index) if self.elements[index] else None

    def patch(self, index: Index, version: int) -> Versioned[Floats] | None:
        """A patch's record, if it is unchanged, intact and of this version."""
        record = self.store.read_record(PATCHES, index) if self.patches[index] else None
        return record if record and record.version == version else None

    def tiles(self) -> list[tuple[int, int]]:
        """The octave and number of each cached tile that no changed patch, and no change of the PML, reaches."""
        manifest = self.store.manifest
        valid = self.patches
        if not self.has_same_pml:
            is_pad = np.pad(np.zeros(manifest.grid.shape), manifest.padding, constant_values=1)
            valid = valid & (sum_by_element(is_pad, self.store.coarse.edges) == 0)
        cached = manifest.tiles_among(Cache(self.store.location).names())
        return [(octave, tile) for octave, tile in sorted(cached) if valid[self._scope(tile).window].all()]

    def give_tiles(self, heir: BasisStore, versions: dict[Index, int]) -> None:
        """Copy the valid tiles into the cache of the new store, `heir`.

        `versions` are those of the heir's elements. They may differ from the donor's where a record was lost.
        """
        donor_cache = Cache(self.store.location)
        heir_cache = Cache(heir.location)
        for octave, tile in self.tiles():
            donor_name = self.store.manifest.tile_name(octave, tile)
            heir_name = heir.manifest.tile_name(octave, tile)
            expected = [versions[element] for element in self._scope(tile)]
            heir_cache.adopt_tile(heir_name, donor_cache, donor_name, expected)

    def _scope(self, tile: int) -> Block:
        """The elements whose patches reach a tile."""
        coarse = self.store.coarse
        return coarse.grown(coarse.tiles[tile], coarse.layers)


def inherit(location: Location, medium: Medium, request: Request, begun: Manifest | None) -> tuple[Donor, Manifest]:
    """What the old store at `location` can give, and the new store's manifest.

    `begun` is the manifest of the new store if that exists already, and is then returned as it is.
    """
    store = _open_old_store(location)
    old = store.manifest
    _require_same_domain(old, medium)
    old_medium = store.medium.read()
    if old_medium is None:
        raise CannotReuseError("its medium is damaged")
    same_cells = _same_cells(old, old_medium, medium)
    manifest = begun or _inherited_manifest(old, same_cells, medium, request)
    _require_same_settings(old, manifest)

    elements = same_cells & (old.coarse.modes == manifest.coarse.modes)
    if not elements.any():
        raise CannotReuseError("it has other numbers of modes" if same_cells.any() else "every element has changed")
    if old.layers == manifest.layers:
        patches = ndimage.minimum_filter(elements, size=2 * old.layers + 1, mode="nearest")
    else:
        patches = np.zeros_like(elements)
    old_rates = Domain(old_medium, old.padding).rates
    new_rates = Domain(medium, old.padding).rates
    has_same_pml = all(map(np.array_equal, old_rates, new_rates))
    return Donor(store, elements, patches, has_same_pml), manifest


def _open_old_store(location: Location) -> BasisStore:
    try:
        return BasisStore(location)
    except StoreError as error:
        raise CannotReuseError("its manifest is damaged") from error
    except InputError as error:
        raise InputError(f"reuse: {error}") from None


def _require_same_domain(old: Manifest, medium: Medium) -> None:
    _require(
        {
            "another grid": grid_identity(old.grid) == grid_identity(medium.grid),
            "other boundaries": old.boundary == dict(medium.boundary),
            f"the {old.mass} mass": old.mass == medium.mass,
        }
    )


def _require_same_settings(old: Manifest, new: Manifest) -> None:
    _require(
        {
            f"{' × '.join(map(str, old.elements))} elements": old.elements == new.elements,
            "other pads": old.padding == new.padding,
            f"the {old.weight} weight": old.weight == new.weight,
            f"the {old.penalty} penalty": old.penalty == new.penalty,
            "automatic modes": new.chose_modes or not old.chose_modes,
        }
    )


def _inherited_manifest(old: Manifest, same_cells: Mask, medium: Medium, request: Request) -> Manifest:
    """A manifest with the old pads, and the old choices for what was left out. A changed element gets its own modes."""
    manifest = make_manifest(medium, request, old)
    if not manifest.chose_modes or manifest.elements != old.elements:
        return manifest
    modes = np.where(same_cells, old.coarse.modes, manifest.coarse.modes)
    top = request.max_frequency or (request.band.top if request.band else 0.0)
    if not resolves(Domain(medium, old.padding), modes, top):
        raise CannotReuseError(f"it has too few modes for frequencies up to {top:.3g}")
    is_uniform = modes.min() == modes.max()
    return replace(manifest, modes=[int(modes.max())] if is_uniform else modes.ravel().tolist())


def _same_cells(old: Manifest, old_medium: Medium, medium: Medium) -> Mask:
    """The elements in which no cell has changed."""
    changed = (old_medium.kappa != medium.kappa) | (old_medium.rho != medium.rho)
    with_pads = np.pad(changed, old.padding, mode="edge")
    return np.asarray(sum_by_element(with_pads, old.coarse.edges) == 0)


def _require(agreements: dict[str, bool]) -> None:
    """Refuse the old store unless it agrees in every respect. Each key describes how it would differ."""
    differences = [difference for difference, agrees in agreements.items() if not agrees]
    if differences:
        raise CannotReuseError(f"it was built with {' and '.join(differences)}")
