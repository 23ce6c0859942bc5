"""Zarr arrays in which damage cannot pass for data: checksummed, and NaN where a chunk is missing."""

import json
import struct
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import google_crc32c
import numpy as np
import zarr
from numcodecs import zstd
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.errors import StoreError
from cem_pipeline.support.location import Location

ZarrArray: TypeAlias = Any
METADATA = "zarr.json"
BYTES = "variable_length_bytes"  # the type of an array whose entries are strings of bytes
_ONLY_RUNS = -50  # a level of Zstandard that removes padding, and wastes no time on digits
_CHECKSUM_BYTES = 4  # a CRC-32C ends each chunk
_ONE_ENTRY = struct.Struct("<II")  # how a chunk of `BYTES` starts: its number of entries, and the first one's length
_SAFE_CODECS = {"bytes", "vlen-bytes", "zstd", "crc32c"}

# What Zarr and its codecs raise for bytes that make no sense. An OSError is not damage, and passes through.
DAMAGE = (ValueError, RuntimeError, TypeError, KeyError, IndexError, AttributeError, FileNotFoundError)


@dataclass(frozen=True)
class ArraySpec:
    """The layout of one array of a group."""

    dims: Sequence[str]
    shape: Index
    chunks: Index | None = None  # one chunk by default
    compressed: bool = False
    attributes: Mapping[str, Any] = field(default_factory=dict)
    dtype: str = "<f8"


def group_metadata(arrays: Mapping[str, ArraySpec], attributes: Mapping[str, Any]) -> dict[str, bytes]:
    """The metadata files of a consolidated group, by path. The caller chooses when each one appears."""
    files: dict[str, Any] = {}
    store = MemoryStore(files)
    group = zarr.create_group(store, attributes=dict(attributes), zarr_format=3)
    with warnings.catch_warnings():  # Zarr warns that two of its extensions are not yet in its specification
        warnings.filterwarnings("ignore", "Consolidated metadata|.*VariableLengthBytes")
        for name, spec in arrays.items():
            _create_array(group, name, spec)
        zarr.consolidate_metadata(store)
    return {path: content.to_bytes() for path, content in files.items()}


def _create_array(group: zarr.Group, name: str, spec: ArraySpec) -> None:
    wanted_chunks = spec.chunks or spec.shape
    chunks = tuple(max(min(chunk, length), 1) for chunk, length in zip(wanted_chunks, spec.shape, strict=True))
    fill_value: bytes | float = b""
    if spec.dtype != BYTES:
        fill_value = np.nan if np.dtype(spec.dtype).kind == "f" else -1
    group.create_array(
        name,
        shape=spec.shape,
        chunks=chunks,
        dtype=spec.dtype,
        fill_value=fill_value,
        compressors=[ZstdCodec(level=1), Crc32cCodec()] if spec.compressed else [Crc32cCodec()],
        dimension_names=tuple(spec.dims),
        attributes=dict(spec.attributes),
    )


def read_json(file: Location) -> dict[str, Any]:
    """Read a JSON object. A missing or garbled file gives an empty one."""
    try:
        document = json.loads(file.read() or b"")
    except ValueError:
        return {}
    return document if isinstance(document, dict) else {}


def read_attributes(group: Location) -> dict[str, Any] | None:
    """A group's attributes; None if its metadata is missing or garbled."""
    attributes = read_json(group / METADATA).get("attributes")
    return attributes if isinstance(attributes, dict) else None


def consolidated_metadata(group: Location) -> dict[str, Any]:
    """The copy that a group keeps of each array's metadata. It is empty if it is missing or garbled."""
    try:
        copies = read_json(group / METADATA)["consolidated_metadata"]["metadata"]
        return {name: dict(copy) for name, copy in copies.items()}
    except DAMAGE:
        return {}


def open_array(location: Location, writable: bool = False) -> ZarrArray | None:
    """The array, or None if its metadata is missing or garbled."""
    try:
        document = json.loads((location / METADATA).read() or b"")
        # Metadata can name any installed codec, and one of those unpickles its input.
        codecs = {codec["name"] for codec in document["codecs"]}
        if not codecs <= _SAFE_CODECS:
            return None
        array = zarr.open_array(location.zarr(writable), mode="r+" if writable else "r", zarr_format=3)
    except DAMAGE:
        return None
    return None if 0 in array.chunks else array.with_config({"write_empty_chunks": True})


class GroupArrays:
    """The arrays of a group, each opened once."""

    def __init__(self, location: Location) -> None:
        self._location = location
        self._opened: dict[tuple[str, bool], ZarrArray] = {}

    def for_reading(self, name: str) -> ZarrArray | None:
        """The array, or None if its metadata is missing or garbled."""
        return self._open(name, writable=False)

    def for_writing(self, name: str) -> ZarrArray:
        array = self._open(name, writable=True)
        if array is None:
            raise StoreError(f"the array {name} vanished from {self._location} while it was being built")
        return array

    def forget(self) -> None:
        """Open each array afresh, because its metadata has been rewritten."""
        self._opened.clear()

    def _open(self, name: str, writable: bool) -> ZarrArray | None:
        if self._opened.get((name, writable)) is None:
            self._opened[name, writable] = open_array(self._location / name, writable)
        return self._opened[name, writable]


def read_chunk(file: Location, length: int) -> Floats | None:
    """One chunk of a compressed array of doubles, or None. Zarr itself takes a millisecond or two for each."""
    compressed = _read_checked(file)
    if compressed is None:
        return None
    try:
        return np.frombuffer(zstd.decompress(compressed), "<f8").reshape(length)
    except DAMAGE:
        return None


def write_chunk(file: Location, values: Floats) -> None:
    """Write one chunk of a compressed array of doubles, in a form that Zarr reads too."""
    compressed = zstd.compress(values.astype("<f8", copy=False), _ONLY_RUNS)
    file.write(compressed + _checksum(compressed))


def read_bytes_chunk(file: Location) -> bytes | None:
    """The one entry in a chunk of an array of `BYTES`, or None."""
    content = _read_checked(file)
    return None if content is None else content[_ONE_ENTRY.size :]


def write_bytes_chunk(file: Location, entry: bytes) -> None:
    """Write a chunk with one entry of an array of `BYTES`, in a form that Zarr reads too."""
    content = _ONE_ENTRY.pack(1, len(entry)) + entry
    file.write(content + _checksum(content))


def _read_checked(file: Location) -> bytes | None:
    """A chunk without its checksum, if that holds."""
    content = file.read() or b""
    body = content[:-_CHECKSUM_BYTES]
    return body if _checksum(body) == content[-_CHECKSUM_BYTES:] else None


def _checksum(content: bytes) -> bytes:
    return int(google_crc32c.value(content)).to_bytes(_CHECKSUM_BYTES, "little")


def read(array: ZarrArray | None, selection: Any = Ellipsis) -> Floats | None:
    """The values, or None if they fail their checksum."""
    if array is None:
        return None
    try:
        return np.asarray(array[selection])
    except DAMAGE:
        return None
