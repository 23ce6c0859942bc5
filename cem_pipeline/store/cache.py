"""Arrays derived from a basis, kept beside it. Losing them costs only time.

Two processes may compute one entry at once, and their eigenvectors may differ. So each writes a folder of its
own and marks it last, and a reader takes all the arrays from a single marked folder.

The mark is the group's metadata. Its attributes carry a checksum, and it has a copy of each array's metadata.
So damage to the metadata shows, as damage to a chunk does.
"""

import json
import math
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from cem_pipeline.store.compact_records import pack_arrays, unpack_arrays
from cem_pipeline.store.records import Packed
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.location import Location, leftover_name
from cem_pipeline.support.progress import log
from cem_pipeline.support.zarr_arrays import (
    BYTES,
    METADATA,
    ArraySpec,
    consolidated_metadata,
    group_metadata,
    open_array,
    read,
    read_attributes,
    read_bytes_chunk,
    read_json,
    write_bytes_chunk,
)

_RECORDS = "records"
_CHECKSUM = "checksum"
_CHUNK_ENTRIES = 2**22  # 32 MiB of doubles: few files, and little memory for each


class Cache:
    """The cache of one store, in which each entry is a named set of arrays.

    An entry holds only for the `revision` of the contents that it was made from. An entry made from a part of the
    store has None instead, and lists the versions of its records among its arrays. An entry that cannot be saved is
    kept in memory.
    """

    def __init__(self, store: Location) -> None:
        self._folder = store / "cache"
        self._unsaved: dict[tuple[str, int | None], dict[str, Floats]] = {}
        self._seen: dict[str, str] = {}  # a folder for each name

    def names(self) -> set[str]:
        """The names of all entries, whole or not."""
        saved = {folder.rpartition("-")[0] for folder in self._folder.entries()}
        unsaved = {name for name, _ in self._unsaved}
        return saved | unsaved

    def finished_names(self) -> set[str]:
        return {marks.get("name", "") for _, marks in _marked(self._folder)}

    def is_writable(self) -> bool:
        probe = self._folder / leftover_name()
        try:
            probe.write(b"")
            probe.remove()
        except OSError:
            return False
        return True

    def load(self, name: str, revision: int | None, keys: Iterable[str] | None = None) -> dict[str, Floats] | None:
        """An entry's arrays, or those that `keys` names. A damaged entry is removed, and counts as missing."""
        for entry in self._entries(name, revision):
            arrays = _read_entry(entry, keys)
            if arrays is not None:
                return arrays
            with suppress(OSError):
                entry.remove()
        return self._unsaved.get((name, revision))

    def discard(self, name: str, revision: int | None) -> None:
        self._unsaved.pop((name, revision), None)
        for entry in self._entries(name, revision):
            with suppress(OSError):
                entry.remove()

    def discard_all(self, prefix: str) -> None:
        """Remove the entries whose names start with `prefix`, whole or not."""
        for folder in self._folder.entries(prefix):
            with suppress(OSError):
                (self._folder / folder).remove()

    def save(self, name: str, revision: int | None, arrays: dict[str, Floats], compressed: bool = False) -> None:
        """Add an entry, unless it is there already."""

        def fill(entry: Location) -> None:
            for key, values in arrays.items():
                array = open_array(entry / key, writable=True)
                if array is None:
                    raise FileNotFoundError("the store was cleared")
                array[...] = values

        specs = {key: _spec(key, values, compressed) for key, values in arrays.items()}
        if not self._add(name, {"revision": revision}, specs, fill):
            self._unsaved[name, revision] = arrays

    def save_records(self, name: str, records: Mapping[str, Sequence[Packed]]) -> None:
        """Add an entry whose records are lists of vectors and matrices. Each is one chunk, and is read by itself."""
        packed = {key: pack_arrays(arrays) for key, arrays in records.items()}

        def fill(entry: Location) -> None:
            for number, record in enumerate(packed.values()):
                write_bytes_chunk(_record_chunk(entry, number), record.tobytes())

        spec = ArraySpec(["record"], (len(records),), (1,), dtype=BYTES)
        if not self._add(name, {"revision": None, "keys": list(records)}, {_RECORDS: spec}, fill):
            self._unsaved[name, None] = packed

    def load_record(self, name: str, key: str) -> list[Packed] | None:
        """A record as read-only arrays. A damaged entry is removed, and counts as missing."""
        for entry in self._folders_of(name):
            if not _is_finished(entry):  # it is gone, or is still being written
                continue
            keys = _read_marks(entry).get("keys", [])
            content = read_bytes_chunk(_record_chunk(entry, keys.index(key))) if key in keys else None
            if content is not None:
                return unpack_arrays(np.frombuffer(content, np.uint8))
            with suppress(OSError):
                entry.remove()
        unsaved = self._unsaved.get((name, None))
        return None if unsaved is None else unpack_arrays(unsaved[key])

    def adopt_tile(self, name: str, donor: "Cache", donor_name: str, versions: list[int]) -> None:
        """Copy a tile from another cache, if it was made from elements of these versions.

        The copy is not checked. Damage shows when it is loaded, as in any other entry.
        """
        entries = donor._entries(donor_name, None)
        if not entries:
            return
        entry = entries[0]
        made_from = _read_entry(entry, ["versions"])
        if made_from is None or made_from["versions"][0].tolist() != versions:
            return
        if self._entries(name, None):
            return
        mark = json.loads((entry / METADATA).read() or b"")
        mark["attributes"] = _with_checksum(mark["attributes"] | {"name": name})
        copy = self._new_entry(name)
        self._write_group()
        for path in entry.file_sizes().keys() - {METADATA}:
            (copy / path).write((entry / path).read() or b"")
        (copy / METADATA).write(json.dumps(mark).encode())

    def _add(
        self, name: str, marks: dict[str, Any], specs: dict[str, ArraySpec], fill: Callable[[Location], None]
    ) -> bool:
        """Whether the cache now has the entry. `fill` writes its chunks."""
        if self._entries(name, marks["revision"]):
            return True
        entry = self._new_entry(name)
        files = group_metadata(specs, _with_checksum({"name": name, **marks, "arrays": list(specs)}))
        mark = files.pop(METADATA)
        try:
            self._write_group()
            for path, content in files.items():
                (entry / path).write(content)
            fill(entry)
            (entry / METADATA).write(mark)
            for twin in self._entries(name, marks["revision"])[1:]:
                twin.remove()
        except OSError as error:
            if not self._unsaved:
                log.info("Cannot cache in %s (%s); going on without", self._folder, error.strerror or error)
            with suppress(OSError):
                entry.remove()
            return False
        return True

    def _folders_of(self, name: str) -> Iterator[Location]:
        """First the one that was last seen, since listing a large cache takes longer than reading a record."""
        seen = self._seen.get(name)
        if seen:
            yield self._folder / seen
        folders = self._folder.entries()
        self._seen = {folder.rpartition("-")[0]: folder for folder in folders}
        yield from (self._folder / folder for folder in folders if folder.startswith(f"{name}-"))

    def _new_entry(self, name: str) -> Location:
        return self._folder / f"{name}-{uuid.uuid4().hex}"

    def _write_group(self) -> None:
        """Make the cache's folder a Zarr group."""
        (self._folder / METADATA).write(group_metadata({}, {})[METADATA])

    def _entries(self, name: str, revision: int | None) -> list[Location]:
        """The finished entries of this name and revision. Those with a damaged mark are removed."""
        entries = []
        for entry, marks in _marked(self._folder, f"{name}-"):
            if not marks:
                with suppress(OSError):
                    entry.remove()
            elif (marks["name"], marks.get("revision")) == (name, revision):
                entries.append(entry)
        return entries


