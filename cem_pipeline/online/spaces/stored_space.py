"""What the spaces of a stored basis share, whatever the physics."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Generic, Self, TypeAlias, TypeVar, cast

import numpy as np

from cem_pipeline.model.positions import Footprint
from cem_pipeline.online.integrators.equation import FluxLaw
from cem_pipeline.online.integrators.modal.normal_modes import NormalModes
from cem_pipeline.online.spaces.element_loads import add_columns, loads_by_element
from cem_pipeline.online.spaces.local_basis import LocalBasis
from cem_pipeline.online.spaces.outline import PROBE_BYTES, BasisOutline
from cem_pipeline.online.spaces.solid_outlines import basis_outline
from cem_pipeline.online.spaces.space import ElementLoads, Projection, Space
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.store.cache import Cache
from cem_pipeline.store.stored_medium import Voucher
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import ClusterError
from cem_pipeline.support.limits import require_memory
from cem_pipeline.support.location import Location

BasisType = TypeVar("BasisType", bound=LocalBasis)


class StoredSpace(Space, Generic[BasisType]):
    """It reads from the store only what it is asked for. Each kind is made from a `BasisStore` alone."""

    fewest_columns = 32

    def __init__(self, basis: BasisType) -> None:
        store = basis.contents.store
        self.basis = basis
        self.coarse = store.coarse
        self.manifest = store.manifest
        self.cache = Cache(store.location)
        self._derived: dict[str, dict[str, Floats]] = {}

    @abstractmethod
    def normal_modes(self) -> NormalModes:
        """All of them, from the exact matrices."""

    @abstractmethod
    def tiled_law(self, solve_shifted: Callable[[Floats], Floats]) -> FluxLaw:
        """The flux law without the exact matrices. `solve_shifted` applies (a²M + K)⁻¹."""

    def outline(self) -> BasisOutline:
        cached = self.cache.names() | set(self._derived)
        return basis_outline(self.scheme, self.domain, self.basis.contents.store, cached)

    def recipe(self) -> Callable[[], Self]:
        store = self.basis.contents.store
        return partial(self._reopen, store.location, self.manifest.fingerprint, store.medium.voucher)

    @classmethod
    def _reopen(cls, location: Location, fingerprint: str, voucher: Voucher | None) -> Self:
        store = None if location.is_vacant() else BasisStore(location)
        if store is None or store.manifest.fingerprint != fingerprint:
            raise ClusterError(f"a worker does not see the same store at {location} as this process does")
        store.medium.voucher = voucher
        return cast(Callable[[BasisStore], Self], cls)(store)

    def derived(self, name: str, compute: Callable[[], dict[str, Floats]]) -> dict[str, Floats]:
        """Arrays that follow from the whole basis alone. They are kept here, and in the store's cache."""
        if name not in self._derived:
            revision = self.basis.contents.revision
            arrays = self.cache.load(name, revision)
            if arrays is None:
                arrays = compute()
                self.cache.save(name, revision, arrays)
            self._derived[name] = arrays
        return self._derived[name]

    def probe(self, receivers: Sequence[Footprint]) -> Floats:
        require_memory(f"the probe of {len(receivers):,} receivers", PROBE_BYTES * len(receivers) * self.dimension)
        return np.asarray(super().probe(receivers))

    def project_on_functions(self, sources: Sequence[Sequence[Footprint]]) -> Projection:
        """The projection onto the solutions of the patch problems."""
        total = np.zeros((len(sources), self.dimension))
        by_element = []
        for element, rows, loads in loads_by_element(self.coarse, sources):
            on_coordinates = self.basis.work(element, loads)
            add_columns(total, rows, self.basis.covering(element), on_coordinates @ self.basis.coordinates(element))
            by_element.append(ElementLoads(element, rows, loads, on_coordinates))
        return Projection(total.T, by_element)


AnyStoredSpace: TypeAlias = StoredSpace[Any]
