"""Reading and writing the arrays of a store."""

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.basis.element import Element
from cem_pipeline.model.elasticity import SOLID_FIELDS
from cem_pipeline.model.medium import Medium
from cem_pipeline.store.compact_records import CompactRecords
from cem_pipeline.store.manifest import Manifest, read_manifest
from cem_pipeline.store.padded_records import PaddedRecords
from cem_pipeline.store.records import ELEMENTS, PATCHES, Packed, Records, Versioned
from cem_pipeline.store.solid_records import SolidRecords
from cem_pipeline.store.stored_medium import StoredMedium, StoredSolid
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.location import Location, is_leftover
from cem_pipeline.support.zarr_arrays import METADATA, ArraySpec, GroupArrays, group_metadata, open_array, read

_FORMATS: dict[int, type[Records]] = {1: PaddedRecords, 2: CompactRecords, 3: SolidRecords}


class BasisStore:
    """The arrays of one store. Methods that read return None for what is missing or damaged."""

    def __init__(self, location: Location, manifest: Manifest | None = None) -> None:
        self.location = location
        self.manifest = manifest or read_manifest(location)
        self.medium = (StoredSolid if self.manifest.solid else StoredMedium)(location, self.manifest)
        self.records = _FORMATS[self.manifest.format_version](location, self.manifest)
        self._arrays = GroupArrays(location)
        self._counted: CoarseGrid | None = None

    def __reduce__(self) -> tuple[type["BasisStore"], tuple[Location, Manifest]]:
        return BasisStore, (self.location, self.manifest)

    @property
    def coarse(self) -> CoarseGrid:
        """The coarse grid. Where the build counts the modes, their numbers are projections until it has finished."""
        self._counted = self._counted or self.records.read_coarse()
        return self._counted or self.manifest.coarse

    def write_layout(self, medium: Medium) -> None:
        """Write all but the records and eigenvalues. The manifest comes first, to mark the folder as ours."""
        self._write_metadata()
        self.medium.write(medium)

    def damaged_layout(self) -> list[str]:
        """The arrays that are not as `write_layout` left them. Of records and eigenvalues, only the shape counts."""
        damaged = self.medium.damaged()
        for name, spec in self._specs().items():
            array = self._arrays.for_reading(name)
            if array is None or array.shape != spec.shape:
                damaged.append(name)
        return damaged

    def read_element(self, index: Index) -> Versioned[Element] | None:
        """An element of a finished store."""
        record = self.records.read(ELEMENTS, index)
        if record is None:
            return None
        element = self.records.unpack_element(index, record.value)
        counts = (len(element.moments), element.boundary_size)
        if counts != (self.coarse.modes[index], self.coarse.face_sizes[index].sum()):
            return None  # a repair has rebuilt it, and has not finished
        return Versioned(record.version, element)

    def read_patch(self, index: Index) -> Versioned[Floats] | None:
        """The coarse-face unknowns of an element's basis functions in a finished store, as (unknown, mode)."""
        record = self.records.read(PATCHES, index)
        if record is None:
            return None
        velocities = self.records.unpack_patch(index, record.value)
        coarse = self.coarse
        if velocities.shape != (coarse.faces(coarse.patch(index)).size, coarse.modes[index]):
            return None
        return Versioned(record.version, velocities)

    def write_record(self, kind: str, index: Index, record: Versioned[Packed]) -> None:
        self._arrays.for_writing(kind)  # which raises if the store has been cleared
        self.records.write(kind, index, record)

    def read_eigenvalues(self) -> Floats | None:
        """The table of eigenvalues. It is written last, so it also marks that a build has finished."""
        if self.records.read_coarse() is None:
            return None
        values = read(open_array(self.location / "eigenvalues"))
        if values is None or values.shape != self._specs()["eigenvalues"].shape:
            return None
        return None if np.isnan(values[..., 0]).any() else values

    def finish(self, coarse: CoarseGrid, eigenvalues: Floats) -> None:
        """Write the true numbers of modes, and then the table of eigenvalues, whose width follows from them."""
        (self.location / "eigenvalues" / "c").remove()
        self.records.write_coarse(coarse)
        self._counted = coarse
        if self.manifest.format_version > 1:
            self._write_metadata()
        self._arrays.for_writing("eigenvalues")[...] = eigenvalues

    def remove_leftovers(self) -> None:
        """Remove the drafts of killed writers. Only the holder of the store's lock may do this."""
        for name in self.location.entries():
            if is_leftover(name):
                (self.location / name).remove()
            elif name != "cache":
                (self.location / name).remove_leftovers()

    def _write_metadata(self) -> None:
        files = group_metadata(self.medium.specs | self._specs(), self.manifest.attributes())
        (self.location / METADATA).write(files.pop(METADATA))
        for path, content in files.items():
            (self.location / path).write(content)
        self._arrays.forget()

    def _specs(self) -> dict[str, ArraySpec]:
        coarse = self.coarse
        table = ArraySpec([*self.manifest.element_dims, "mode"], (*coarse.shape, int(coarse.modes.max()) + 1))
        return {"eigenvalues": table} | self.records.specs()


def clear_store(location: Location) -> None:
    """Remove a store's own arrays and nothing else. The manifest stays until a new one replaces it."""
    for name in ("eigenvalues", "cache", "records"):
        (location / name).remove()
    for name in location.entries():
        array = open_array(location / name)
        is_coordinate = array is not None and array.metadata.dimension_names == (name,)
        if is_coordinate or name in ("kappa", "rho", *SOLID_FIELDS):
            (location / name).remove()
