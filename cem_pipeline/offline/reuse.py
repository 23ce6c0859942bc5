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


class CannotHelpError(Exception):
    """Its message is the reason."""


@dataclass(frozen=True)
class Donor:
    store: BasisStore
    elements: Mask  # those that have not changed, like the next
    patches: Mask
    has_same_layer: bool

    def element(self, index: Index) -> Versioned[Floats] | None:
        return self.store.read_record(ELEMENTS, index) if self.elements[index] else None

    def patch(self, index: Index, version: int) -> Versioned[Floats] | None:
        record = self.store.read_record(PATCHES, index) if self.patches[index] else None
        return record if record and record.version == version else None

    def tiles(self) -> list[tuple[int, int]]:
        """The cached tiles that no changed patch reaches, by octave and number. Pads must be damped as before too."""
        coarse, manifest, valid = self.store.coarse, self.store.manifest, self.patches
        if not self.has_same_layer:
            pads = np.pad(np.zeros(manifest.grid.shape), manifest.padding, constant_values=1)
            valid = valid & (sum_by_element(pads, coarse.edges) == 0)
        cached = manifest.tiles_among(Cache(self.store.location).names())
        return [(octave, tile) for octave, tile in sorted(cached) if valid[self._scope(tile).window].all()]

    def give_tiles(self, heir: BasisStore, versions: dict[Index, int]) -> None:
        """`versions` are those of the heir's elements. They may differ from ours where a record was lost."""
        ours, theirs = Cache(self.store.location), Cache(heir.location)
        for octave, tile in self.tiles():
            name, expected = self.store.manifest.tile_name(octave, tile), [versions[i] for i in self._scope(tile)]
            theirs.adopt_tile(heir.manifest.tile_name(octave, tile), ours, name, expected)

    def _scope(self, tile: int) -> Block:
        coarse = self.store.coarse
        return coarse.grown(coarse.tiles[tile], coarse.layers)


def inherit(location: Location, medium: Medium, request: Request, begun: Manifest | None) -> tuple[Donor, Manifest]:
    """What an old store can give, and the new one's manifest unless that has been `begun` already."""
    try:
        store = BasisStore(location)
    except StoreError as error:
        raise CannotHelpError("its manifest is damaged") from error
    except InputError as error:
        raise InputError(f"reuse: {error}") from None
    old = store.manifest
    _require(
        {
            "another grid": grid_identity(old.grid) == grid_identity(medium.grid),
            "other boundaries": old.boundary == dict(medium.boundary),
            f"the {old.mass} mass": old.mass == medium.mass,
        }
    )
    if (earlier := store.read_medium()) is None:
        raise CannotHelpError("its medium is damaged")
    same_cells = _same_cells(old, earlier, medium)
    manifest = begun or _inherited_manifest(old, same_cells, medium, request)
    _require(
        {
            f"{' × '.join(map(str, old.elements))} elements": old.elements == manifest.elements,
            "other pads": old.padding == manifest.padding,
            f"the {old.weight} weight": old.weight == manifest.weight,
            f"the {old.penalty} penalty": old.penalty == manifest.penalty,
            "automatic modes": manifest.chose_modes or not old.chose_modes,
        }
    )
    if not (elements := same_cells & (old.coarse.modes == manifest.coarse.modes)).any():
        raise CannotHelpError("it has other numbers of modes" if same_cells.any() else "every element has changed")
    patches = ndimage.minimum_filter(elements, 2 * old.layers + 1, mode="nearest") & (old.layers == manifest.layers)
    rates = (Domain(each, old.padding).rates for each in (earlier, medium))
    return Donor(store, elements, patches, all(map(np.array_equal, *rates))), manifest


def _inherited_manifest(old: Manifest, same_cells: Mask, medium: Medium, request: Request) -> Manifest:
    """With the old pads, and what is left to choose as in the old store. A changed element gets its own modes."""
    manifest = make_manifest(medium, request, old)
    if not manifest.chose_modes or manifest.elements != old.elements:
        return manifest
    modes = np.where(same_cells, old.coarse.modes, manifest.coarse.modes)
    top = request.max_frequency or (request.band.top if request.band else 0.0)
    if not resolves(Domain(medium, old.padding), modes, top):
        raise CannotHelpError(f"it has too few modes for frequencies up to {top:.3g}")
    return replace(manifest, modes=modes.ravel().tolist() if np.ptp(modes) else [int(modes.max())])


def _same_cells(old: Manifest, theirs: Medium, medium: Medium) -> Mask:
    changed = np.pad((theirs.kappa != medium.kappa) | (theirs.rho != medium.rho), old.padding, mode="edge")
    return np.asarray(sum_by_element(changed, old.coarse.edges) == 0)


def _require(agreements: dict[str, bool]) -> None:
    if found := [difference for difference, agrees in agreements.items() if not agrees]:
        raise CannotHelpError(f"it was built with {' and '.join(found)}")
