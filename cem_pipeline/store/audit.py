"""Reading every record of a store, to find what is missing, damaged or stale."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.store.basis_store import ELEMENTS, PATCHES, BasisStore
from cem_pipeline.store.records import combined_version, eigenvalues
from cem_pipeline.support.arrays import Floats, Index


@dataclass
class Inventory:
    """The versions of the records that are intact."""

    elements: dict[Index, int] = field(default_factory=dict)
    patches: dict[Index, int] = field(default_factory=dict)
    eigenvalues: dict[Index, list[float]] = field(default_factory=dict)

    def update(self, other: "Inventory") -> None:
        self.elements |= other.elements
        self.patches |= other.patches
        self.eigenvalues |= other.eigenvalues

    def bad_elements(self, coarse: CoarseGrid) -> list[Index]:
        return [element for element in coarse.everything if element not in self.elements]

    def bad_patches(self, coarse: CoarseGrid) -> list[Index]:
        """The patches that are not intact, or that came from other versions of their intact elements."""
        return [centre for centre in coarse.everything if not self._patch_holds(coarse, centre)]

    def eigenvalue_table(self, coarse: CoarseGrid) -> Floats:
        table = np.full((*coarse.shape, int(coarse.modes.max()) + 1), np.nan)
        for element, values in self.eigenvalues.items():
            table[element][: len(values)] = values
        return table

    def _patch_holds(self, coarse: CoarseGrid, centre: Index) -> bool:
        if centre not in self.patches:
            return False
        try:
            versions = [self.elements[element] for element in coarse.patch(centre)]
        except KeyError:
            return True  # it can only be judged once the element is back
        return self.patches[centre] == combined_version(versions)


def take_inventory(store: BasisStore, elements: Iterable[Index]) -> Inventory:
    found = Inventory()
    for element in elements:
        if condensed := store.read_record(ELEMENTS, element):
            found.elements[element] = condensed.version
            found.eigenvalues[element] = eigenvalues(condensed.value, int(store.coarse.modes[element]))
        if patch := store.read_record(PATCHES, element):
            found.patches[element] = patch.version
    return found


def eigenvalues_hold(store: BasisStore, inventory: Inventory) -> bool:
    """Whether the table of eigenvalues is there, and agrees with every intact element."""
    stored, expected = store.read_eigenvalues(), inventory.eigenvalue_table(store.coarse)
    known = ~np.isnan(expected)
    return stored is not None and np.array_equal(stored[known], expected[known])


def name_elements(dims: tuple[str, ...], elements: list[Index], most: int | None = None) -> str:
    names = [
        "(" + ", ".join(f"{axis}={i}" for axis, i in zip(dims, element, strict=True)) + ")"
        for element in elements[:most]
    ]
    return ", ".join(names) + (f" and {len(elements) - len(names)} more" if len(elements) > len(names) else "")
