"""What the records of every store format have in common.

A record is one chunk, which is written in one step, so it is either whole or absent. Its seal ties it to its store and
its place. The version of a face or an element is a digest of its numbers, and a patch's version is a digest of the
versions of the elements it was computed from. Eigenvectors are not unique, so this is what tells that a patch no
longer belongs with a rebuilt element.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.basis.element import Element
from cem_pipeline.store.manifest import Manifest
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.location import Location
from cem_pipeline.support.zarr_arrays import ArraySpec

T = TypeVar("T")
Packed: TypeAlias = NDArray[Any]  # a record's content as it is stored, which only its format can read

FACES = "records/faces"
ELEMENTS = "records/elements"
PATCHES = "records/patches"


@dataclass(frozen=True)
class Versioned(Generic[T]):
    """The content of a record, with its version."""

    version: int
    value: T

    @property
    def nbytes(self: "Versioned[Packed]") -> int:
        return self.value.nbytes


class Summary(NamedTuple):
    """What a build needs to know of an element."""

    eigenvalues: list[float]  # one more than its modes
    face_sizes: Index  # the unknowns on each of its sides
    face_versions: Index  # of the records of its face modes; empty where all fine faces are kept


class Records(ABC):
    """The records of one store, in its format."""

    def __init__(self, location: Location, manifest: Manifest) -> None:
        self._location = location
        self._manifest = manifest

    @abstractmethod
    def specs(self) -> dict[str, ArraySpec]:
        """The Zarr arrays that hold them."""

    @abstractmethod
    def read(self, kind: str, index: Index) -> Versioned[Packed] | None:
        """A record, or None if it is missing or damaged."""

    @abstractmethod
    def write(self, kind: str, index: Index, record: Versioned[Packed]) -> None: ...

    @abstractmethod
    def pack_element(self, element: Element, face_versions: Index) -> Packed: ...

    @abstractmethod
    def unpack_element(self, index: Index, packed: Packed) -> Element: ...

    @abstractmethod
    def summary(self, index: Index, packed: Packed) -> Summary: ...

    @abstractmethod
    def pack_patch(self, velocities: Floats) -> Packed: ...

    @abstractmethod
    def unpack_patch(self, index: Index, packed: Packed) -> Floats:
        """The unknowns of an element's basis functions on the coarse faces of its patch, as (unknown, mode)."""

    @abstractmethod
    def read_coarse(self) -> CoarseGrid | None:
        """The coarse grid with its true numbers of modes, or None if those are not known yet."""

    @abstractmethod
    def write_coarse(self, coarse: CoarseGrid) -> None: ...

    def _chunk(self, kind: str, index: Index) -> Location:
        return self._location / "/".join([kind, "c", *map(str, index)])

    def _seal(self, kind: str, index: Index) -> int:
        position = " ".join(map(str, index))
        return digest(f"{self._manifest.fingerprint} {kind} {position}".encode())


def digest(content: bytes) -> int:
    """A digest of 48 bits, which a double holds exactly."""
    return int.from_bytes(hashlib.sha256(content).digest()[:6], "big")


def with_own_version(packed: Packed) -> Versioned[Packed]:
    """The record of a face or an element."""
    little_endian = packed.astype(packed.dtype.newbyteorder("<"), copy=False)
    return Versioned(digest(little_endian.tobytes()), packed)


def combined_version(versions: Iterable[int]) -> int:
    return digest(np.fromiter(versions, "<i8").tobytes())


def revision(store_fingerprint: str, element_versions: Iterable[int]) -> int:
    """A digest of everything that a basis's functions depend on."""
    return combined_version([digest(store_fingerprint.encode()), *element_versions])


def lower_triangle(gram: Floats) -> Floats:
    return np.asarray(gram[np.tri(len(gram), dtype=bool)])


def symmetric(triangle: Floats, size: int) -> Floats:
    """The inverse of `lower_triangle`."""
    is_lower = np.tri(size, dtype=bool)
    gram = np.empty((size, size))
    gram[is_lower] = triangle
    gram.T[is_lower] = triangle
    return gram
