"""The copy of the medium that a store holds: its fields, and the coordinates of the cells."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from cem_pipeline.model.block_reader import BlockReader, Checksums
from cem_pipeline.model.coefficients import Coefficients
from cem_pipeline.model.domain import window_with_pads
from cem_pipeline.model.medium import Medium, medium_fingerprint, medium_with
from cem_pipeline.model.solid import solid_with
from cem_pipeline.model.volume import Volume, is_large
from cem_pipeline.store.manifest import REPAIR, Manifest
from cem_pipeline.support.arrays import Floats, Window
from cem_pipeline.support.errors import StoreError
from cem_pipeline.support.location import Location
from cem_pipeline.support.zarr_arrays import ArraySpec, GroupArrays, read

_CHUNK_CELLS_LOG2 = 15  # a chunk of κ or ρ has about 2¹⁵ cells, so that a task reads little more than it needs


class Voucher(NamedTuple):
    """What a process that has checked all of a large medium tells others, so that they need only read their parts."""

    kappa: Checksums
    rho: Checksums
    pad_speeds: dict[tuple[int, int], float]


class StoredMedium:
    """A chunk's own checksum cannot tell that it belongs here. Only the fingerprint of the whole medium does.

    So one process checks the fingerprint of a large medium, and notes the checksum of each block in `voucher`.
    A process that is given that voucher reads only the blocks that it needs, and refuses any that differs.
    """

    def __init__(self, location: Location, manifest: Manifest) -> None:
        self._location = location
        self._manifest = manifest
        self._arrays = GroupArrays(location)
        self.voucher: Voucher | None = None
        self._vouched: Medium | None = None
        self._readers = {name: self._reader(name) for name in self._names}

    @property
    def _names(self) -> Sequence[str]:
        return "kappa", "rho"

    @cached_property
    def specs(self) -> dict[str, ArraySpec]:
        grid = self._manifest.grid
        axes = len(grid.dims)
        chunk_width = round(2 ** (_CHUNK_CELLS_LOG2 / axes))
        field = ArraySpec(grid.dims, grid.shape, (chunk_width,) * axes, compressed=True)
        coordinates = {axis: ArraySpec([axis], (cells,)) for axis, cells in zip(grid.dims, grid.shape, strict=True)}
        return coordinates | dict.fromkeys(self._names, field)

    def write(self, medium: Medium) -> None:
        """Fill the arrays, whose metadata must have been written."""
        self._arrays.forget()
        for axis, centres in self._centres().items():
            self._arrays.for_writing(axis)[...] = centres
        for name, volume in medium._volumes.items():
            array = self._arrays.for_writing(name)
            chunk_rows = array.chunks[0]
            for slab in volume.slabs(chunk_rows * max(volume.slab_rows // chunk_rows, 1)):
                array[slab] = volume.read(slab)

    def damaged(self) -> list[str]:
        """The arrays that are not as `write` left them."""
        if self.read() is None:
            return [" or ".join(self._names)]
        damaged = []
        for axis, expected in self._centres().items():
            found = read(self._arrays.for_reading(axis))
            if found is None or found.shape != expected.shape or not np.allclose(found, expected, rtol=1e-12, atol=0):
                damaged.append(axis)
        return damaged

    def read(self) -> Medium | None:
        """The medium, or None if it is damaged. All of it is checked, but a large one is not kept in memory."""
        self.voucher = None
        self._vouched = None
        voucher = Voucher(Checksums(StoreError, self._damage), Checksums(StoreError, self._damage), {})
        try:
            medium = self._medium(voucher)
            if medium_fingerprint(medium) != self._manifest.medium:
                return None
            if is_large(medium.grid.shape) and not self._manifest.solid:
                for axis, end in np.argwhere(self._manifest.padding).tolist():
                    voucher.pad_speeds[axis, end] = medium._coefficients.pad_speed(axis, end)
                self.voucher = voucher
                self._vouched = medium
        except StoreError:
            return None
        return medium

    def open(self) -> Medium:
        """The medium, which is not checked again if it is vouched for. Damage raises, now or when it is met."""
        if self._vouched is None and self.voucher is not None:
            self._vouched = self._medium(self.voucher)
        medium = self._vouched or self.read()
        if medium is None:
            raise StoreError(self._damage)
        return medium

    def fields(self, window: Window) -> dict[str, Floats]:
        """The medium's fields on a window of the padded grid. Only the blocks under it are read."""
        stored, padded = window_with_pads(window, self._manifest.grid.shape, self._manifest.padding)
        return {name: reader(stored)[padded] for name, reader in self._readers.items()}

    def _medium(self, voucher: Voucher) -> Medium:
        manifest = self._manifest
        coefficients = Coefficients(self._volume("kappa", voucher.kappa), self._volume("rho", voucher.rho))
        coefficients.pad_speeds.update(voucher.pad_speeds)
        return medium_with(coefficients, manifest.grid, manifest.boundary, manifest.mass)

    def _volume(self, name: str, checksums: Checksums) -> Volume:
        shape = self._manifest.grid.shape
        if not is_large(shape):
            return Volume.of(self._values(name, tuple(slice(0, cells) for cells in shape)))
        return Volume(shape, self._reader(name, checksums))

    def _reader(self, name: str, checksums: Checksums | None = None) -> BlockReader:
        shape = self._manifest.grid.shape
        return BlockReader(shape, partial(self._values, name), self.specs[name].chunks or shape, checksums)

    def _values(self, name: str, window: Window) -> Floats:
        array = self._arrays.for_reading(name)
        values = read(array, window) if array is not None and array.shape == self._manifest.grid.shape else None
        if values is None or not self._are_valid(values):
            raise StoreError(self._damage)
        return values

    @staticmethod
    def _are_valid(values: Floats) -> bool:
        """A missing chunk reads as NaN."""
        return bool(values.min() > 0)

    @property
    def _damage(self) -> str:
        return f"the medium in {self._location} is damaged; {REPAIR}"

    def _centres(self) -> dict[str, Floats]:
        return {axis: self._manifest.grid.centres(axis) for axis in self._manifest.grid.dims}


class StoredSolid(StoredMedium):
    """A solid is always read whole."""

    @property
    def _names(self) -> Sequence[str]:
        return self._manifest.solid

    def _medium(self, voucher: Voucher) -> Medium:
        manifest = self._manifest
        everywhere = tuple(slice(0, cells) for cells in manifest.grid.shape)
        material = {name: self._values(name, everywhere) for name in self._names}
        return solid_with(material, manifest.grid, manifest.boundary)

    @staticmethod
    def _are_valid(values: Floats) -> bool:
        return bool(np.isfinite(values).all())
