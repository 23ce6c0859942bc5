"""The tasks of a build. Each writes whole chunks of its own, and skips those that are already right.

A record is taken from the first of these that has it: the store itself, the store that is being reused, and what this
worker has computed for an equal element or patch.
"""

from functools import partial

import numpy as np

from cem_pipeline.basis.coarse_grid import Block
from cem_pipeline.basis.patch import solve_patch
from cem_pipeline.offline.reuse import Donor
from cem_pipeline.offline.sharing import element_key
from cem_pipeline.physics.acoustic.condensation import condense
from cem_pipeline.store import records
from cem_pipeline.store.audit import Inventory, take_inventory
from cem_pipeline.store.basis_store import ELEMENTS, PATCHES, BasisStore, Versioned
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.caching import ArrayCache
from cem_pipeline.support.errors import CemError, ClusterError, StoreError
from cem_pipeline.support.location import Location

CACHE_BYTES = 256 * 10**6
SHARED_BYTES = 64 * 10**6


class BuildState:
    """What one worker keeps during a build. Neighbouring patches share most of their elements."""

    def __init__(self, location: Location, fingerprint: str, donor: Donor | None) -> None:
        try:
            self.store = BasisStore(location)
        except CemError as error:
            raise ClusterError(f"a worker does not see the store at {location}") from error
        if self.store.manifest.fingerprint != fingerprint:
            raise StoreError(f"another build has replaced the store at {location}")
        self.donor = donor
        self.versions: dict[Index, int] = {}
        self.shared = ArrayCache(SHARED_BYTES)
        self._matrices = ArrayCache(CACHE_BYTES)

    def version(self, element: Index) -> int:
        if element not in self.versions:
            self.versions[element] = self._record(element).version
        return self.versions[element]

    def matrices(self, element: Index) -> tuple[Floats, Floats]:
        """An element's stiffness and loads."""
        packed = self._matrices.get(
            (self.version(element), self.store.coarse.element_shape(element)), partial(self._unpack, element)
        )
        return packed[: packed.shape[1]], packed[packed.shape[1] :].T

    def _unpack(self, element: Index) -> Floats:
        condensed = self.store.unpack(element, self._record(element).value)
        return np.vstack([condensed.stiffness(), condensed.loads().T])

    def _record(self, element: Index) -> Versioned[Floats]:
        record = self.store.read_record(ELEMENTS, element)
        if record is None or record.version != self.versions.get(element, record.version):
            raise StoreError(f"element {element} of {self.store.location} was lost during the build; run again")
        return record


def audit_records(state: BuildState, block: Block) -> Inventory:
    return take_inventory(state.store, block)


def solve_elements(state: BuildState, block: Block) -> Inventory:
    store, coarse, donor, done = state.store, state.store.coarse, state.donor, Inventory()
    pairs = zip(coarse.edges, block.ranges, strict=True)
    window = tuple(slice(edges[along.start], edges[along.stop]) for edges, along in pairs)
    coefficients = None
    for index in block:
        modes = int(coarse.modes[index])
        if (record := store.read_record(ELEMENTS, index)) is None:
            if (record := donor.element(index) if donor else None) is None:
                coefficients = coefficients or store.read_coefficients(window)
                own = zip(coarse.window(index), window, strict=True)
                cells = tuple(slice(a.start - outer.start, a.stop - outer.start) for a, outer in own)
                inputs = coefficients[0][cells], coefficients[1][cells], modes
                record = state.shared.get(element_key(*inputs), partial(_condense, store, *inputs))
            store.write_record(ELEMENTS, index, record)
        state.versions[index] = done.elements[index] = record.version
        done.eigenvalues[index] = records.eigenvalues(record.value, modes)
    return done


def solve_patches(state: BuildState, block: Block) -> Inventory:
    store, coarse, done = state.store, state.store.coarse, Inventory()
    for centre in block:
        patch = coarse.patch(centre)
        done.patches[centre] = version = records.combined_version(map(state.version, patch))
        if (record := store.read_record(PATCHES, centre)) is None or record.version != version:
            if (record := state.donor.patch(centre, version) if state.donor else None) is None:
                key = version, coarse.faces(patch), patch.local(centre)
                record = Versioned(version, state.shared.get(key, partial(_solve_patch, state, centre)))
            store.write_record(PATCHES, centre, record)
    return done


def _condense(store: BasisStore, kappa: Floats, rho: Floats, modes: int) -> Versioned[Floats]:
    manifest = store.manifest
    settings = manifest.grid.spacing, manifest.mass, modes, manifest.weight, manifest.penalty
    packed = records.pack_element(condense(kappa, rho, *settings, roughly=manifest.chose_modes))
    return Versioned(records.element_version(packed), packed)


def _solve_patch(state: BuildState, centre: Index) -> Floats:
    patch = state.store.coarse.patch(centre)
    stiffness = {patch.local(element): state.matrices(element)[0] for element in patch}
    faces, loads = state.store.coarse.faces(patch), state.matrices(centre)[1]
    return solve_patch(faces, stiffness.__getitem__, patch.local(centre), loads).ravel()
