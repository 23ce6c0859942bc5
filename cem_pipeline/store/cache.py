"""Arrays derived from a basis, kept beside it. Losing them costs only time.

Two processes may compute one entry at once, and their eigenvectors may differ. So each writes a folder of its
own and marks it last, and a reader takes all the arrays from a single marked folder.
"""

import uuid
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.limits import format_bytes
from cem_pipeline.support.location import Location
from cem_pipeline.support.progress import log
from cem_pipeline.support.zarr_arrays import METADATA, ArraySpec, group_metadata, open_array, read, read_attributes

_CHUNK_ENTRIES = 2**22


class Cache:
    """`revision` is that of the store's contents. Entries made from another one are ignored."""

    def __init__(self, store: Location, revision: int) -> None:
        self._folder = store / "cache"
        self._revision = revision

    def holds(self, name: str) -> bool:
        return bool(self._entries(name))

    def load(self, name: str) -> dict[str, Floats] | None:
        for entry in self._entries(name):
            if arrays := _read_entry(entry):
                return arrays
            with suppress(OSError):
                entry.remove()
        return None

    def save(self, name: str, arrays: Mapping[str, Floats]) -> None:
        if self.holds(name):
            return
        entry = self._folder / f"{name}-{uuid.uuid4().hex}"
        specs = {key: _spec(key, values) for key, values in arrays.items()}
        files = group_metadata(specs, {"name": name, "revision": self._revision, "arrays": list(arrays)})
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
            for twin in self._entries(name)[1:]:
                twin.remove()
        except OSError as error:
            size = format_bytes(sum(values.nbytes for values in arrays.values()))
            log.info("Cannot cache %s in %s (%s); going on without", size, self._folder, error.strerror or error)
            with suppress(OSError):
                entry.remove()

    def _entries(self, name: str) -> list[Location]:
        return [
            entry
            for entry, marks in _marked(self._folder)
            if (marks.get("name"), marks.get("revision")) == (name, self._revision)
        ]


def damaged_entries(store: Location) -> list[Location]:
    return [entry for entry, _ in _marked(store / "cache") if _read_entry(entry) is None]


def outdated_entries(store: Location, revision: int) -> list[Location]:
    return [entry for entry, marks in _marked(store / "cache") if marks.get("revision") != revision]


def _marked(folder: Location) -> list[tuple[Location, dict[str, object]]]:
    entries = [folder / name for name in folder.entries() if name != METADATA]
    return [(entry, marks) for entry in entries if (marks := read_attributes(entry))]


def _read_entry(entry: Location) -> dict[str, Floats] | None:
    arrays = {}
    for key in (read_attributes(entry) or {}).get("arrays", []):
        values = read(open_array(entry / key))
        if values is None or np.isnan(values).any():
            return None
        arrays[key] = values
    return arrays or None


def _spec(key: str, values: Floats) -> ArraySpec:
    rows = max(1, _CHUNK_ENTRIES * len(values) // values.size)
    return ArraySpec([f"{key}_{axis}" for axis in range(values.ndim)], values.shape, (rows, *values.shape[1:]))
