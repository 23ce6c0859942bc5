"""SEG-Y models: one trace for each position, down in depth."""

from pathlib import Path

import numpy as np

from cem_pipeline.inputs.readers.common import DEPTH_LAST, FileField, ReadOptions, reshaped
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.extras import require_extra

_FORMAT_CODE = slice(3224, 3226)
_SAMPLE_FORMATS = (1, 2, 3, 5, 6, 8, 9, 10, 11, 12, 16)


def read_segy(path: Path, options: ReadOptions) -> FileField:
    """The spacing is not taken from the headers, where depth models store it in no agreed unit."""
    segyio = require_extra("segyio", "seismic", "reading SEG-Y")
    with path.open("rb") as file:
        code = file.read(3600)[_FORMAT_CODE]
    readings = {"big": int.from_bytes(code, "big"), "little": int.from_bytes(code, "little")}
    orders = [order for order, reading in readings.items() if reading in _SAMPLE_FORMATS]
    if not orders:
        raise InputError(f"{path} is not a SEG-Y file: its header names no known sample format")
    with segyio.open(path, ignore_geometry=True, endian=options.byte_order or orders[0]) as file:
        values = np.array(file.trace.raw[:])
    if options.shape is not None:
        if options.shape[-1] != values.shape[1]:
            raise InputError(f"{path} has {values.shape[1]} samples in each trace, so shape must end with that")
        values = reshaped(path, values, options.shape)
    return FileField(values, DEPTH_LAST.get(values.ndim))
