"""Reading and writing the arrays of a store."""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from cem_pipeline.basis.element import Element
from cem_pipeline.model.medium import Medium, medium_fingerprint
from cem_pipeline.store import records
from cem_pipeline.store.manifest import Manifest, read_manifest
from cem_pipeline.support.arrays import Floats, Index, Window
from cem_pipeline.support.errors import StoreError
from cem_pipeline.support.location import Location, is_leftover
from cem_pipeline.support.zarr_arrays import (
    METADATA,
    ArraySpec,
    ZarrArray,
    group_metadata,
    open_array,
    read,
    read_chunk,
    write_chunk,
)

T = TypeVar("T")
ELEMENTS = "records/elements"
PATCHES = "records/patches"
REPAIR = "`cem verify` lists the damage, and `cem build` repairs it"

_CHUNK_CELLS_LOG2 = 15  # a chunk of κ or ρ has about 2¹⁵ cells, so that a task reads little more than it needs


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
        self._arrays: dict[tuple[str, bool], ZarrArray] = {}

    def __reduce__(self) -> tuple[type["BasisStore"], tuple[Location, Manifest]]:
        return BasisStore, (self.location, self.manifest)

    def write_layout(self, medium: Medium) -> None:
        """Write all but the records and eigenvalues. The manifest comes first, to mark the folder as ours."""
        files = group_metadata(self._specs, self.manifest.attributes())
        (self.location / METADATA).write(files.pop(METADATA))
        for path, content in files.items():
            (self.location / path).write(content)
        self._arrays.clear()
        for name, values in self._medium_arrays(medium).items():
            self._array(name, writable=True)[...] = values

    def damaged_layout(self) -> list[str]:
        """The arrays that are not as `write_layout` left them. Of records and eigenvalues, only the shape counts."""
        medium = self.read_medium()
        if medium is None:
            return ["kappa or rho"]
        damaged = []
        for name, spec in self._specs.items():
            array = self._array(name)
            if array is None or array.shape != spec.shape:
                damaged.append(name)
        for name, expected in self._medium_arrays(medium).items():
            found = read(self._array(name))
            if name not in damaged and (found is None or not np.allclose(found, expected, rtol=1e-12, atol=0)):
                damaged.append(name)
        return damaged

    def read_medium(self) -> Medium | None:
        manifest = self.manifest
        kappa = read(self._array("kappa"))
        rho = read(self._array("rho"))
        if kappa is None or rho is None:
            return None
        if not all(field.shape == manifest.grid.shape and field.min() > 0 for field in (kappa, rho)):
            return None
        medium = Medium(kappa, rho, grid=manifest.grid, boundary=manifest.boundary, mass=manifest.mass)
        return medium if medium_fingerprint(medium) == manifest.medium else None

    def read_coefficients(self, window: Window) -> tuple[Floats, Floats]:
        """κ and ρ on a window of the padded grid."""
        cells = []  # for each axis, the nearest cell of the medium to each cell of the window
        for along, (low_pad, _), count in zip(window, self.manifest.padding, self.manifest.grid.shape, strict=True):
            in_medium = np.arange(along.start, along.stop) - low_pad
            cells.append(np.clip(in_medium, 0, count - 1))
        stored = tuple(slice(along[0], along[-1] + 1) for along in cells)
        kappa = read(self._array("kappa"), stored)
        rho = read(self._array("rho"), stored)
        if kappa is None or rho is None or np.isnan(kappa).any() or np.isnan(rho).any():
            raise StoreError(f"the medium in {self.location} is damaged; {REPAIR}")
        in_stored = [along - along[0] for along in cells]
        padded = np.ix_(*in_stored)
        return kappa[padded], rho[padded]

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
        self._array(kind, writable=True)  # which raises if the store has been cleared
        record = np.zeros(self._specs[kind].shape[-1])
        record[0] = records.seal(self.manifest.fingerprint, kind, element)
        record[1] = content.version
        record[records.HEADER : records.HEADER + content.value.size] = content.value
        write_chunk(self._chunk(kind, element), record)

    def read_eigenvalues(self) -> Floats | None:
        """The table of eigenvalues. It is written last, so it also marks that a build has finished."""
        values = read(self._array("eigenvalues"))
        if values is None or values.shape != self._specs["eigenvalues"].shape:
            return None
        return None if np.isnan(values[..., 0]).any() else values

    def write_eigenvalues(self, values: Floats) -> None:
        self._array("eigenvalues", writable=True)[...] = values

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

    def _array(self, name: str, writable: bool = False) -> ZarrArray:
        if self._arrays.get((name, writable)) is None:
            self._arrays[name, writable] = open_array(self.location / name, writable)
            if writable and self._arrays[name, writable] is None:
                raise StoreError(f"the array {name} vanished from {self.location} while it was being built")
        return self._arrays[name, writable]

    def _medium_arrays(self, medium: Medium) -> dict[str, Floats]:
        centres = {axis: self.manifest.grid.centres(axis) for axis in self.manifest.grid.dims}
        return {**centres, "kappa": medium.kappa, "rho": medium.rho}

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

        chunk_width = round(2 ** (_CHUNK_CELLS_LOG2 / axes))
        field = ArraySpec(grid.dims, grid.shape, (chunk_width,) * axes, compressed=True)
        coordinates = {axis: ArraySpec([axis], (cells,)) for axis, cells in zip(grid.dims, grid.shape, strict=True)}
        return coordinates | {
            "kappa": field,
            "rho": field,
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
