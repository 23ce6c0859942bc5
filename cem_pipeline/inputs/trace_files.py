"""The layout of SEG-Y and Seismic Unix (SU) files: where their headers and samples lie."""

import struct
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.binary import is_byte_swapped
from cem_pipeline.inputs.text import require_file
from cem_pipeline.support.arrays import Ints
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.extras import require_extra
from cem_pipeline.support.limits import require_memory

Headers: TypeAlias = NDArray[np.void]  # one for each trace, with the fields of `_TRACE_FIELDS`

_SUFFIXES = {".sgy": "segy", ".segy": "segy", ".seg": "segy", ".su": "su"}
_ORDERS = {"big": ">", "little": "<"}
_TEXT_BYTES = 3200
_FILE_HEADER_BYTES = 3600
_TRACE_HEADER_BYTES = 240
_REVISION = slice(3500, 3502)
_SAMPLE_FORMATS = (1, 2, 3, 5, 6, 8, 9, 10, 11, 12, 16)
_UNREAD_FORMATS = {4: "fixed-point numbers with gain", 7: "3-byte integers", 15: "3-byte unsigned integers"}
_MAPPED_BYTES = 2**26  # at a time, since `ulimit -v` counts them
_INDEX_BYTES = 600  # of a trace's header, and of the copies that sorting it into gathers makes

# Each field has its first byte, counted from 1 as the standard does, and its type.
_FILE_FIELDS = {
    "interval": (3217, "H"),  # in µs
    "format": (3225, "h"),
    "sorting": (3229, "h"),
    "gain_recovered": (3251, "h"),
    "amplitude_recovery": (3253, "h"),
    "measurement_system": (3255, "h"),
    "polarity": (3257, "h"),
    "is_of_fixed_length": (3503, "h"),
}
_FILE_FIELDS_OF_REVISION_2 = {
    "exact_interval": (3273, "d"),  # in µs
    "further_trace_headers": (3507, "i"),
    "first_byte": (3521, "Q"),
    "trailers": (3529, "i"),
}
_TRACE_FIELDS = {
    "record": (9, "i"),
    "kind": (29, "h"),
    "vertical_sum": (31, "h"),
    "horizontal_sum": (33, "h"),
    "offset": (37, "i"),
    "receiver_elevation": (41, "i"),
    "surface_elevation": (45, "i"),  # at the source
    "source_depth": (49, "i"),
    "receiver_datum": (53, "i"),
    "source_datum": (57, "i"),
    "elevation_scalar": (69, "h"),
    "coordinate_scalar": (71, "h"),
    "source_x": (73, "i"),
    "source_y": (77, "i"),
    "receiver_x": (81, "i"),
    "receiver_y": (85, "i"),
    "coordinate_unit": (89, "h"),
    "static": (103, "h"),
    "delay": (109, "h"),  # in ms
    "mute_start": (111, "h"),
    "mute_end": (113, "h"),
    "samples": (115, "H"),
    "interval": (117, "H"),  # in µs
    "gain": (121, "h"),  # in dB
    "weighting": (169, "h"),
    # SU alone has these two, in seconds.
    "d1": (181, "f"),
    "f1": (185, "f"),
    # Revision 1 assigned the rest. Older files and SU hold anything there.
    "midpoint_x": (181, "i"),
    "inline": (189, "i"),
    "crossline": (193, "i"),
    "unit": (203, "h"),
    "transduction": (205, "i"),
    "transduction_exponent": (209, "h"),
    "transduced_unit": (211, "h"),
    "time_scalar": (215, "h"),
}


@dataclass(frozen=True)
class TraceFile:
    """A file of traces of one length. It holds no open handle, so it can be sent to a worker."""

    path: Path
    byte_order: str
    first_byte: int  # of the first trace's header, counted from 0
    count: int
    samples: int  # in each trace
    sample_bytes: int
    revision: int
    file_header: Mapping[str, float]  # all zero in SU, which has none

    @property
    def is_segy(self) -> bool:
        return self.first_byte > 0

    def headers(self) -> Headers:
        require_memory(f"reading the {self.count:,} trace headers of {self.path}", _INDEX_BYTES * self.count)
        packed = np.dtype([(name, code) for name, (_, code) in _TRACE_FIELDS.items()])
        return np.concatenate([np.array(slab, packed) for slab in self._mapped_headers()])

    def read(self, numbers: Ints) -> NDArray[Any]:
        """Return the samples of some traces as they are stored, as (trace, sample)."""
        if self.is_segy:
            with _open_segy(self.path, self.byte_order) as file:
                return np.array([file.trace.raw[int(number)] for number in numbers])
        traces = np.empty((len(numbers), self.samples), f"{_ORDERS[self.byte_order]}f4")
        with self.path.open("rb") as file:
            for number, trace in zip(numbers.tolist(), traces, strict=True):
                file.seek(number * self._trace_bytes + _TRACE_HEADER_BYTES)
                if file.readinto(trace.data) < trace.nbytes:
                    raise InputError(f"{self.path} was cut short while it was being read")
        return traces

    def stated_lengths(self) -> set[int]:
        """Return the numbers of samples that the trace headers state."""
        return {length for slab in self._mapped_headers() for length in np.unique(slab["samples"]).tolist()}

    @property
    def _trace_bytes(self) -> int:
        return _TRACE_HEADER_BYTES + self.samples * self.sample_bytes

    def _mapped_headers(self) -> Iterator[Headers]:
        layout = np.dtype(
            {
                "names": list(_TRACE_FIELDS),
                "formats": [_ORDERS[self.byte_order] + code for _, code in _TRACE_FIELDS.values()],
                "offsets": [byte - 1 for byte, _ in _TRACE_FIELDS.values()],
                "itemsize": self._trace_bytes,
            }
        )
        at_once = max(1, _MAPPED_BYTES // self._trace_bytes)
        for first in range(0, self.count, at_once):
            offset = self.first_byte + first * self._trace_bytes
            yield np.memmap(self.path, layout, "r", offset, min(at_once, self.count - first))


def trace_format(name: str) -> str | None:
    """Return "segy" or "su" if the name says so. Some solvers number their files after it, as in p.su.shot1."""
    suffixes = [suffix.lower() for suffix in Path(name).suffixes]
    if suffixes and suffixes[-1].startswith(".shot"):
        suffixes.pop()
    return _SUFFIXES.get(suffixes[-1]) if suffixes else None


def open_traces(path: Path) -> TraceFile:
    """Open a file as SU if its name says so, and otherwise as SEG-Y."""
    require_file(path)
    try:
        return su_file(path, None) if trace_format(path.name) == "su" else segy_file(path, None)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error}") from error


