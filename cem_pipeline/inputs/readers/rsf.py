"""Madagascar's RSF: a header of key=value pairs, with the data beside it or after it."""

import math
import re
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.readers.binary import is_byte_swapped
from cem_pipeline.inputs.readers.common import DEPTH_LAST, FileField, ReadOptions, reshaped
from cem_pipeline.inputs.readers.coordinates import Axis, placed
from cem_pipeline.inputs.text import decode_text
from cem_pipeline.support.errors import InputError

_END_OF_HEADER = b"\x0c\x0c\x04"
_PAIR = re.compile(r"""(\w+)=(?:"([^"\n]*)"|'([^'\n]*)'|(\S+))""")
_TYPES = {"float": "f4", "double": "f8", "int": "i4", "short": "i2", "uchar": "u1"}
_AXES = {"depth": "z", "z": "z", "x": "x", "y": "y"}


def read_rsf(path: Path, options: ReadOptions) -> FileField:
    text, attached, data = path.read_bytes().partition(_END_OF_HEADER)
    # Each program appends to the header, so the last value of a key holds.
    header = {key.lower(): "".join(value) for key, *value in _PAIR.findall(decode_text(path, text))}
    if "n1" not in header:
        raise InputError(f"{path} is not an RSF header: it has no n1")
    axes = [i for i in range(9, 0, -1) if int(header.get(f"n{i}", 1)) > 1] or [1]  # the first axis is the fastest
    shape = [int(header[f"n{i}"]) for i in axes]
    if not attached:
        data = _data_file(path, header.get("in", f"{path.name}@")).read_bytes()

    form, _, kind = header.get("data_format", "native_float").lower().partition("_")
    if form not in ("native", "xdr", "ascii") or kind not in _TYPES:
        raise InputError(f"{path}: data_format={header['data_format']} does not hold real numbers")
    if form == "ascii":
        values = reshaped(path, np.array(data.split(), float), shape)
    else:
        dtype = np.dtype((">" if (options.byte_order or form) in ("big", "xdr") else "<") + _TYPES[kind])
        if len(data) != (needed := math.prod(shape) * dtype.itemsize):
            raise InputError(
                f"the data of {path} has {len(data)} bytes, but the n1, n2, ... of its header need {needed}"
            )
        values = np.frombuffer(data, dtype).reshape(shape)
        if options.byte_order is None and is_byte_swapped(values):
            raise InputError(f'the values of {path} suggest the other byte order; set byte_order = "big" or "little"')

    stated = {}
    for axis, (i, count) in enumerate(zip(axes, shape, strict=True)):
        first, step, unit = float(header.get(f"o{i}", 0)), float(header.get(f"d{i}", 0)), header.get(f"unit{i}", "")
        if step and (unit or step != 1):  # programs write d=1 when they know none
            stated[axis] = Axis(step, min(first, first + (count - 1) * step), unit)
    dims = _dims([header.get(f"label{i}", "") for i in axes])
    return placed(FileField(values, dims, unit=header.get("unit", "")), stated)


def _dims(labels: list[str]) -> tuple[str, ...] | None:
    """The axes that the labels name. The others get the names of the convention, in which depth is fastest."""
    named = [_AXES.get(label.lower()) for label in labels]
    rest = [axis for axis in DEPTH_LAST.get(len(labels), ()) if axis not in named]
    return tuple(axis or rest.pop(0) for axis in named) if len(rest) >= named.count(None) else None


def _data_file(header: Path, stated: str) -> Path:
    # A header that was copied from elsewhere still names the data's old folder.
    for candidate in (header.parent / stated, header.with_name(Path(stated).name), header.with_name(f"{header.name}@")):
        if candidate.is_file():
            return candidate
    raise InputError(f"the data of {header}, in={stated}, is neither there nor beside the header")
