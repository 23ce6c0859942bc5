"""Fortran's unformatted sequential files, in which each record has its length before and after it."""

import itertools
import struct
from pathlib import Path
from typing import BinaryIO

from cem_pipeline.support.errors import InputError

Records = dict[int, int]  # the length of each record, by the offset of its data

_MARKER_FORMATS = ("<q", ">q", "<i", ">i")  # compilers write a length in eight bytes or four, in either byte order
_MOST_LISTED = 5  # in a message


def find_records(path: Path) -> Records:
    """Return the records of a file, or none unless the whole file is made of records."""
    size = path.stat().st_size
    with path.open("rb") as file:
        for marker in map(struct.Struct, _MARKER_FORMATS):
            records = {}
            place = 0
            while length := _length_at(file, size, place, marker):
                start = place + marker.size
                if _length_at(file, size, start + length, marker) != length:
                    break
                records[start] = length
                place = start + length + marker.size
            if place == size:
                return records
    return {}


def _length_at(file: BinaryIO, size: int, place: int, marker: struct.Struct) -> int:
    if place + marker.size > size:
        return 0
    file.seek(place)
    (length,) = marker.unpack(file.read(marker.size))
    return abs(int(length))  # the parts of a long record have negative lengths


def read_records(path: Path, records: Records, offset: int | None, needed: int, requirement: str) -> bytes:
    """Read the run of whole records that holds the `needed` bytes. `offset` picks one of several runs."""
    runs = _runs_of_length(records, needed)
    if not runs:
        lengths = ", ".join(map(str, list(records.values())[:_MOST_LISTED]))
        if len(records) > _MOST_LISTED:
            lengths += ", ..."
        raise InputError(f"{path} holds Fortran records of {lengths} bytes, but {requirement}; correct shape or dtype")
    if offset not in runs and (offset or len(runs) > 1):
        choices = " or ".join(map(str, list(runs)[:_MOST_LISTED]))
        raise InputError(f"{path} holds Fortran records; set offset to where the field's data starts: {choices}")
    starts = list(records)[runs[offset or min(runs)]]
    content = memoryview(path.read_bytes())
    return b"".join(content[start : start + records[start]] for start in starts)


def _runs_of_length(records: Records, length: int) -> dict[int, slice]:
    """Return each run of consecutive records with `length` bytes in all, by the offset of its data."""
    starts = list(records)
    bytes_before = itertools.accumulate(records.values(), initial=0)
    index_after = {total: index for index, total in enumerate(bytes_before)}
    runs = {}
    for total, first in index_after.items():
        if total + length in index_after:
            runs[starts[first]] = slice(first, index_after[total + length])
    return runs
