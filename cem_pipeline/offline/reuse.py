"""Taking from an older store what a change of the medium leaves valid. That store is only read."""

from dataclasses import dataclass

import numpy as np
import scipy  # which imports ndimage on first use, so workers never do

from cem_pipeline.basis.coarse_faces import CoarseFace
from cem_pipeline.basis.coarse_grid import Block, CoarseGrid
from cem_pipeline.basis.face_box import face_box
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.grid import grid_identity
from cem_pipeline.model.medium import Medium
from cem_pipeline.offline.settings import Request, make_manifest, solid_fields
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.store.cache import Cache
from cem_pipeline.store.manifest import Manifest
from cem_pipeline.store.records import ELEMENTS, FACES, Packed, Versioned
from cem_pipeline.support.arrays import Index, Mask, Window
from cem_pipeline.support.errors import InputError, StoreError
from cem_pipeline.support.location import Location


class CannotReuseError(Exception):
    """Nothing can be taken from the older store. The message gives the reason."""


@dataclass(frozen=True)
class Donor:
    """An older store, and which of its records are still valid."""

    store: BasisStore
    changed_faces: set[CoarseFace]  # the faces whose boxes have changed
    elements: Mask  # the elements that have not changed
    patches: Mask  # the patches that have not changed
    has_same_pml: bool

    def record(self, kind: str, index: Index) -> Versioned[Packed] | None:
        """A record, if it is intact and no cell that it depends on has changed."""
        if kind == FACES:
            is_unchanged = (index[0], index[1:]) not in self.changed_faces
        else:
            is_unchanged = (self.elements if kind == ELEMENTS else self.patches)[index]
        return self.store.records.read(kind, index) if is_unchanged else None

    def tiles(self) -> list[tuple[int, int]]:
        """The octave and number of each cached tile that no changed patch, and no change of the PML, reaches."""
        manifest = self.store.manifest
        valid = self.patches
        if not self.has_same_pml:
            valid = valid & _without_pads(manifest)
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
        coarse = self.store.manifest.coarse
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
    old_domain = Domain(old_medium, old.padding)
    new_domain = Domain(medium, old.padding)
    manifest = begun or _inherited_manifest(old, medium, request)
    _require_same_settings(old, manifest)

    same_cells, changed_faces = _compare(old.coarse, old_domain, new_domain)
    elements = same_cells if manifest.has_spectral_modes else same_cells & (old.coarse.modes == manifest.coarse.modes)
    if not elements.any():
        raise CannotReuseError("it has other numbers of modes" if same_cells.any() else "every element has changed")
    if old.layers == manifest.layers:
        patches = scipy.ndimage.minimum_filter(elements, size=2 * old.layers + 1, mode="nearest")
    else:
        patches = np.zeros_like(elements)
    has_same_pml = all(map(np.array_equal, old_domain.rates, new_domain.rates))
    return Donor(store, changed_faces, elements, patches, has_same_pml), manifest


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
            "another kind of medium": list(old.solid) == solid_fields(medium),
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
            f"{old.face_modes} face modes": old.face_modes == new.face_modes,
            f"modes for frequencies up to {old.frequency:.3g}": old.frequency in (0, new.frequency),
            # Such records are of another format, or have other face modes.
            "modes that were counted in advance": bool(old.frequency) or not new.frequency,
        }
    )


def _inherited_manifest(old: Manifest, medium: Medium, request: Request) -> Manifest:
    """A manifest with the old pads, and the old choices for what was left out."""
    manifest = make_manifest(medium, request, old)
    top = request.max_frequency or (request.band.top if request.band else 0.0)
    if manifest.frequency and top > old.frequency > 0:
        raise CannotReuseError(f"it has too few modes for frequencies up to {top:.3g}")
    return manifest


def _compare(coarse: CoarseGrid, old: Domain, new: Domain) -> tuple[Mask, set[CoarseFace]]:
    """The elements that depend on no changed cell, and the faces whose boxes hold one."""

    def is_same(window: Window) -> bool:
        return all(map(np.array_equal, old.fields(window).values(), new.fields(window).values()))

    same = np.reshape([is_same(coarse.window(element)) for element in coarse.everything], coarse.shape)
    changed_faces = set()
    for element in coarse.everything:
        for face in coarse.own_faces(element):
            window, _ = face_box(coarse, face)
            if not same[coarse.under(window).window].all() and not is_same(window):
                changed_faces.add(face)
    for element in coarse.everything:
        same[element] &= changed_faces.isdisjoint(coarse.sampled_faces(element))
    return same, changed_faces


def _without_pads(manifest: Manifest) -> Mask:
    """The elements that have no cell in a pad."""
    inside = []
    for edges, (low_pad, _), cells in zip(manifest.coarse.edges, manifest.padding, manifest.grid.shape, strict=True):
        in_medium = np.array(edges) - low_pad
        inside.append((in_medium[:-1] >= 0) & (in_medium[1:] <= cells))
    return np.asarray(np.logical_and.reduce(np.meshgrid(*inside, indexing="ij")))


def _require(agreements: dict[str, bool]) -> None:
    """Refuse the old store unless it agrees in every respect. Each key describes how it would differ."""
    differences = [difference for difference, agrees in agreements.items() if not agrees]
    if differences:
        raise CannotReuseError(f"it was built with {' and '.join(differences)}")
