"""The manifest: what a store was built from. It never changes once written."""

import hashlib
import json
import re
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.model.domain import Padding, padded_shape
from cem_pipeline.model.grid import Grid, make_grid
from cem_pipeline.model.medium import sides_of_kind
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.errors import InputError, StoreError
from cem_pipeline.support.fingerprint import fingerprint
from cem_pipeline.support.location import Location
from cem_pipeline.support.zarr_arrays import METADATA, read_attributes
from cem_pipeline.version import __version__

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Manifest:
    grid: Grid
    boundary: dict[str, str]
    mass: str
    medium: str  # its fingerprint
    padding: Padding
    elements: Index
    modes: list[int]  # one for all elements, or one for each in C order
    layers: int
    weight: str
    request: dict[str, Any]  # the settings that the user gave; the rest were chosen
    penalty: str = "unit"

    @cached_property
    def fingerprint(self) -> str:
        penalty = [] if self.penalty == "unit" else [self.penalty]  # a store that names none has the unit penalty
        return fingerprint(self.medium, self.padding, self.coarse.modes, self.layers, self.weight, *penalty)

    @cached_property
    def coarse(self) -> CoarseGrid:
        modes = np.resize(np.array(self.modes), self.elements)
        free = sides_of_kind(self.boundary, self.grid.dims, "free")
        return CoarseGrid(padded_shape(self.grid.shape, self.padding), modes, self.layers, free)

    @property
    def chose_modes(self) -> bool:
        """Modes that the program chose need not be exact eigenvectors."""
        return "modes" not in self.request

    def tile_name(self, octave: int | str, tile: int | str) -> str:
        """That of a tile of the stiffness in the cache."""
        return f"tile_{self.fingerprint[:12]}_{octave}_{tile}"

    def tiles_among(self, names: Iterable[str]) -> set[tuple[int, int]]:
        """Their octaves and numbers."""
        found = (re.fullmatch(self.tile_name(r"(-?\d+)", r"(\d+)"), name) for name in names)
        return {(int(match[1]), int(match[2])) for match in found if match}

    def edges(self) -> dict[str, Floats]:
        """The coordinates of the elements' sides along each axis."""
        axes = zip(self.grid.dims, self.coarse.edges, self.padding, self.grid.origin, self.grid.spacing, strict=True)
        return {axis: corner + (np.array(cells) - low) * step for axis, cells, (low, _), corner, step in axes}

    def attributes(self) -> dict[str, Any]:
        settings = json.dumps(asdict(self))
        return {
            "cem_format": "basis",
            "cem_format_version": FORMAT_VERSION,
            "version": __version__,
            "fingerprint": self.fingerprint,
            "settings": settings,
            "settings_sha256": hashlib.sha256(settings.encode()).hexdigest(),
        }


def read_manifest(location: Location) -> Manifest:
    if location.is_vacant():
        raise InputError(f"there is no basis at {location}; build it with `cem build`")
    attributes = read_attributes(location)
    if attributes is None and all(
        (location / "records" / kind / METADATA).is_file() for kind in ("elements", "patches")
    ):
        raise _damaged(location)
    if attributes is not None and attributes.get("cem_format") == "result":
        raise InputError(f"{location} is a result, not a basis store")
    if attributes is None or attributes.get("cem_format") != "basis":
        raise InputError(f"{location} is not a basis store, and is left as it is; choose another path")
    if (version := attributes.get("cem_format_version")) != FORMAT_VERSION:
        raise InputError(
            f"{location} has store format {version}, written by cem-pipeline {attributes.get('version')}; "
            f"cem-pipeline {__version__} reads format {FORMAT_VERSION}. Upgrade to open this newer store"
        )
    text = str(attributes.get("settings"))
    if hashlib.sha256(text.encode()).hexdigest() != attributes.get("settings_sha256"):
        raise _damaged(location)
    settings = json.loads(text)
    settings.update(
        grid=make_grid(**settings["grid"]),
        padding=tuple(map(tuple, settings["padding"])),
        elements=tuple(settings["elements"]),
    )
    return Manifest(**settings)


def _damaged(location: Location) -> StoreError:
    return StoreError(f"the manifest of {location} (its zarr.json) is damaged; use `cem build --rebuild`")
