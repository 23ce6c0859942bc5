"""Madagascar's RSF: a header of key=value pairs, with the data beside it or after it."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.binary import is_byte_swapped
from cem_pipeline.inputs.readers.common import DEPTH_LAST, FileField, ReadOptions, reshaped
from cem_pipeline.inputs.readers.coordinates import DEGREES, Axis, implied_unit, placed
from cem_pipeline.inputs.tables import column_name
from cem_pipeline.inputs.text import decode_text
from cem_pipeline.support.errors import InputError

_END_OF_HEADER = b"\x0c\x0c\x04"
_PAIR = re.compile(r"""(\w+)=(?:"([^"\n]*)"|'([^'\n]*)'|(\S+))""")
_TYPES = {"float": "f4", "double": "f8", "int": "i4", "short": "i2", "uchar": "u1"}
_AXES = {"depth": "z", "z": "z", "x": "x", "y": "y"}
_LATERAL = ("distance", "lateral", "position", "midpoint")  # in 2D, such an axis is x
_MOST_AXES = 9  # the format's limit


def read_rsf(path: Path, options: ReadOptions) -> FileField:
    text, attached, data = path.read_bytes().partition(_END_OF_HEADER)
    # Each program appends to the header, so the last value of a key holds.
    header = {key.lower(): "".join(value) for key, *value in _PAIR.findall(decode_text(path, text))}
    if "n1" not in header:
        raise InputError(f"{path} is not an RSF header: it has no n1")
    # RSF numbers its axes from 1, starting with the fastest.
    numbers = [number for number in range(_MOST_AXES, 0, -1) if int(header.get(f"n{number}", 1)) > 1] or [1]
    shape = [int(header[f"n{number}"]) for number in numbers]
    if not attached:
        data = _data_file(path, header.get("in", f"{path.name}@")).read_bytes()
    values = _decode_values(path, data, header.get("data_format", "native_float"), shape, options.byte_order)

    labels = [column_name(header.get(f"label{number}", "")) for number in numbers]  # as in "Depth (km)"
    axes = {}
    for i, number in enumerate(numbers):
        first = float(header.get(f"o{number}", 0))
        step = float(header.get(f"d{number}", 0))
        label, unit_in_label = labels[i]
        unit = header.get(f"unit{number}") or unit_in_label
        if not unit and implied_unit(label) == DEGREES:  # but a label such as Inline often goes with a length
            unit = DEGREES
        if step and (unit or step != 1):  # programs write d=1 when they do not know the spacing
            last = first + (shape[i] - 1) * step
            axes[i] = Axis(step, min(first, last), unit)
    dims = _dims([label for label, _ in labels])
    return placed(FileField(values, dims, unit=header.get("unit", "")), axes)


def _decode_values(path: Path, data: bytes, data_format: str, shape: list[int], byte_order: str | None) -> NDArray[Any]:
    encoding, _, kind = data_format.lower().partition("_")
    if encoding not in ("native", "xdr", "ascii") or kind not in _TYPES:
        raise InputError(f"{path}: data_format={data_format} does not hold real numbers")
    if encoding == "ascii":
        return reshaped(path, np.array(data.split(), float), shape)
    is_big_endian = byte_order == "big" if byte_order else encoding == "xdr"
    dtype = np.dtype((">" if is_big_endian else "<") + _TYPES[kind])
    needed = math.prod(shape) * dtype.itemsize
    if len(data) != needed:
        raise InputError(f"the data of {path} has {len(data)} bytes, but the n1, n2, ... of its header need {needed}")
    values = np.frombuffer(data, dtype).reshape(shape)
    if byte_order is None and is_byte_swapped(values):
        raise InputError(f'the values of {path} suggest the other byte order; set byte_order = "big" or "little"')
    return values


def _dims(labels: list[str]) -> tuple[str, ...] | None:
    """Return the axes that the labels name. The others follow the seismic convention, in which depth is fastest."""
    named = [_AXES.get(label) for label in labels]
    is_lateral = [label in _LATERAL for label in labels]
    if named == [None, None] and sum(is_lateral) == 1:
        named[is_lateral.index(True)] = "x"
    unused = [axis for axis in DEPTH_LAST.get(len(labels), ()) if axis not in named]
    if len(unused) < named.count(None):
        return None
    dims = []
    for axis in named:
        dims.append(unused.pop(0) if axis is None else axis)
    return tuple(dims)


def _data_file(header: Path, stated: str) -> Path:
    # A header that was copied from elsewhere still names the data's old folder.
    for candidate in (header.parent / stated, header.with_name(Path(stated).name), header.with_name(f"{header.name}@")):
        if candidate.is_file():
            return candidate
    raise InputError(f"the data of {header}, in={stated}, is neither there nor beside the header")
