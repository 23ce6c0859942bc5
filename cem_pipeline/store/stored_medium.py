"""The copy of the medium that a store holds: κ, ρ and the coordinates of the cells."""

from functools import cached_property

import numpy as np

from cem_pipeline.model.domain import window_with_pads
from cem_pipeline.model.medium import Medium, medium_fingerprint
from cem_pipeline.store.manifest import REPAIR, Manifest
from cem_pipeline.support.arrays import Floats, Window
from cem_pipeline.support.errors import StoreError
from cem_pipeline.support.location import Location
from cem_pipeline.support.zarr_arrays import ArraySpec, GroupArrays, read

_CHUNK_CELLS_LOG2 = 15  # a chunk of κ or ρ has about 2¹⁵ cells, so that a task reads little more than it needs


class StoredMedium:
    def __init__(self, location: Location, manifest: Manifest) -> None:
        self._location = location
        self._manifest = manifest
        self._arrays = GroupArrays(location)

    @cached_property
    def specs(self) -> dict[str, ArraySpec]:
        grid = self._manifest.grid
        axes = len(grid.dims)
        chunk_width = round(2 ** (_CHUNK_CELLS_LOG2 / axes))
        field = ArraySpec(grid.dims, grid.shape, (chunk_width,) * axes, compressed=True)
        coordinates = {axis: ArraySpec([axis], (cells,)) for axis, cells in zip(grid.dims, grid.shape, strict=True)}
        return coordinates | {"kappa": field, "rho": field}

    def write(self, medium: Medium) -> None:
        """Fill the arrays, whose metadata must have been written."""
        self._arrays.forget()
        for name, values in (self._centres() | {"kappa": medium.kappa, "rho": medium.rho}).items():
            self._arrays.for_writing(name)[...] = values

    def damaged(self) -> list[str]:
        """The arrays that are not as `write` left them."""
        if self.read() is None:
            return ["kappa or rho"]
        damaged = []
        for axis, expected in self._centres().items():
            found = read(self._arrays.for_reading(axis))
            if found is None or found.shape != expected.shape or not np.allclose(found, expected, rtol=1e-12, atol=0):
                damaged.append(axis)
        return damaged

    def read(self) -> Medium | None:
        """The medium, or None if it is damaged."""
        manifest = self._manifest
        kappa = read(self._arrays.for_reading("kappa"))
        rho = read(self._arrays.for_reading("rho"))
        if kappa is None or rho is None:
            return None
        if not all(field.shape == manifest.grid.shape and field.min() > 0 for field in (kappa, rho)):
            return None
        medium = Medium(kappa, rho, grid=manifest.grid, boundary=manifest.boundary, mass=manifest.mass)
        return medium if medium_fingerprint(medium) == manifest.medium else None

    def cells(self, window: Window) -> tuple[Floats, Floats]:
        """κ and ρ on a window of the padded grid. Only the chunks under it are read."""
        stored, padded = window_with_pads(window, self._manifest.grid.shape, self._manifest.padding)
        kappa = read(self._arrays.for_reading("kappa"), stored)
        rho = read(self._arrays.for_reading("rho"), stored)
        if kappa is None or rho is None or np.isnan(kappa).any() or np.isnan(rho).any():
            raise StoreError(f"the medium in {self._location} is damaged; {REPAIR}")
        return kappa[padded], rho[padded]

    def _centres(self) -> dict[str, Floats]:
        return {axis: self._manifest.grid.centres(axis) for axis in self._manifest.grid.dims}
