"""SEG-Y and Seismic Unix models: one trace for each position, down in depth."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.binary import is_byte_swapped
from cem_pipeline.inputs.readers.common import DEPTH_LAST, FileField, ReadOptions, reshaped
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.extras import require_extra

_FILE_HEADER_BYTES = 3600
_FORMAT_CODE = slice(3224, 3226)
_SAMPLE_FORMATS = (1, 2, 3, 5, 6, 8, 9, 10, 11, 12, 16)
_TRACE_HEADER_WORDS = 60  # of four bytes each
_SAMPLE_COUNT_INDEX = 57  # where a trace header holds its number of samples, counted in half words


def read_segy(path: Path, options: ReadOptions) -> FileField:
    """The spacing is not taken from the headers, where depth models store it in no agreed unit."""
    with open_segy(path, options.byte_order) as file:
        return _from_traces(path, np.array(file.trace.raw[:]), options)


def open_segy(path: Path, byte_order: str | None) -> Any:
    segyio = require_extra("segyio", "seismic", "reading SEG-Y")
    with path.open("rb") as file:
        code = file.read(_FILE_HEADER_BYTES)[_FORMAT_CODE]
    codes = {"big": int.from_bytes(code, "big"), "little": int.from_bytes(code, "little")}
    orders = [order for order, sample_format in codes.items() if sample_format in _SAMPLE_FORMATS]
    if not orders:
        raise InputError(f"{path} is not a SEG-Y file: its header names no known sample format")
    return segyio.open(path, ignore_geometry=True, endian=byte_order or orders[0])


def read_seismic_unix(path: Path, options: ReadOptions) -> FileField:
    """Read SEG-Y traces that have no file header, and are in the byte order of the machine that wrote them."""
    content = path.read_bytes()
    orders = {"little": ["<"], "big": [">"], None: ["<", ">"]}[options.byte_order]
    readings = []
    for order in orders:
        traces = _seismic_unix_traces(content, order)
        if traces is not None:
            readings.append(traces)
    if not readings:
        raise InputError(f"{path} is cut short, or is not a Seismic Unix file of traces of one length")
    # A count such as 257 reads the same in both byte orders, so the values decide.
    return _from_traces(path, min(readings, key=is_byte_swapped), options)


def _seismic_unix_traces(content: bytes, order: str) -> NDArray[Any] | None:
    """Return the traces, or None if their headers do not agree on one length in this byte order."""
    half_words = np.frombuffer(content, f"{order}u2", len(content) // 2)
    if half_words.size <= _SAMPLE_COUNT_INDEX:
        return None
    sample_count = int(half_words[_SAMPLE_COUNT_INDEX])
    trace_words = _TRACE_HEADER_WORDS + sample_count
    if sample_count == 0 or len(content) % (4 * trace_words) != 0:
        return None
    stated_counts = half_words[_SAMPLE_COUNT_INDEX :: 2 * trace_words]
    if (stated_counts != sample_count).any():
        return None
    return half_words.view(f"{order}f4").reshape(-1, trace_words)[:, _TRACE_HEADER_WORDS:]


def _from_traces(path: Path, values: NDArray[Any], options: ReadOptions) -> FileField:
    if options.shape is not None:
        if options.shape[-1] != values.shape[1]:
            raise InputError(f"{path} has {values.shape[1]} samples in each trace, so shape must end with that")
        values = reshaped(path, values, options.shape)
    return FileField(values, DEPTH_LAST.get(values.ndim))
