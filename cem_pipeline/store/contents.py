"""A whole store in memory, checked: all that the online stage sees of the offline one."""

from dataclasses import dataclass

from cem_pipeline.basis.element import Element
from cem_pipeline.model.domain import Domain
from cem_pipeline.store import records
from cem_pipeline.store.audit import Inventory, name_elements
from cem_pipeline.store.basis_store import REPAIR, BasisStore
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.errors import InputError, StoreError
from cem_pipeline.support.progress import progress


@dataclass(frozen=True, eq=False)
class Contents:
    domain: Domain
    elements: dict[Index, Element]
    patches: dict[Index, Floats]
    revision: int  # changes if any element is rebuilt with other numbers


def read_domain(store: BasisStore) -> Domain:
    medium = store.read_medium()
    if medium is None:
        raise StoreError(f"the medium in {store.location} is damaged; {REPAIR}")
    return Domain(medium, store.manifest.padding)


def read_contents(store: BasisStore) -> Contents:
    coarse = store.coarse
    if store.read_eigenvalues() is None:
        raise InputError(f"the basis at {store.location} is unfinished or damaged; `cem build` completes it")
    if damaged := store.damaged_layout():
        raise StoreError(f"{store.location} is damaged in {', '.join(damaged)}; {REPAIR}")

    elements, patches, found = {}, {}, Inventory()
    with progress("Reading the basis", coarse.modes.size) as advance:
        for index in coarse.everything:
            if element := store.read_element(index):
                elements[index], found.elements[index] = element.value, element.version
            if patch := store.read_patch(index):
                patches[index], found.patches[index] = patch.value, patch.version
            advance(1)
    if faulty := sorted({*found.bad_elements(coarse), *found.bad_patches(coarse)}):
        names = name_elements(store.manifest.grid.dims, faulty, most=5)
        raise StoreError(f"{store.location} is damaged at the elements {names}; {REPAIR}")
    return Contents(
        read_domain(store), elements, patches, records.revision(store.manifest.fingerprint, found.elements.values())
    )
