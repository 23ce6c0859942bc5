"""The tasks of a build. Each writes whole chunks of its own, and skips those that are already right.

A record is taken from the first of these that has it: the store itself, the store that is being reused, and what this
worker has computed for an equal face, element or patch.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from cem_pipeline.basis.coarse_faces import CoarseFace, coarse_faces
from cem_pipeline.basis.coarse_grid import Block
from cem_pipeline.basis.face_box import face_box
from cem_pipeline.basis.patch import solve_patch
from cem_pipeline.offline.physics import physics_of
from cem_pipeline.offline.reuse import Donor
from cem_pipeline.offline.sharing import cells_key
from cem_pipeline.store.audit import Inventory, take_inventory
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.store.compact_records import pack_arrays, unpack_arrays
from cem_pipeline.store.records import ELEMENTS, FACES, PATCHES, Packed, Versioned, combined_version, with_own_version
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.caching import ArrayCache
from cem_pipeline.support.errors import CemError, ClusterError, StoreError
from cem_pipeline.support.location import Location

CACHE_BYTES = 256 * 10**6  # in each worker, for the element matrices that neighbouring patches share
SHARED_BYTES = 64 * 10**6  # in each worker, for records that equal faces, elements and patches can take over


class _PatchShare(NamedTuple):
    """What the patches that cover an element need of it."""

    stiffness: Floats
    loads: Floats
    face_sizes: Index

    @property
    def nbytes(self) -> int:
        return self.stiffness.nbytes + self.loads.nbytes


class BuildState:
    """What one worker keeps during a build. Neighbouring patches share most of their elements."""

    def __init__(self, location: Location, fingerprint: str, donor: Donor | None) -> None:
        try:
            self.store = BasisStore(location)
        except CemError as error:
            raise ClusterError(f"a worker does not see the store at {location}") from error
        if self.store.manifest.fingerprint != fingerprint:
            raise StoreError(f"another build has replaced the store at {location}")
        self.coarse = self.store.manifest.coarse  # its numbers of modes may be projections
        self.physics = physics_of(self.store.manifest)
        self.donor = donor
        self.versions: dict[Index, int] = {}
        self.shared = ArrayCache(SHARED_BYTES)
        self._shares = ArrayCache(CACHE_BYTES)

    def version(self, element: Index) -> int:
        if element not in self.versions:
            self.versions[element] = self._element(element).version
        return self.versions[element]

    def share(self, element: Index) -> _PatchShare:
        key = (self.version(element), self.coarse.element_shape(element))
        return self._shares.get(key, partial(self._read_share, element))

    def face(self, face: CoarseFace) -> Versioned[Packed]:
        axis, position = face
        record = self.store.records.read(FACES, (axis, *position))
        if record is None:
            raise StoreError(
                f"a face of element {position} of {self.store.location} was lost during the build; run again"
            )
        return record

    def ensure(
        self,
        kind: str,
        index: Index,
        holds: Callable[[Versioned[Packed]], bool],
        compute: Callable[[], Versioned[Packed]],
    ) -> Versioned[Packed]:
        """Make sure that the store has a record that `holds`, and return it."""
        record = self.store.records.read(kind, index)
        if record is not None and holds(record):
            return record
        record = self.donor.record(kind, index) if self.donor else None
        if record is None or not holds(record):
            record = compute()
        self.store.write_record(kind, index, record)
        return record

    def _read_share(self, element: Index) -> _PatchShare:
        packed = self._element(element).value
        condensed = self.store.records.unpack_element(element, packed)
        return _PatchShare(
            condensed.stiffness(), condensed.loads(), self.store.records.summary(element, packed).face_sizes
        )

    def _element(self, element: Index) -> Versioned[Packed]:
        record = self.store.records.read(ELEMENTS, element)
        if record is None or record.version != self.versions.get(element, record.version):
            raise StoreError(f"element {element} of {self.store.location} was lost during the build; run again")
        return record


def audit_records(state: BuildState, block: Block) -> Inventory:
    return take_inventory(state.store, block)


def solve_faces(state: BuildState, block: Block) -> Inventory:
    """Make sure that the store has the modes of each face that the elements of a block own."""
    done = Inventory()
    for element in block:
        for face in state.coarse.own_faces(element):
            axis, position = face
            record = state.ensure(FACES, (axis, *position), lambda _: True, partial(_shared_face, state, face))
            done.faces[face] = record.version
    return done


def solve_elements(state: BuildState, block: Block) -> Inventory:
    """Make sure that the store has an up-to-date record of each element of a block."""
    done = Inventory()
    for element in block:
        record = _ensure_element(state, element)
        state.versions[element] = record.version
        done.elements[element] = record.version
        done.summaries[element] = state.store.records.summary(element, record.value)
    return done


def solve_patches(state: BuildState, block: Block) -> Inventory:
    """Make sure that the store has an up-to-date record of each patch that is centred in a block."""
    return Inventory(patches={centre: _ensure_patch(state, centre).version for centre in block})


def _shared_face(state: BuildState, face: CoarseFace) -> Versioned[Packed]:
    window, box = face_box(state.coarse, face)
    fields = state.store.medium.fields(window)
    manifest = state.store.manifest
    frequency = manifest.face_frequency(face)

    def sample() -> Versioned[Packed]:
        return with_own_version(pack_arrays([state.physics.face_modes(fields, box, frequency)]))

    return state.shared.get((cells_key(*fields.values()), box, frequency), sample)


def _ensure_element(state: BuildState, element: Index) -> Versioned[Packed]:
    faces = {face: state.face(face) for face in state.coarse.sampled_faces(element)}
    face_versions = tuple(record.version for record in faces.values())

    def holds(record: Versioned[Packed]) -> bool:
        return state.store.records.summary(element, record.value).face_versions == face_versions

    def compute() -> Versioned[Packed]:
        fields = state.store.medium.fields(state.coarse.window(element))

        def condense() -> Versioned[Packed]:
            sampled = {face: unpack_arrays(record.value)[0] for face, record in faces.items()}
            condensed = state.physics.element(element, fields, sampled)
            return with_own_version(state.store.records.pack_element(condensed, face_versions))

        key = (cells_key(*fields.values()), *state.physics.surroundings(element), face_versions)
        return state.shared.get(key, condense)

    return state.ensure(ELEMENTS, element, holds, compute)


def _ensure_patch(state: BuildState, centre: Index) -> Versioned[Packed]:
    patch = state.coarse.patch(centre)
    version = combined_version(map(state.version, patch))

    def compute() -> Versioned[Packed]:
        key = (version, state.coarse.faces(patch), patch.local(centre))
        return Versioned(version, state.shared.get(key, partial(_solve_patch, state, centre)))

    return state.ensure(PATCHES, centre, lambda record: record.version == version, compute)


def _solve_patch(state: BuildState, centre: Index) -> Packed:
    patch = state.coarse.patch(centre)
    shares = {patch.local(element): state.share(element) for element in patch}
    sizes = np.reshape([share.face_sizes for share in shares.values()], (*patch.shape, -1))
    faces = coarse_faces(sizes, state.coarse.free_sides(patch))
    middle = patch.local(centre)
    velocities = solve_patch(faces, lambda element: shares[element].stiffness, middle, shares[middle].loads)
    return state.store.records.pack_patch(velocities)
