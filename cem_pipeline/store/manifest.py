"""The manifest: what a store was built from. It never changes once written."""

import hashlib
import json
import re
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cem_pipeline.basis.coarse_faces import CoarseFace
from cem_pipeline.basis.coarse_grid import CoarseGrid, NodalGrid
from cem_pipeline.model.accuracy.automatic import projected_face_modes
from cem_pipeline.model.domain import Padding, padded_shape
from cem_pipeline.model.elasticity import is_shear_horizontal
from cem_pipeline.model.grid import Grid, make_grid
from cem_pipeline.model.medium import sides_of_kind
from cem_pipeline.model.resolution import element_frequencies
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.errors import InputError, StoreError
from cem_pipeline.support.fingerprint import fingerprint
from cem_pipeline.support.location import Location
from cem_pipeline.support.zarr_arrays import METADATA, read_attributes
from cem_pipeline.version import __version__

NEWEST_FORMAT = 3
ALL = "all"  # in place of a number of face modes: every fine face is kept
CHOSEN = "chosen"  # likewise: each face has as many as it needs
REPAIR = "`cem verify` lists the damage, and `cem build` repairs it"


@dataclass(frozen=True, eq=False)
class Manifest:
    """The medium and the settings of a store. Its fields are stored as JSON under their names."""

    grid: Grid
    boundary: dict[str, str]
    mass: str
    medium: str  # the medium's fingerprint
    padding: Padding
    elements: Index
    modes: list[int]  # one for all elements, or one for each in C order
    layers: int
    weight: str
    request: dict[str, Any]  # the settings that the user gave; the rest were chosen
    penalty: str = "unit"
    frequency: float = 0.0  # the highest, if modes or face modes are chosen for it
    face_modes: int | str = ALL  # or their number on each face, or CHOSEN
    solid: Sequence[str] = ()  # the names of a solid's fields

    @property
    def format_version(self) -> int:
        """A basis that has nothing which format 1 lacks is written in that, so that every release opens it."""
        if self.solid:
            return 3
        return 2 if self.frequency or self.has_face_modes else 1

    @property
    def has_face_modes(self) -> bool:
        return self.face_modes != ALL

    @property
    def has_spectral_modes(self) -> bool:
        """Whether each element's spectrum sets its number of modes. If it does, `modes` is only a projection."""
        return self.chose_modes and self.weight == "wave" and self.frequency > 0

    @property
    def element_dims(self) -> list[str]:
        return [f"element_{axis}" for axis in self.grid.dims]

    @cached_property
    def fingerprint(self) -> str:
        modes = self.elements if self.has_spectral_modes else self.coarse.modes
        inputs: list[object] = [self.medium, self.padding, modes, self.layers, self.weight]
        if self.penalty != "unit":  # a store that names no penalty has the unit one, and must keep its fingerprint
            inputs.append(self.penalty)
        if self.format_version > 1:
            inputs += [self.frequency, self.face_modes]
        return fingerprint(*inputs)

    @cached_property
    def coarse(self) -> CoarseGrid:
        """The coarse grid, with projections for the numbers that the build will count."""
        modes = np.resize(np.array(self.modes), self.elements)
        free = sides_of_kind(self.boundary, self.grid.dims, "free")
        cells = padded_shape(self.grid.shape, self.padding)
        coarse = CoarseGrid(cells, modes, self.layers, free)
        if self.solid:
            coarse = NodalGrid(cells, modes, self.layers, free, components=1 if is_shear_horizontal(self.solid) else 2)
        if not self.has_face_modes:
            return coarse
        count = self.face_modes if isinstance(self.face_modes, int) else projected_face_modes(modes)
        return coarse.with_face_modes(count)

    @cached_property
    def frequencies(self) -> Floats:
        """The frequency for which each element chooses its modes."""
        return element_frequencies(self.frequency, self.coarse.edges, self.padding, self.coarse.free, bool(self.solid))

    def face_frequency(self, face: CoarseFace) -> float:
        """The higher frequency of the two elements that share a face."""
        axis, above = face
        below = tuple(i - (normal == axis) for normal, i in enumerate(above))
        return float(max(self.frequencies[below], self.frequencies[above]))

    @property
    def chose_modes(self) -> bool:
        """Whether the program chose the modes. If it did, they need not be exact eigenvectors."""
        return "modes" not in self.request

    def tile_name(self, octave: int | str, tile: int | str) -> str:
        """The name of a tile of the stiffness in the cache."""
        return f"tile_{self.fingerprint[:12]}_{octave}_{tile}"

    def tiles_among(self, names: Iterable[str]) -> set[tuple[int, int]]:
        """The octave and the number of each tile of this store that is among the names."""
        pattern = re.compile(self.tile_name(octave=r"(-?\d+)", tile=r"(\d+)"))
        matches = [pattern.fullmatch(name) for name in names]
        return {(int(match[1]), int(match[2])) for match in matches if match}

    def edges(self) -> dict[str, Floats]:
        """The coordinates of the elements' edges along each axis."""
        grid = self.grid
        edges = {}
        for axis, name in enumerate(grid.dims):
            low_pad, _ = self.padding[axis]
            cells = np.array(self.coarse.edges[axis]) - low_pad
            edges[name] = grid.origin[axis] + cells * grid.spacing[axis]
        return edges

    def attributes(self) -> dict[str, Any]:
        """The attributes of the store's root group."""
        fields = asdict(self)
        if self.format_version == 1:
            del fields["frequency"], fields["face_modes"]
        if not self.solid:
            del fields["solid"]
        settings = json.dumps(fields)
        return {
            "cem_format": "basis",
            "cem_format_version": self.format_version,
            "version": __version__,
            "fingerprint": self.fingerprint,
            "settings": settings,
            "settings_sha256": hashlib.sha256(settings.encode()).hexdigest(),
        }


def read_manifest(location: Location) -> Manifest:
    """Read a store's manifest. Damage raises StoreError, and anything but a store raises InputError."""
    attributes = _basis_attributes(location)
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


def _basis_attributes(location: Location) -> dict[str, Any]:
    """The root attributes, once they are known to be those of a basis in the format that this release reads."""
    if location.is_vacant():
        raise InputError(f"there is no basis at {location}; build it with `cem build`")
    attributes = read_attributes(location)
    if attributes is None and _has_records(location):
        raise _damaged(location)
    if attributes is not None and attributes.get("cem_format") == "result":
        raise InputError(f"{location} is a result, not a basis store")
    if attributes is None or attributes.get("cem_format") != "basis":
        raise InputError(f"{location} is not a basis store, and is left as it is; choose another path")
    version = attributes.get("cem_format_version")
    if version not in range(1, NEWEST_FORMAT + 1):
        raise InputError(
            f"{location} has store format {version}, written by cem-pipeline {attributes.get('version')}; "
            f"cem-pipeline {__version__} reads formats up to {NEWEST_FORMAT}. Upgrade to open this newer store"
        )
    return attributes


def _has_records(location: Location) -> bool:
    return all((location / "records" / kind / METADATA).is_file() for kind in ("elements", "patches"))


def _damaged(location: Location) -> StoreError:
    return StoreError(f"the manifest of {location} (its zarr.json) is damaged; use `cem build --rebuild`")
