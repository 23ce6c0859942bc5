"""Reading every record of a store, to find what is missing, damaged or stale."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from cem_pipeline.basis.coarse_faces import CoarseFace
from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.store.records import ELEMENTS, FACES, PATCHES, Summary, combined_version
from cem_pipeline.support.arrays import Floats, Index


@dataclass
class Inventory:
    """The versions of the records that are intact, and a summary of each intact element."""

    elements: dict[Index, int] = field(default_factory=dict)
    patches: dict[Index, int] = field(default_factory=dict)
    faces: dict[CoarseFace, int] = field(default_factory=dict)
    summaries: dict[Index, Summary] = field(default_factory=dict)

    def update(self, other: "Inventory") -> None:
        self.elements |= other.elements
        self.patches |= other.patches
        self.faces |= other.faces
        self.summaries |= other.summaries

    def bad_faces(self, coarse: CoarseGrid) -> list[CoarseFace]:
        """The faces whose modes are missing or damaged."""
        return [face for element in coarse.everything for face in coarse.own_faces(element) if face not in self.faces]

    def bad_elements(self, coarse: CoarseGrid) -> list[Index]:
        """The elements that are not intact, or that came from other versions of their intact faces."""
        return [element for element in coarse.everything if not self._element_holds(coarse, element)]

    def bad_patches(self, coarse: CoarseGrid) -> list[Index]:
        """The patches that are not intact, or that came from other versions of their intact elements."""
        return [centre for centre in coarse.everything if not self._patch_holds(coarse, centre)]

    def counted(self, coarse: CoarseGrid) -> CoarseGrid:
        """The coarse grid with the numbers of modes and face modes that its intact elements have."""
        modes = coarse.modes.copy()
        face_sizes = coarse.face_sizes.copy()
        for element, summary in self.summaries.items():
            modes[element] = len(summary.eigenvalues) - 1
            face_sizes[element] = summary.face_sizes
        return replace(coarse, modes=modes, face_modes=None if coarse.face_modes is None else face_sizes)

    def eigenvalue_table(self, coarse: CoarseGrid) -> Floats:
        """The eigenvalues as (*element, mode), with NaN where there is none."""
        table = np.full((*coarse.shape, int(coarse.modes.max()) + 1), np.nan)
        for element, summary in self.summaries.items():
            table[element][: len(summary.eigenvalues)] = summary.eigenvalues
        return table

    def _element_holds(self, coarse: CoarseGrid, element: Index) -> bool:
        if element not in self.summaries:
            return False
        made_from = zip(coarse.sampled_faces(element), self.summaries[element].face_versions, strict=True)
        return all(self.faces.get(face, version) == version for face, version in made_from)

    def _patch_holds(self, coarse: CoarseGrid, centre: Index) -> bool:
        if centre not in self.patches:
            return False
        try:
            versions = [self.elements[element] for element in coarse.patch(centre)]
        except KeyError:
            return True  # the patch can be checked only once the element is rebuilt
        return self.patches[centre] == combined_version(versions)


def take_inventory(store: BasisStore, elements: Iterable[Index]) -> Inventory:
    """Read the records of these elements, of their own faces and of their patches."""
    found = Inventory()
    records = store.records
    for element in elements:
        for axis, position in store.manifest.coarse.own_faces(element):
            face = records.read(FACES, (axis, *position))
            if face is not None:
                found.faces[axis, position] = face.version
        condensed = records.read(ELEMENTS, element)
        if condensed is not None:
            found.elements[element] = condensed.version
            found.summaries[element] = records.summary(element, condensed.value)
        patch = records.read(PATCHES, element)
        if patch is not None:
            found.patches[element] = patch.version
    return found


def tables_hold(store: BasisStore, inventory: Inventory) -> bool:
    """Whether the numbers of modes and the eigenvalues are there, and agree with every intact element."""
    stored = store.read_eigenvalues()
    coarse = store.coarse
    counted = inventory.counted(coarse)
    if stored is None or (counted.modes != coarse.modes).any() or (counted.face_sizes != coarse.face_sizes).any():
        return False
    expected = inventory.eigenvalue_table(coarse)
    known = ~np.isnan(expected)
    return np.array_equal(stored[known], expected[known])


def name_elements(dims: tuple[str, ...], elements: list[Index], most: int | None = None) -> str:
    """List elements for a message, as in "(y=0, x=1), (y=2, x=3) and 4 more"."""
    names = []
    for element in elements[:most]:
        position = ", ".join(f"{axis}={i}" for axis, i in zip(dims, element, strict=True))
        names.append(f"({position})")
    listed = ", ".join(names)
    unlisted = len(elements) - len(names)
    return f"{listed} and {unlisted} more" if unlisted else listed
