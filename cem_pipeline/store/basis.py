"""A stored basis, as users see it."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.model.medium import Medium
from cem_pipeline.store.audit import Inventory, tables_hold, take_inventory
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.store.cache import damaged_entries
from cem_pipeline.store.contents import read_domain
from cem_pipeline.store.manifest import ALL
from cem_pipeline.store.records import ELEMENTS, FACES, PATCHES
from cem_pipeline.support.arrays import Index
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.location import Location, is_leftover
from cem_pipeline.support.progress import progress


@dataclass(frozen=True)
class Damage:
    """What `Basis.verify` found missing or damaged. It is false if the store is whole.

    Attributes
    ----------
    elements : list of tuple of int
        The indices of the elements whose spectral problems are missing or damaged, in the order of the grid's axes.
    patches : list of tuple of int
        The indices of the elements whose basis functions are missing, damaged, or computed from elements that have
        since been rebuilt with other numbers.
    arrays : list of str
        The names of any other damaged arrays, such as "eigenvalues", and the paths of damaged cache entries.
    """

    elements: list[Index]
    patches: list[Index]
    arrays: list[str]

    def __bool__(self) -> bool:
        return bool(self.elements or self.patches or self.arrays)


class Basis:
    """A multiscale basis in a store on disk or at a URL.

    Get one from `build_basis` or `open_basis`, and pass it to `assemble` to solve with it. It is only a handle: arrays
    are read from the store when they are asked for.
    """

    def __init__(self, store: BasisStore) -> None:
        self._store = store

    @property
    def path(self) -> str:
        """str: The store's absolute path or URL."""
        return self._store.location.url

    @property
    def fingerprint(self) -> str:
        """str: A SHA-256 digest of the medium and the settings, in hexadecimal."""
        return self._store.manifest.fingerprint

    @cached_property
    def medium(self) -> Medium:
        """Medium: The medium that the basis was built for, without the absorbing pads.

        Reading it raises `StoreError` if the stored medium is damaged.
        """
        return read_domain(self._store).medium

    @property
    def elements(self) -> dict[str, int]:
        """dict of str to int: The number of coarse elements along each axis, absorbing pads included."""
        return dict(zip(self._store.manifest.grid.dims, self._store.coarse.shape, strict=True))

    @property
    def layers(self) -> int:
        """int: The number of oversampling layers, which are the rings of elements around a patch's central one."""
        return self._store.coarse.layers

    @property
    def modes(self) -> xr.DataArray:
        """xarray.DataArray: The number of modes in each element, with a dimension such as `element_x` for each axis.

        Until the build of an automatic basis has finished, these numbers are projections.
        """
        return xr.DataArray(self._store.coarse.modes.copy(), dims=self._element_dims, name="modes")

    @property
    def dimension(self) -> int:
        """int: The number of basis functions, which is the sum of `modes`."""
        return self._store.coarse.dimension

    @property
    def eigenvalues(self) -> xr.DataArray:
        """xarray.DataArray: The eigenvalues of each element's spectral problem, in ascending order.

        The dimensions are those of `modes`, and then `mode`. An element has its kept eigenvalues, then the first one
        left out, and then NaN. The one left out is infinite if the element keeps a mode for every cell. Reading them
        raises `InputError` if the build is unfinished or they are damaged.
        """
        values = self._store.read_eigenvalues()
        if values is None:
            raise InputError(f"the basis at {self.path} is unfinished or damaged; `cem build` completes it")
        return xr.DataArray(values, dims=[*self._element_dims, "mode"], name="eigenvalues")

    @property
    def spectral_gaps(self) -> xr.DataArray:
        """xarray.DataArray: The first eigenvalue left out of each element, with the dimensions of `modes`.

        The least of them is the paper's Λ. Reading them raises `InputError` if `eigenvalues` does.
        """
        return self.eigenvalues.isel(mode=self.modes).rename("spectral_gap")

    def info(self) -> dict[str, Any]:
        """Describe the store's settings, progress and size.

        This counts the stored records without reading them. Use `verify` to find damage.

        Returns
        -------
        dict
            JSON values under these keys:

            - `path`, `fingerprint`, `elements`, `layers`, `dimension`: the properties of the same names.
            - `cells`, `extent`: the medium's number of cells and its length along each axis, without pads.
            - `mass`, `boundary`: the medium's mass matrix, and the kind of each boundary.
            - `modes`: the `min` and the `max` of the modes in an element.
            - `face_modes`: the `min` and the `max` of the face modes between two elements, or "all".
            - `weight`, `penalty`: the settings of `build_basis`, as given or chosen.
            - `max_frequency`: the one that was given, or None.
            - `element_count`: the number of elements in all.
            - `elements_done`, `patches_done`: how many records of each kind are stored.
            - `complete`: whether the build has finished and every record is there.
            - `spectral_gap`: the least of `spectral_gaps`, or None if the build is unfinished or no mode is left out.
            - `bytes`: the size of the store's files, cache included.
            - `format_version`: the number of the store format.
        """
        manifest = self._store.manifest
        coarse = self._store.coarse
        sizes = self._store.location.file_sizes()
        chunks = [path for path in sizes if not is_leftover(path.rpartition("/")[2])]
        elements = sum(path.startswith(f"{ELEMENTS}/c/") for path in chunks)
        patches = sum(path.startswith(f"{PATCHES}/c/") for path in chunks)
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
            "face_modes": _face_mode_extremes(coarse),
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
            "format_version": manifest.format_version,
        }

    def verify(self) -> Damage:
        """Read and check every chunk of the store, cache included. Nothing is changed.

        Returns
        -------
        Damage
            What is missing or damaged, in the lists `elements`, `patches` and `arrays`. It is false if the store is
            whole. Calling `build_basis` again with the same medium repairs the store.
        """
        store = self._store
        found = Inventory()
        with progress("Verifying", store.coarse.modes.size) as advance:
            for element in store.coarse.everything:
                found.update(take_inventory(store, [element]))
                advance(1)
        arrays = store.damaged_layout()
        if not tables_hold(store, found) and "eigenvalues" not in arrays:
            arrays.append("eigenvalues")
        if found.bad_faces(store.coarse) and FACES not in arrays:
            arrays.append(FACES)
        arrays += [entry.url.removeprefix(f"{self.path}/") for entry in damaged_entries(store.location)]
        return Damage(found.bad_elements(store.coarse), found.bad_patches(store.coarse), arrays)

    def __repr__(self) -> str:
        elements = " × ".join(map(str, self.elements.values()))
        return f"<Basis at {self.path}: {elements} elements, {self.layers} layers, dimension {self.dimension}>"

    @property
    def _element_dims(self) -> list[str]:
        return self._store.manifest.element_dims


def _face_mode_extremes(coarse: CoarseGrid) -> dict[str, int] | str:
    if coarse.face_modes is None or coarse.modes.size == 1:
        return ALL
    counts = coarse.between_elements
    return {"min": int(counts.min()), "max": int(counts.max())}


def open_basis(store: str | os.PathLike[str]) -> Basis:
    """Open a stored basis.

    Only the manifest is read, so an unfinished or partly damaged store opens too. `Basis.info` tells whether it is
    complete, and `Basis.verify` whether it is intact.

    Parameters
    ----------
    store : str or path
        The folder or the fsspec URL that `build_basis` wrote.

    Returns
    -------
    Basis
        A handle on the store.

    Raises
    ------
    InputError
        If there is no basis at `store`, or its format is newer than this release reads.
    StoreError
        If the store's manifest is damaged.
    """
    return Basis(BasisStore(Location.of(store)))
