"""A stored basis, as users see it."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from cem_pipeline.model.medium import Medium
from cem_pipeline.store.audit import Inventory, eigenvalues_hold, take_inventory
from cem_pipeline.store.basis_store import ELEMENTS, PATCHES, BasisStore
from cem_pipeline.store.cache import damaged_entries
from cem_pipeline.store.contents import read_domain
from cem_pipeline.store.manifest import FORMAT_VERSION
from cem_pipeline.support.arrays import Index
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.location import Location, is_leftover
from cem_pipeline.support.progress import progress


@dataclass(frozen=True)
class Damage:
    """What `Basis.verify` found missing or damaged. It is false if the store is whole."""

    elements: list[Index]  # their spectral problems
    patches: list[Index]  # their basis functions
    arrays: list[str]  # anything else

    def __bool__(self) -> bool:
        return bool(self.elements or self.patches or self.arrays)


class Basis:
    """A handle on a store. Get one from `build_basis` or `open_basis`."""

    def __init__(self, store: BasisStore) -> None:
        self._store = store

    @property
    def path(self) -> str:
        """The store's absolute path or URL."""
        return self._store.location.url

    @property
    def fingerprint(self) -> str:
        """A digest of the medium and the settings."""
        return self._store.manifest.fingerprint

    @cached_property
    def medium(self) -> Medium:
        """The medium that it was built for, without the absorbing pads."""
        return read_domain(self._store).medium

    @property
    def elements(self) -> dict[str, int]:
        """The number of elements along each axis, pads included."""
        return dict(zip(self._store.manifest.grid.dims, self._store.coarse.shape, strict=True))

    @property
    def layers(self) -> int:
        """How many rings of elements a patch has around its own."""
        return self._store.coarse.layers

    @property
    def modes(self) -> xr.DataArray:
        """The number of modes in each element."""
        return xr.DataArray(self._store.coarse.modes.copy(), dims=self._element_dims, name="modes")

    @property
    def dimension(self) -> int:
        """The number of basis functions."""
        return self._store.coarse.dimension

    @property
    def eigenvalues(self) -> xr.DataArray:
        """Each element's kept eigenvalues and the first one left out, then NaN."""
        values = self._store.read_eigenvalues()
        if values is None:
            raise InputError(f"the basis at {self.path} is unfinished or damaged; `cem build` completes it")
        return xr.DataArray(values, dims=[*self._element_dims, "mode"], name="eigenvalues")

    @property
    def spectral_gaps(self) -> xr.DataArray:
        """The first eigenvalue left out of each element. The least of them is the paper's Λ."""
        return self.eigenvalues.isel(mode=self.modes).rename("spectral_gap")

    def info(self) -> dict[str, Any]:
        """Settings, progress and size, as JSON values. It counts chunks; `verify` reads them."""
        manifest, coarse = self._store.manifest, self._store.coarse
        sizes = self._store.location.file_sizes()
        chunks = [path for path in sizes if not is_leftover(path.rpartition("/")[2])]
        elements, patches = (sum(path.startswith(f"{kind}/c/") for path in chunks) for kind in (ELEMENTS, PATCHES))
        finished = self._store.read_eigenvalues() is not None
        gap = float(self.spectral_gaps.min()) if finished else np.inf
        return {
            "path": self.path,
            "complete": finished and elements == patches == coarse.modes.size,
            "cells": dict(zip(manifest.grid.dims, manifest.grid.shape, strict=True)),
            "extent": dict(zip(manifest.grid.dims, manifest.grid.extent, strict=True)),
            "mass": manifest.mass,
            "boundary": manifest.boundary,
            "elements": self.elements,
            "modes": {"min": int(coarse.modes.min()), "max": int(coarse.modes.max())},
            "layers": self.layers,
            "weight": manifest.weight,
            "penalty": manifest.penalty,
            "max_frequency": manifest.request.get("max_frequency"),
            "dimension": self.dimension,
            "element_count": coarse.modes.size,
            "elements_done": elements,
            "patches_done": patches,
            "spectral_gap": gap if np.isfinite(gap) else None,
            "bytes": sum(sizes.values()),
            "fingerprint": self.fingerprint,
            "format_version": FORMAT_VERSION,
        }

    def verify(self) -> Damage:
        """Read every chunk."""
        store, found = self._store, Inventory()
        with progress("Verifying", store.coarse.modes.size) as advance:
            for element in store.coarse.everything:
                found.update(take_inventory(store, [element]))
                advance(1)
        arrays = store.damaged_layout()
        if not eigenvalues_hold(store, found) and "eigenvalues" not in arrays:
            arrays.append("eigenvalues")
        arrays += [entry.url.removeprefix(f"{self.path}/") for entry in damaged_entries(store.location)]
        return Damage(found.bad_elements(store.coarse), found.bad_patches(store.coarse), arrays)

    def __repr__(self) -> str:
        elements = " × ".join(map(str, self.elements.values()))
        return f"<Basis at {self.path}: {elements} elements, {self.layers} layers, dimension {self.dimension}>"

    @property
    def _element_dims(self) -> list[str]:
        return [f"element_{axis}" for axis in self.elements]


def open_basis(store: str | os.PathLike[str]) -> Basis:
    """Open the store at a path or an fsspec URL."""
    return Basis(BasisStore(Location.of(store)))
