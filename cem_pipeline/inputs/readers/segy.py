"""SEG-Y and Seismic Unix models: one trace for each position, down in depth."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.binary import is_byte_swapped
from cem_pipeline.inputs.readers.common import DEPTH_LAST, FileField, ReadOptions, reshaped
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.extras import require_extra

_FORMAT_CODE = slice(3224, 3226)
_SAMPLE_FORMATS = (1, 2, 3, 5, 6, 8, 9, 10, 11, 12, 16)
_TRACE_HEADER_WORDS, _SAMPLE_COUNT = 60, 57  # in words of four bytes, and its place in words of two


def read_segy(path: Path, options: ReadOptions) -> FileField:
    """The spacing is not taken from the headers, where depth models store it in no agreed unit."""
    with open_segy(path, options.byte_order) as file:
        return _from_traces(path, np.array(file.trace.raw[:]), options)


def open_segy(path: Path, byte_order: str | None) -> Any:
    segyio = require_extra("segyio", "seismic", "reading SEG-Y")
    with path.open("rb") as file:
        code = file.read(3600)[_FORMAT_CODE]
    readings = {"big": int.from_bytes(code, "big"), "little": int.from_bytes(code, "little")}
    orders = [order for order, reading in readings.items() if reading in _SAMPLE_FORMATS]
    if not orders:
        raise InputError(f"{path} is not a SEG-Y file: its header names no known sample format")
    return segyio.open(path, ignore_geometry=True, endian=byte_order or orders[0])


def read_seismic_unix(path: Path, options: ReadOptions) -> FileField:
    """SEG-Y's traces without its file header, in the byte order of the machine that wrote them."""
    content, readings = path.read_bytes(), []
    for order in {"little": "<", "big": ">", None: "<>"}[options.byte_order]:
        halves = np.frombuffer(content, f"{order}u2", len(content) // 2)
        count = int(halves[_SAMPLE_COUNT]) if halves.size > _SAMPLE_COUNT else 0
        words = _TRACE_HEADER_WORDS + count
        if count and not len(content) % (4 * words) and (halves[_SAMPLE_COUNT :: 2 * words] == count).all():
            readings.append(halves.view(f"{order}f4").reshape(-1, words)[:, _TRACE_HEADER_WORDS:])
    if not readings:
        raise InputError(f"{path} is cut short, or is not a Seismic Unix file of traces of one length")
    return _from_traces(path, min(readings, key=is_byte_swapped), options)  # 257 samples read the same both ways


def _from_traces(path: Path, values: NDArray[Any], options: ReadOptions) -> FileField:
    if options.shape is not None:
        if options.shape[-1] != values.shape[1]:
            raise InputError(f"{path} has {values.shape[1]} samples in each trace, so shape must end with that")
        values = reshaped(path, values, options.shape)
    return FileField(values, DEPTH_LAST.get(values.ndim))
