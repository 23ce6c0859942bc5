"""The tasks of a build. Each writes whole chunks of its own, and skips those that are already right."""

import numpy as np

from cem_pipeline.basis.coarse_grid import Block
from cem_pipeline.basis.element import condense
from cem_pipeline.basis.patch import solve_patch
from cem_pipeline.store.audit import Inventory, take_inventory
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.store.records import combined_version
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.caching import ArrayCache
from cem_pipeline.support.errors import CemError, ClusterError, StoreError
from cem_pipeline.support.location import Location

CACHE_BYTES = 256 * 10**6


class BuildState:
    """What one worker keeps during a build. Neighbouring patches share most of their elements."""

    def __init__(self, location: Location, fingerprint: str) -> None:
        try:
            self.store = BasisStore(location)
        except CemError as error:
            raise ClusterError(f"a worker does not see the store at {location}") from error
        if self.store.manifest.fingerprint != fingerprint:
            raise StoreError(f"another build has replaced the store at {location}")
        self._matrices = ArrayCache(CACHE_BYTES)

    def condensed(self, element: Index) -> tuple[int, Floats, Floats]:
        """An element's version, stiffness and loads."""
        packed = self._matrices.get(element, lambda: self._read(element))
        return int(packed[-1, 0]), packed[: packed.shape[1]], packed[packed.shape[1] : -1].T

    def _read(self, element: Index) -> Floats:
        record = self.store.read_element(element)
        if record is None:
            raise StoreError(f"element {element} of {self.store.location} was lost during the build; run again")
        version = np.full(record.value.boundary_size, float(record.version))
        return np.vstack([record.value.stiffness(), record.value.loads().T, version])


def audit_records(state: BuildState, block: Block) -> Inventory:
    return take_inventory(state.store, block)


def solve_elements(state: BuildState, block: Block) -> Inventory:
    store, coarse, done = state.store, state.store.coarse, Inventory()
    pairs = zip(coarse.edges, block.ranges, strict=True)
    window = tuple(slice(edges[along.start], edges[along.stop]) for edges, along in pairs)
    kappa, rho = store.read_coefficients(window)
    for index in block:
        if record := store.read_element(index):
            version, element = record.version, record.value
        else:
            own = zip(coarse.window(index), window, strict=True)
            cells = tuple(slice(a.start - outer.start, a.stop - outer.start) for a, outer in own)
            manifest = store.manifest
            element = condense(
                kappa[cells],
                rho[cells],
                manifest.grid.spacing,
                manifest.mass,
                int(coarse.modes[index]),
                manifest.weight,
                manifest.penalty,
            )
            version = store.write_element(index, element)
        done.elements[index], done.eigenvalues[index] = version, element.spectrum.eigenvalues.tolist()
    return done


def solve_patches(state: BuildState, block: Block) -> Inventory:
    store, coarse, done = state.store, state.store.coarse, Inventory()
    for centre in block:
        patch = coarse.patch(centre)
        parts = {patch.local(element): state.condensed(element) for element in patch}
        done.patches[centre] = version = combined_version(version for version, _, _ in parts.values())
        stored = store.read_patch(centre)
        if stored is None or stored.version != version:
            stiffness = {element: matrix for element, (_, matrix, _) in parts.items()}
            _, _, loads = parts[patch.local(centre)]
            velocities = solve_patch(coarse.faces(patch), stiffness.__getitem__, patch.local(centre), loads)
            store.write_patch(centre, version, velocities)
    return done
