"""Reading and writing the arrays of a store."""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from cem_pipeline.basis.element import Element
from cem_pipeline.model.medium import Medium
from cem_pipeline.store import records
from cem_pipeline.store.manifest import Manifest, read_manifest
from cem_pipeline.store.stored_medium import StoredMedium
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.location import Location, is_leftover
from cem_pipeline.support.zarr_arrays import (
    METADATA,
    ArraySpec,
    GroupArrays,
    group_metadata,
    open_array,
    read,
    read_chunk,
    write_chunk,
)

T = TypeVar("T")
ELEMENTS = "records/elements"
PATCHES = "records/patches"


@dataclass(frozen=True)
class Versioned(Generic[T]):
    """The content of a record, with the version that `records` defines for it."""

    version: int
    value: T

    @property
    def nbytes(self: "Versioned[Floats]") -> int:
        return self.value.nbytes


class BasisStore:
    """The arrays of one store. Methods that read return None for what is missing or damaged."""

    def __init__(self, location: Location, manifest: Manifest | None = None) -> None:
        self.location = location
        self.manifest = manifest or read_manifest(location)
        self.coarse = self.manifest.coarse
        self.medium = StoredMedium(location, self.manifest)
        self._arrays = GroupArrays(location)

    def __reduce__(self) -> tuple[type["BasisStore"], tuple[Location, Manifest]]:
        return BasisStore, (self.location, self.manifest)

    def write_layout(self, medium: Medium) -> None:
        """Write all but the records and eigenvalues. The manifest comes first, to mark the folder as ours."""
        files = group_metadata(self.medium.specs | self._specs, self.manifest.attributes())
        (self.location / METADATA).write(files.pop(METADATA))
        for path, content in files.items():
            (self.location / path).write(content)
        self._arrays.forget()
        self.medium.write(medium)

    def damaged_layout(self) -> list[str]:
        """The arrays that are not as `write_layout` left them. Of records and eigenvalues, only the shape counts."""
        damaged = self.medium.damaged()
        for name, spec in self._specs.items():
            array = self._arrays.for_reading(name)
            if array is None or array.shape != spec.shape:
                damaged.append(name)
        return damaged

    def read_element(self, element: Index) -> Versioned[Element] | None:
        record = self.read_record(ELEMENTS, element)
        return None if record is None else Versioned(record.version, self.unpack(element, record.value))

    def unpack(self, element: Index, packed: Floats) -> Element:
        shape = self.coarse.element_shape(element)
        modes = int(self.coarse.modes[element])
        return records.unpack_element(packed, shape, modes, self.manifest.penalty)

    def read_patch(self, element: Index) -> Versioned[Floats] | None:
        """The coarse-face velocities of an element's basis functions, as (unknown, mode)."""
        record = self.read_record(PATCHES, element)
        if record is None:
            return None
        velocities = record.value.reshape(-1, self.coarse.modes[element])
        return Versioned(record.version, velocities.copy())

    def read_record(self, kind: str, element: Index) -> Versioned[Floats] | None:
        """A record's numbers as they are packed, without its header and padding."""
        record = read_chunk(self._chunk(kind, element), self._specs[kind].shape[-1])
        if record is None or record[0] != records.seal(self.manifest.fingerprint, kind, element):
            return None
        coarse = self.coarse
        modes = int(coarse.modes[element])
        if kind == ELEMENTS:
            length = records.element_length(coarse.element_shape(element), modes)
        else:
            length = coarse.faces(coarse.patch(element)).size * modes
        return Versioned(int(record[1]), record[records.HEADER : records.HEADER + length])

    def write_record(self, kind: str, element: Index, content: Versioned[Floats]) -> None:
        self._arrays.for_writing(kind)  # which raises if the store has been cleared
        record = np.zeros(self._specs[kind].shape[-1])
        record[0] = records.seal(self.manifest.fingerprint, kind, element)
        record[1] = content.version
        record[records.HEADER : records.HEADER + content.value.size] = content.value
        write_chunk(self._chunk(kind, element), record)

    def read_eigenvalues(self) -> Floats | None:
        """The table of eigenvalues. It is written last, so it also marks that a build has finished."""
        values = read(self._arrays.for_reading("eigenvalues"))
        if values is None or values.shape != self._specs["eigenvalues"].shape:
            return None
        return None if np.isnan(values[..., 0]).any() else values

    def write_eigenvalues(self, values: Floats) -> None:
        self._arrays.for_writing("eigenvalues")[...] = values

    def remove_leftovers(self) -> None:
        """Remove the drafts of killed writers. Only the holder of the store's lock may do this."""
        for name in self.location.entries():
            if is_leftover(name):
                (self.location / name).remove()
            elif name != "cache":
                (self.location / name).remove_leftovers()

    def _chunk(self, kind: str, element: Index) -> Location:
        position = "/".join(map(str, element))
        return self.location / f"{kind}/c/{position}/0"

    @cached_property
    def _specs(self) -> dict[str, ArraySpec]:
        grid = self.manifest.grid
        coarse = self.coarse
        axes = len(grid.dims)
        element_dims = [f"element_{axis}" for axis in grid.dims]

        def record_array(entry_dim: str, longest: int) -> ArraySpec:
            length = records.HEADER + longest
            one_record = (1,) * axes + (length,)
            return ArraySpec([*element_dims, entry_dim], (*coarse.shape, length), one_record, compressed=True)

        return {
            "eigenvalues": ArraySpec([*element_dims, "mode"], (*coarse.shape, int(coarse.modes.max()) + 1)),
            ELEMENTS: record_array("elements_entry", records.longest_element(coarse)),
            PATCHES: record_array("patches_entry", records.longest_patch(coarse)),
        }


def clear_store(location: Location) -> None:
    """Remove a store's own arrays and nothing else. The manifest stays until a new one replaces it."""
    for name in ("eigenvalues", "cache", "records"):
        (location / name).remove()
    for name in location.entries():
        array = open_array(location / name)
        is_coordinate = array is not None and array.metadata.dimension_names == (name,)
        if is_coordinate or name in ("kappa", "rho"):
            (location / name).remove()
