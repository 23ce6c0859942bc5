"""Arrays derived from a basis, kept beside it. Losing them costs only time.

Two processes may compute one entry at once, and their eigenvectors may differ. So each writes a folder of its
own and marks it last, and a reader takes all the arrays from a single marked folder.
"""

import json
import math
import uuid
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.location import Location, leftover_name
from cem_pipeline.support.progress import log
from cem_pipeline.support.zarr_arrays import METADATA, ArraySpec, group_metadata, open_array, read, read_attributes

_CHUNK_ENTRIES = 2**22


class Cache:
    """An entry holds only for the `revision` of the contents that it was made from.

    One made from a part of the store has None instead, and lists the versions of its records among its arrays.
    An entry that cannot be saved is kept in memory.
    """

    def __init__(self, store: Location) -> None:
        self._folder = store / "cache"
        self._unsaved: dict[tuple[str, int | None], dict[str, Floats]] = {}

    def names(self) -> set[str]:
        """Those of all entries, whole or not."""
        return {name.rpartition("-")[0] for name in self._folder.entries()} | {name for name, _ in self._unsaved}

    def is_writable(self) -> bool:
        probe = self._folder / leftover_name()
        try:
            probe.write(b"")
            probe.remove()
        except OSError:
            return False
        return True

    def load(self, name: str, revision: int | None, keys: Iterable[str] | None = None) -> dict[str, Floats] | None:
        for entry in self._entries(name, revision):
            if arrays := _read_entry(entry, keys):
                return arrays
            with suppress(OSError):
                entry.remove()
        return self._unsaved.get((name, revision))

    def discard(self, name: str, revision: int | None) -> None:
        self._unsaved.pop((name, revision), None)
        for entry in self._entries(name, revision):
            with suppress(OSError):
                entry.remove()

    def save(self, name: str, revision: int | None, arrays: dict[str, Floats]) -> None:
        if self._entries(name, revision):
            return
        entry = self._folder / f"{name}-{uuid.uuid4().hex}"
        specs = {key: _spec(key, values) for key, values in arrays.items()}
        files = group_metadata(specs, {"name": name, "revision": revision, "arrays": list(arrays)})
        mark = files.pop(METADATA)
        try:
            (self._folder / METADATA).write(group_metadata({}, {})[METADATA])
            for path, content in files.items():
                (entry / path).write(content)
            for key, values in arrays.items():
                if (array := open_array(entry / key, writable=True)) is None:
                    raise FileNotFoundError("the store was cleared")
                array[...] = values
            (entry / METADATA).write(mark)
            for twin in self._entries(name, revision)[1:]:
                twin.remove()
        except OSError as error:
            if not self._unsaved:
                log.info("Cannot cache in %s (%s); going on without", self._folder, error.strerror or error)
            self._unsaved[name, revision] = arrays
            with suppress(OSError):
                entry.remove()

    def adopt_tile(self, name: str, donor: "Cache", there: str, versions: list[int]) -> None:
        """Copy a tile if it was made from these elements. Damage in it shows when it is loaded, as in any other."""
        entry = next(iter(donor._entries(there, None)), None)
        made_from = entry and _read_entry(entry, ["versions"])
        if not entry or not made_from or made_from["versions"][0].tolist() != versions or self._entries(name, None):
            return
        copy, mark = self._folder / f"{name}-{uuid.uuid4().hex}", json.loads((entry / METADATA).read() or b"")
        (self._folder / METADATA).write(group_metadata({}, {})[METADATA])
        for path in entry.file_sizes().keys() - {METADATA}:
            (copy / path).write((entry / path).read() or b"")
        mark["attributes"]["name"] = name
        (copy / METADATA).write(json.dumps(mark).encode())

    def _entries(self, name: str, revision: int | None) -> list[Location]:
        return [
            entry
            for entry, marks in _marked(self._folder, f"{name}-")
            if (marks.get("name"), marks.get("revision")) == (name, revision)
        ]


def damaged_entries(store: Location) -> list[Location]:
    return [entry for entry, _ in _marked(store / "cache") if _read_entry(entry) is None]


def outdated_entries(store: Location, revision: int, records_changed: bool) -> list[Location]:
    current = [revision] if records_changed else [revision, None]
    return [entry for entry, marks in _marked(store / "cache") if marks.get("revision") not in current]


def _marked(folder: Location, prefix: str = "") -> list[tuple[Location, dict[str, object]]]:
    entries = [folder / name for name in folder.entries() if name != METADATA and name.startswith(prefix)]
    return [(entry, marks) for entry in entries if (marks := read_attributes(entry))]


def _read_entry(entry: Location, keys: Iterable[str] | None = None) -> dict[str, Floats] | None:
    arrays = {}
    for key in keys or (read_attributes(entry) or {}).get("arrays", []):
        values = read(open_array(entry / key))
        if values is None or (np.isnan(values) if values.dtype.kind == "f" else values == -1).any():  # a lost chunk
            return None
        arrays[key] = values
    return arrays or None


def _spec(key: str, values: Floats) -> ArraySpec:
    chunks = (max(1, _CHUNK_ENTRIES // math.prod(values.shape[1:])), *values.shape[1:])
    return ArraySpec([f"{key}_{axis}" for axis in range(values.ndim)], values.shape, chunks, dtype=values.dtype.str)