def damaged_entries(store: Location) -> list[Location]:
    return [entry for entry, _ in _marked(store / "cache") if _read_entry(entry) is None]


def outdated_entries(store: Location, revision: int, records_changed: bool) -> list[Location]:
    """The entries of other revisions. Those without a revision are outdated once any record has changed."""
    current = [revision] if records_changed else [revision, None]
    return [entry for entry, marks in _marked(store / "cache") if marks.get("revision") not in current]


def _marked(folder: Location, prefix: str = "") -> list[tuple[Location, dict[str, Any]]]:
    """The finished entries whose names start with `prefix`, each with its attributes, which are empty if damaged."""
    entries = [folder / name for name in folder.entries(prefix) if name != METADATA]
    return [(entry, _read_marks(entry)) for entry in entries if _is_finished(entry)]


def _is_finished(entry: Location) -> bool:
    return (entry / METADATA).is_file()


def _read_marks(entry: Location) -> dict[str, Any]:
    """An entry's attributes, or none if they are damaged. Earlier releases wrote no checksum."""
    marks = read_attributes(entry) or {}
    name = entry.url.rpartition("/")[2].rpartition("-")[0]
    is_intact = marks.get("name") == name and (_CHECKSUM not in marks or marks == _with_checksum(marks))
    return marks if is_intact else {}


def _with_checksum(marks: dict[str, Any]) -> dict[str, Any]:
    others = {key: value for key, value in marks.items() if key != _CHECKSUM}
    return others | {_CHECKSUM: zlib.crc32(json.dumps(others, sort_keys=True).encode())}


def _read_entry(entry: Location, keys: Iterable[str] | None = None) -> dict[str, Floats] | None:
    """An entry's arrays, or those that `keys` names. It is None if any of them is damaged."""
    copies = consolidated_metadata(entry)
    arrays = {}
    for key in keys or _read_marks(entry).get("arrays", []):
        is_described = key in copies and read_json(entry / key / METADATA) == copies[key]
        values = read(open_array(entry / key)) if is_described else None
        if values is None or _has_lost_chunk(values):
            return None
        arrays[key] = values
    return arrays or None


def _has_lost_chunk(values: Floats) -> bool:
    """A missing chunk reads as the fill value, which is NaN, no bytes or, for integers, -1."""
    if values.dtype.kind == "O":
        return not all(values)
    is_fill = np.isnan(values) if values.dtype.kind == "f" else values == -1
    return bool(is_fill.any())


def _record_chunk(entry: Location, number: int) -> Location:
    return entry / _RECORDS / "c" / str(number)


def _spec(key: str, values: Floats, compressed: bool) -> ArraySpec:
    row_shape = values.shape[1:]
    rows_per_chunk = max(1, _CHUNK_ENTRIES // math.prod(row_shape))
    dims = [f"{key}_{axis}" for axis in range(values.ndim)]
    return ArraySpec(dims, values.shape, (rows_per_chunk, *row_shape), compressed, dtype=values.dtype.str)
