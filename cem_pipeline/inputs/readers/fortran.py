"""Fortran's unformatted sequential files, in which each record has its length before and after it."""

import itertools
import struct
from pathlib import Path

from cem_pipeline.support.errors import InputError

Records = dict[int, int]  # the length of each, by the offset of its data


def find_records(path: Path) -> Records:
    """Empty, unless the whole file is made of records."""
    size = path.stat().st_size
    with path.open("rb") as file:

        def length_at(place: int, marker: struct.Struct) -> int:
            if place + marker.size > size:
                return 0
            file.seek(place)
            return abs(int(marker.unpack(file.read(marker.size))[0]))  # the parts of a long record have a minus

        for marker in map(struct.Struct, ("<q", ">q", "<i", ">i")):
            records, place = {}, 0
            while (length := length_at(place, marker)) and length_at(place + marker.size + length, marker) == length:
                records[place + marker.size] = length
                place += length + 2 * marker.size
            if place == size:
                return records
    return {}


def read_records(path: Path, records: Records, offset: int | None, needed: int, need: str) -> bytes:
    """The run of whole records that holds the `needed` bytes. `offset` picks one of several."""
    starts = list(records)
    totals = {total: i for i, total in enumerate(itertools.accumulate(records.values(), initial=0))}
    runs = {starts[i]: slice(i, totals[total + needed]) for total, i in totals.items() if total + needed in totals}
    if not runs:
        lengths = ", ".join(str(length) for length in list(records.values())[:5]) + ", ..." * (len(records) > 5)
        raise InputError(f"{path} holds Fortran records of {lengths} bytes, but {need}; correct shape or dtype")
    if offset not in runs and (offset or len(runs) > 1):
        choices = " or ".join(map(str, list(runs)[:5]))
        raise InputError(f"{path} holds Fortran records; set offset to where the field's data starts: {choices}")
    content = memoryview(path.read_bytes())
    return b"".join(content[start : start + records[start]] for start in starts[runs[offset or min(runs)]])
