"""A finished store, read and checked record by record: all that the online stage sees of the offline one."""

from collections.abc import Iterable
from functools import cached_property
from typing import TypeVar

from cem_pipeline.basis.element import Element
from cem_pipeline.model.domain import Domain
from cem_pipeline.store import records
from cem_pipeline.store.audit import Inventory, name_elements
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.store.manifest import REPAIR
from cem_pipeline.store.records import Versioned
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.caching import ArrayCache
from cem_pipeline.support.errors import InputError, StoreError
from cem_pipeline.support.progress import progress

T = TypeVar("T")
KEPT_BYTES = 400 * 10**6  # of unpacked records, in each process
_MOST_NAMED = 5  # elements in a message


class Contents:
    """The records of a finished store. Each is read when it is needed, and must keep the version that it first had.

    Only the versions of all records show whether they belong together. So no result may be computed from them until
    `revision` has read those versions, or `vouch` has been given them.
    """

    def __init__(self, store: BasisStore) -> None:
        if store.read_eigenvalues() is None:
            raise InputError(f"the basis at {store.location} is unfinished or damaged; `cem build` completes it")
        # A worker would otherwise read all of a large medium. What it does read is checked block by block.
        damaged = [] if store.medium.voucher else store.damaged_layout()
        if damaged:
            raise StoreError(f"{store.location} is damaged in {', '.join(damaged)}; {REPAIR}")
        self.store = store
        self.coarse = store.coarse
        self.domain = read_domain(store)
        self.versions = Inventory()
        self._kept = ArrayCache(KEPT_BYTES)

    def element(self, index: Index) -> Element:
        """A condensed element."""

        def read() -> Element:
            return self._checked(index, self.store.read_element(index), self.versions.elements)

        return self._kept.get(("element", index), read)

    def patch(self, index: Index) -> Floats:
        """The coarse-face velocities of an element's basis functions."""

        def read() -> Floats:
            return self._checked(index, self.store.read_patch(index), self.versions.patches)

        return self._kept.get(("patch", index), read)

    @cached_property
    def revision(self) -> int:
        """A digest that changes if any element is rebuilt with other numbers. Finding it reads every record."""
        lost = []
        with progress("Reading the basis", self.coarse.modes.size) as advance:
            for index in self.coarse.everything:
                try:
                    self.element(index)
                    self.patch(index)
                except StoreError:
                    lost.append(index)
                advance(1)
        self._refuse([*lost, *self.versions.bad_patches(self.coarse)])
        versions = (self.versions.elements[index] for index in self.coarse.everything)
        return records.revision(self.store.manifest.fingerprint, versions)

    def vouch(self, parts: Iterable[Inventory]) -> None:
        """Take the versions of all records from others who have read them."""
        known = Inventory(dict(self.versions.elements), dict(self.versions.patches))
        for part in parts:
            self._merge(known.elements, part.elements)
            self._merge(known.patches, part.patches)
        self._refuse(known.bad_patches(self.coarse))
        self.versions = known

    def _merge(self, known: dict[Index, int], more: dict[Index, int]) -> None:
        """Add versions to the known ones, and refuse any that disagree."""
        self._refuse([index for index, version in more.items() if known.get(index, version) != version])
        known.update(more)

    def _checked(self, index: Index, record: Versioned[T] | None, versions: dict[Index, int]) -> T:
        if record is None or versions.setdefault(index, record.version) != record.version:
            raise self._damage([index])
        return record.value

    def _refuse(self, faulty: list[Index]) -> None:
        if faulty:
            raise self._damage(faulty)

    def _damage(self, faulty: list[Index]) -> StoreError:
        names = name_elements(self.store.manifest.grid.dims, sorted(set(faulty)), most=_MOST_NAMED)
        return StoreError(f"{self.store.location} is damaged at the elements {names}; {REPAIR}")


def read_domain(store: BasisStore) -> Domain:
    """The stored medium with its absorbing pads."""
    return Domain(store.medium.open(), store.manifest.padding)