def segy_file(path: Path, byte_order: str | None) -> TraceFile:
    with path.open("rb") as file:
        start = file.read(_FILE_HEADER_BYTES).ljust(_FILE_HEADER_BYTES, b"\0")
    found_order = _segy_byte_order(path, start)
    byte_order = byte_order or found_order
    major, minor = start[_REVISION]
    revision = major or minor  # some writers store one 16-bit number, in either byte order
    if revision > 2:
        revision = 0  # which left these bytes unassigned
    header = dict.fromkeys(_FILE_FIELDS_OF_REVISION_2, 0.0) | _unpacked(start, _FILE_FIELDS, byte_order)
    if revision == 2:
        header |= _unpacked(start, _FILE_FIELDS_OF_REVISION_2, byte_order)
    if (major, minor) == (2, 1):  # which gave half of this field's bytes to the type of the survey
        header |= _unpacked(start, {"further_trace_headers": (3507, "h")}, byte_order)
    if header["further_trace_headers"] or header["trailers"]:
        raise InputError(
            f"{path} has the further trace headers or the trailers of SEG-Y revision 2 (bytes 3507–3510 and "
            "3529–3532), which cannot be read; save it as revision 1"
        )
    with _open_segy(path, byte_order) as segy:
        first_byte = _FILE_HEADER_BYTES + _TEXT_BYTES * segy.ext_headers
        shape = segy.tracecount, len(segy.samples), segy.dtype.itemsize
    traces = TraceFile(path.absolute(), byte_order, first_byte, *shape, revision, header)
    if header["first_byte"] not in (0, first_byte):
        raise InputError(f"{path} has a gap before its first trace (bytes 3521–3528); save it as revision 1")
    if header["is_of_fixed_length"] != 1 and len(traces.stated_lengths() - {0}) > 1:
        raise InputError(f"the traces of {path} differ in length (bytes 115–116); pad them to one length")
    return traces


def su_file(path: Path, byte_order: str | None) -> TraceFile:
    """SU has no file header, and is in the byte order of the machine that wrote it."""
    readings = [_su_in_order(path, order) for order in ([byte_order] if byte_order else ["little", "big"])]
    possible = [reading for reading in readings if reading is not None]
    if not possible:
        raise InputError(f"{path} is cut short, or is not a Seismic Unix file of traces of one length")
    # A length such as 257 reads the same in both byte orders, so the values decide.
    return min(possible, key=_looks_swapped) if len(possible) > 1 else possible[0]


def _su_in_order(path: Path, byte_order: str) -> TraceFile | None:
    """Return None if the headers do not agree on one length in this byte order."""
    with path.open("rb") as file:
        start = file.read(_TRACE_HEADER_BYTES).ljust(_TRACE_HEADER_BYTES, b"\0")
    samples = int(_unpacked(start, _TRACE_FIELDS, byte_order)["samples"])
    count, rest = divmod(path.stat().st_size, _TRACE_HEADER_BYTES + 4 * samples)
    if not samples or rest:
        return None
    no_header = dict.fromkeys(_FILE_FIELDS | _FILE_FIELDS_OF_REVISION_2, 0.0)
    traces = TraceFile(path.absolute(), byte_order, 0, count, samples, 4, 0, no_header)
    return traces if traces.stated_lengths() == {samples} else None


def _looks_swapped(file: TraceFile) -> bool:
    values = file.read(np.linspace(0, file.count - 1, min(file.count, 32), dtype=int))
    telling = values[values.view("u4") != 0]
    return bool(telling.size) and is_byte_swapped(telling)


def _segy_byte_order(path: Path, start: bytes) -> str:
    for order in _ORDERS:
        code = int(_unpacked(start, _FILE_FIELDS, order)["format"])
        if code in _SAMPLE_FORMATS:
            return order
        if code in _UNREAD_FORMATS:
            raise InputError(f"{path} holds {_UNREAD_FORMATS[code]} (sample format {code}); save it with IEEE floats")
    raise InputError(f"{path} is not a SEG-Y file: its header names no known sample format")


def _unpacked(content: bytes, fields: Mapping[str, tuple[int, str]], byte_order: str) -> dict[str, float]:
    order = _ORDERS[byte_order]
    return {name: struct.unpack_from(order + code, content, byte - 1)[0] for name, (byte, code) in fields.items()}


def _open_segy(path: Path, byte_order: str) -> Any:
    segyio = require_extra("segyio", "seismic", "reading SEG-Y")
    try:
        return segyio.open(path, ignore_geometry=True, endian=byte_order)
    except (OSError, RuntimeError, IndexError) as error:
        raise InputError(
            f"cannot read {path} as SEG-Y, whose traces must be whole and of one length: {error}"
        ) from error
