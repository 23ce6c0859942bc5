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
ELEMENTS, PATCHES = "records/elements", "records/patches"
REPAIR = "`cem verify` lists the damage, and `cem build` repairs it"


@dataclass(frozen=True)
class Versioned(Generic[T]):
    version: int
    value: T

    @property
    def nbytes(self: "Versioned[Floats]") -> int:
        return self.value.nbytes


class BasisStore:
    """Readers return None for what is missing or damaged."""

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
        for path in sorted(files, key=lambda path: path != METADATA):
            (self.location / path).write(files[path])
        self._arrays.clear()
        for name, values in self._described_by(medium).items():
            self._array(name, writable=True)[...] = values

    def damaged_layout(self) -> list[str]:
        """The arrays beside the records and eigenvalues that are not as `write_layout` left them."""
        medium = self.read_medium()
        if medium is None:
            return ["kappa or rho"]
        damaged = [name for name, spec in self._specs.items() if getattr(self._array(name), "shape", 0) != spec.shape]
        for name, expected in self._described_by(medium).items():
            found = read(self._array(name))
            if name not in damaged and (found is None or not np.allclose(found, expected, rtol=1e-12, atol=0)):
                damaged.append(name)
        return damaged

    def read_medium(self) -> Medium | None:
        manifest = self.manifest
        kappa, rho = read(self._array("kappa")), read(self._array("rho"))
        if (
            kappa is None
            or rho is None
            or not all(f.shape == manifest.grid.shape and f.min() > 0 for f in (kappa, rho))
        ):
            return None
        medium = Medium(kappa, rho, grid=manifest.grid, boundary=manifest.boundary, mass=manifest.mass)
        return medium if medium_fingerprint(medium) == manifest.medium else None

    def read_coefficients(self, window: Window) -> tuple[Floats, Floats]:
        """κ and ρ on a window of the padded grid."""
        axes = zip(window, self.manifest.padding, self.manifest.grid.shape, strict=True)
        cells = [np.clip(np.arange(along.start, along.stop) - low, 0, n - 1) for along, (low, _), n in axes]
        stored = tuple(slice(along[0], along[-1] + 1) for along in cells)
        kappa, rho = read(self._array("kappa"), stored), read(self._array("rho"), stored)
        if kappa is None or rho is None or np.isnan(kappa).any() or np.isnan(rho).any():
            raise StoreError(f"the medium in {self.location} is damaged; {REPAIR}")
        padded = np.ix_(*(along - along[0] for along in cells))
        return kappa[padded], rho[padded]

    def read_element(self, element: Index) -> Versioned[Element] | None:
        record = self.read_record(ELEMENTS, element)
        return None if record is None else Versioned(record.version, self.unpack(element, record.value))

    def unpack(self, element: Index, packed: Floats) -> Element:
        shape, modes = self.coarse.element_shape(element), int(self.coarse.modes[element])
        return records.unpack_element(packed, shape, modes, self.manifest.penalty)

    def read_patch(self, element: Index) -> Versioned[Floats] | None:
        record = self.read_record(PATCHES, element)
        return record and Versioned(record.version, record.value.reshape(-1, self.coarse.modes[element]).copy())

    def read_record(self, kind: str, element: Index) -> Versioned[Floats] | None:
        """Its numbers as they are packed, without the padding."""
        record = read_chunk(self._chunk(kind, element), self._specs[kind].shape[-1])
        if record is None or record[0] != records.seal(self.manifest.fingerprint, kind, element):
            return None
        coarse, modes = self.coarse, int(self.coarse.modes[element])
        if kind == ELEMENTS:
            length = records.element_length(coarse.element_shape(element), modes)
        else:
            length = coarse.faces(coarse.patch(element)).size * modes
        return Versioned(int(record[1]), record[records.HEADER : records.HEADER + length])

    def write_record(self, kind: str, element: Index, content: Versioned[Floats]) -> None:
        self._array(kind, writable=True)  # which raises if the store has been cleared
        record = np.zeros(self._specs[kind].shape[-1])
        record[: records.HEADER] = records.seal(self.manifest.fingerprint, kind, element), content.version
        record[records.HEADER : records.HEADER + content.value.size] = content.value
        write_chunk(self._chunk(kind, element), record)

    def read_eigenvalues(self) -> Floats | None:
        """They are written last, so they also mark that a build has finished."""
        values = read(self._array("eigenvalues"))
        whole = values is not None and values.shape == self._specs["eigenvalues"].shape
        return values if values is not None and whole and not np.isnan(values[..., 0]).any() else None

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
        return self.location / f"{kind}/c/{'/'.join(map(str, element))}/0"

    def _array(self, name: str, writable: bool = False) -> ZarrArray:
        if self._arrays.get((name, writable)) is None:
            self._arrays[name, writable] = open_array(self.location / name, writable)
            if writable and self._arrays[name, writable] is None:
                raise StoreError(f"the array {name} vanished from {self.location} while it was being built")
        return self._arrays[name, writable]

    def _described_by(self, medium: Medium) -> dict[str, Floats]:
        centres = {axis: self.manifest.grid.centres(axis) for axis in self.manifest.grid.dims}
        return {**centres, "kappa": medium.kappa, "rho": medium.rho}

    @cached_property
    def _specs(self) -> dict[str, ArraySpec]:
        grid, coarse = self.manifest.grid, self.coarse
        axes = len(grid.dims)
        by_element = [f"element_{axis}" for axis in grid.dims]
        field = ArraySpec(grid.dims, grid.shape, (round(2 ** (15 / axes)),) * axes, compressed=True)
        specs = {axis: ArraySpec([axis], (cells,)) for axis, cells in zip(grid.dims, grid.shape, strict=True)}
        specs |= {"kappa": field, "rho": field}
        specs["eigenvalues"] = ArraySpec([*by_element, "mode"], (*coarse.shape, int(coarse.modes.max()) + 1))
        for kind, length in ((ELEMENTS, records.longest_element(coarse)), (PATCHES, records.longest_patch(coarse))):
            length += records.HEADER
            dims = [*by_element, f"{kind.partition('/')[2]}_entry"]
            specs[kind] = ArraySpec(dims, (*coarse.shape, length), (*(1,) * axes, length), compressed=True)
        return specs


def clear_store(location: Location) -> None:
    """Remove a store's own arrays and nothing else. The manifest stays until a new one replaces it."""
    for name in ("eigenvalues", "cache", "records"):
        (location / name).remove()
    for name in location.entries():
        array = open_array(location / name)
        if name in ("kappa", "rho") or (array is not None and array.metadata.dimension_names == (name,)):
            (location / name).remove()
