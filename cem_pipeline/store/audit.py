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
    """The versions of the records that are intact, and the eigenvalues of the intact elements."""

    elements: dict[Index, int] = field(default_factory=dict)
    patches: dict[Index, int] = field(default_factory=dict)
    eigenvalues: dict[Index, list[float]] = field(default_factory=dict)

    def update(self, other: "Inventory") -> None:
        self.elements |= other.elements
        self.patches |= other.patches
        self.eigenvalues |= other.eigenvalues

    def bad_elements(self, coarse: CoarseGrid) -> list[Index]:
        """The elements whose records are missing or damaged."""
        return [element for element in coarse.everything if element not in self.elements]

    def bad_patches(self, coarse: CoarseGrid) -> list[Index]:
        """The patches that are not intact, or that came from other versions of their intact elements."""
        return [centre for centre in coarse.everything if not self._patch_holds(coarse, centre)]

    def eigenvalue_table(self, coarse: CoarseGrid) -> Floats:
        """The eigenvalues as (*element, mode), with NaN where there is none."""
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
            return True  # the patch can be checked only once the element is rebuilt
        return self.patches[centre] == combined_version(versions)


def take_inventory(store: BasisStore, elements: Iterable[Index]) -> Inventory:
    """Read the records of these elements and of their patches."""
    found = Inventory()
    for element in elements:
        condensed = store.read_record(ELEMENTS, element)
        if condensed is not None:
            found.elements[element] = condensed.version
            found.eigenvalues[element] = eigenvalues(condensed.value, int(store.coarse.modes[element]))
        patch = store.read_record(PATCHES, element)
        if patch is not None:
            found.patches[element] = patch.version
    return found


def eigenvalues_hold(store: BasisStore, inventory: Inventory) -> bool:
    """Whether the table of eigenvalues is there, and agrees with every intact element."""
    stored = store.read_eigenvalues()
    expected = inventory.eigenvalue_table(store.coarse)
    known = ~np.isnan(expected)
    return stored is not None and np.array_equal(stored[known], expected[known])


def name_elements(dims: tuple[str, ...], elements: list[Index], most: int | None = None) -> str:
    """List elements for a message, as in "(y=0, x=1), (y=2, x=3) and 4 more"."""
    names = []
    for element in elements[:most]:
        position = ", ".join(f"{axis}={i}" for axis, i in zip(dims, element, strict=True))
        names.append(f"({position})")
    listed = ", ".join(names)
    unlisted = len(elements) - len(names)
    return f"{listed} and {unlisted} more" if unlisted else listed
