"""The tasks of a build. Each writes whole chunks of its own, and skips those that are already right.

A record is taken from the first of these that has it: the store itself, the store that is being reused, and what this
worker has computed for an equal element or patch.
"""

from functools import cached_property, partial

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

CACHE_BYTES = 256 * 10**6  # in each worker, for the element matrices that neighbouring patches share
SHARED_BYTES = 64 * 10**6  # in each worker, for records that equal elements and patches can take over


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
        key = (self.version(element), self.store.coarse.element_shape(element))
        stacked = self._matrices.get(key, partial(self._stacked_matrices, element))
        faces = stacked.shape[1]
        return stacked[:faces], stacked[faces:].T

    def _stacked_matrices(self, element: Index) -> Floats:
        """The stiffness above the transposed loads, as one array for the cache."""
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
    """Make sure that the store has the record of each element of a block."""
    store = state.store
    coefficients = _BlockCoefficients(store, block)
    done = Inventory()
    for index in block:
        modes = int(store.coarse.modes[index])
        record = store.read_record(ELEMENTS, index)
        if record is None:
            if state.donor:
                record = state.donor.element(index)
            if record is None:
                kappa, rho = coefficients.of_element(index)
                key = element_key(kappa, rho, modes)
                record = state.shared.get(key, partial(_condense, store, kappa, rho, modes))
            store.write_record(ELEMENTS, index, record)
        state.versions[index] = record.version
        done.elements[index] = record.version
        done.eigenvalues[index] = records.eigenvalues(record.value, modes)
    return done


def solve_patches(state: BuildState, block: Block) -> Inventory:
    """Make sure that the store has an up-to-date record of each patch that is centred in a block."""
    store = state.store
    done = Inventory()
    for centre in block:
        patch = store.coarse.patch(centre)
        version = records.combined_version(map(state.version, patch))
        done.patches[centre] = version
        stored = store.read_record(PATCHES, centre)
        if stored is not None and stored.version == version:
            continue
        record = state.donor.patch(centre, version) if state.donor else None
        if record is None:
            key = (version, store.coarse.faces(patch), patch.local(centre))
            velocities = state.shared.get(key, partial(_solve_patch, state, centre))
            record = Versioned(version, velocities)
        store.write_record(PATCHES, centre, record)
    return done


class _BlockCoefficients:
    """κ and ρ on a block. They are read in one go, and only if some element has to be computed."""

    def __init__(self, store: BasisStore, block: Block) -> None:
        self._store = store
        axes = zip(store.coarse.edges, block.ranges, strict=True)
        self._window = tuple(slice(edges[along.start], edges[along.stop]) for edges, along in axes)

    def of_element(self, element: Index) -> tuple[Floats, Floats]:
        kappa, rho = self._fields
        axes = zip(self._store.coarse.window(element), self._window, strict=True)
        cells = tuple(slice(own.start - block.start, own.stop - block.start) for own, block in axes)
        return kappa[cells], rho[cells]

    @cached_property
    def _fields(self) -> tuple[Floats, Floats]:
        return self._store.medium.cells(self._window)


def _condense(store: BasisStore, kappa: Floats, rho: Floats, modes: int) -> Versioned[Floats]:
    manifest = store.manifest
    element = condense(
        kappa,
        rho,
        manifest.grid.spacing,
        manifest.mass,
        modes,
        manifest.weight,
        manifest.penalty,
        roughly=manifest.chose_modes,
    )
    packed = records.pack_element(element)
    return Versioned(records.element_version(packed), packed)


def _solve_patch(state: BuildState, centre: Index) -> Floats:
    patch = state.store.coarse.patch(centre)
    stiffness = {patch.local(element): state.matrices(element)[0] for element in patch}
    _, loads = state.matrices(centre)
    faces = state.store.coarse.faces(patch)
    return solve_patch(faces, stiffness.__getitem__, patch.local(centre), loads).ravel()
