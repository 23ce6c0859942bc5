"""NumPy's files and raw binary."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.common import FileField, ReadOptions, choose_variable
from cem_pipeline.inputs.readers.fortran import find_records, read_records
from cem_pipeline.support.errors import InputError


def read_numpy(path: Path, options: ReadOptions) -> FileField:
    with path.open("rb") as file:
        if not file.read(6).startswith((b"\x93NUMPY", b"PK")):
            raise InputError(f"{path} is not a NumPy file")
        file.seek(0)
        try:
            content = np.load(file, allow_pickle=False)
            if isinstance(content, np.ndarray):
                return FileField(content)
            return FileField(content[choose_variable(path, content.files, options.variable)])
        except ValueError as error:
            if "allow_pickle" in str(error):
                raise InputError(f"{path} holds pickled objects, which are never loaded; save plain numbers") from None
            raise


def read_raw(path: Path, options: ReadOptions) -> FileField:
    if options.dtype is None or options.shape is None:
        raise InputError(f'{path} is read as raw binary, which needs dtype (such as "<f4") and shape')
    try:
        dtype = np.dtype(options.dtype)
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    if dtype.kind not in "iuf":
        raise InputError(f'dtype = {options.dtype!r} is not a type of real numbers, such as "<f4" or ">i2"')
    offset, needed = options.offset or 0, math.prod(options.shape) * dtype.itemsize
    size, data = path.stat().st_size, None
    need = f"shape = {list(options.shape)} of dtype = {options.dtype!r} needs {needed}"
    if (offset or size != needed) and (records := find_records(path)):
        data = read_records(path, records, options.offset, needed, need)
    elif size - offset != needed:
        raise InputError(
            f"{path} has {size - offset} bytes of data, but {need}; "
            "correct shape or dtype, or skip a header with offset"
        )
    values = np.fromfile(path, dtype, offset=offset) if data is None else np.frombuffer(data, dtype)
    values = values.reshape(options.shape)
    if options.byte_order is not None:
        return FileField(values.view(dtype.newbyteorder("<" if options.byte_order == "little" else ">")))
    if is_byte_swapped(values):
        other = dtype.newbyteorder().str
        raise InputError(
            f"the values in {path} suggest the other byte order; set dtype = {other!r}, "
            'or insist with byte_order = "little" or "big"'
        )
    return FileField(values)


def is_byte_swapped(values: NDArray[Any]) -> bool:
    """Whether the values are senseless as they are, and sensible with their bytes reversed."""
    sample = values.ravel()[: 10**6]
    if sample.dtype.kind != "f":
        roughness = [np.abs(np.diff(version.astype(float))).sum() for version in (sample, sample.byteswap())]
        return bool(roughness[0] > 8 * roughness[1])
    return _senseless_share(sample) > 0.01 + 10 * _senseless_share(sample.byteswap())


def _senseless_share(values: NDArray[Any]) -> float:
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values[values != 0].astype(float))
    return float(np.mean(~((sizes > 1e-22) & (sizes < 1e22)))) if sizes.size else 0.0
