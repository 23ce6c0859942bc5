"""A finished store, read and checked record by record: all that the online stage sees of the offline one."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import TypeVar

from cem_pipeline.basis.element import Element
from cem_pipeline.model.domain import Domain
from cem_pipeline.store import records
from cem_pipeline.store.audit import Inventory, name_elements
from cem_pipeline.store.basis_store import REPAIR, BasisStore, Versioned
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.caching import ArrayCache
from cem_pipeline.support.errors import InputError, StoreError
from cem_pipeline.support.progress import progress

T = TypeVar("T")
KEPT_BYTES = 400 * 10**6


class Contents:
    """A record is read when it is needed, and must then have the version that it had before.

    Whether the records belong together shows only in all their versions. So no number may come from them before
    `revision` has read those, or `vouch` has been given them.
    """

    def __init__(self, store: BasisStore) -> None:
        if store.read_eigenvalues() is None:
            raise InputError(f"the basis at {store.location} is unfinished or damaged; `cem build` completes it")
        if damaged := store.damaged_layout():
            raise StoreError(f"{store.location} is damaged in {', '.join(damaged)}; {REPAIR}")
        self.store = store
        self.coarse = store.coarse
        self.domain = read_domain(store)
        self.versions = Inventory()
        self._kept = ArrayCache(KEPT_BYTES)

    def element(self, index: Index) -> Element:
        return self._kept.get(
            ("element", index), lambda: self._checked(index, self.store.read_element(index), self.versions.elements)
        )

    def patch(self, index: Index) -> Floats:
        """The coarse-face velocities of an element's basis functions."""
        return self._kept.get(
            ("patch", index), lambda: self._checked(index, self.store.read_patch(index), self.versions.patches)
        )

    @cached_property
    def revision(self) -> int:
        """Reads every record. It changes if any element is rebuilt with other numbers."""
        lost = []
        with progress("Reading the basis", self.coarse.modes.size) as advance:
            for index in self.coarse.everything:
                with suppress(StoreError):
                    lost.append(index)
                    self.element(index), self.patch(index)
                    lost.pop()
                advance(1)
        self._refuse([*lost, *self.versions.bad_patches(self.coarse)])
        versions = (self.versions.elements[index] for index in self.coarse.everything)
        return records.revision(self.store.manifest.fingerprint, versions)

    def vouch(self, parts: Iterable[Inventory]) -> None:
        """Take the versions of all records from others who have read them."""
        known = Inventory(dict(self.versions.elements), dict(self.versions.patches))
        for part in parts:
            for ours, theirs in ((known.elements, part.elements), (known.patches, part.patches)):
                self._refuse([index for index, version in theirs.items() if ours.setdefault(index, version) != version])
        self._refuse(known.bad_patches(self.coarse))
        self.versions = known

    def _checked(self, index: Index, record: Versioned[T] | None, versions: dict[Index, int]) -> T:
        if record is None or versions.setdefault(index, record.version) != record.version:
            raise self._damage([index])
        return record.value

    def _refuse(self, faulty: list[Index]) -> None:
        if faulty:
            raise self._damage(faulty)

    def _damage(self, faulty: list[Index]) -> StoreError:
        names = name_elements(self.store.manifest.grid.dims, sorted(set(faulty)), most=5)
        return StoreError(f"{self.store.location} is damaged at the elements {names}; {REPAIR}")


def read_domain(store: BasisStore) -> Domain:
    medium = store.read_medium()
    if medium is None:
        raise StoreError(f"the medium in {store.location} is damaged; {REPAIR}")
    return Domain(medium, store.manifest.padding)
