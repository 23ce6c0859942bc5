"""NumPy's files and raw binary."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.common import FileField, ReadOptions, choose_variable, volume_in_file
from cem_pipeline.inputs.readers.fortran import find_records, read_records
from cem_pipeline.model.volume import Volume, is_large
from cem_pipeline.support.arrays import Window
from cem_pipeline.support.errors import InputError

_NPY_START = b"\x93NUMPY"
_MOST_SAMPLED = 10**6  # enough values to tell the byte order
# Reversed bytes give a float a random exponent, which often puts it outside the range of any physical quantity.
_SMALLEST_PLAUSIBLE = 1e-22
_LARGEST_PLAUSIBLE = 1e22


def read_numpy(path: Path, options: ReadOptions) -> FileField:
    with path.open("rb") as file:
        start = file.read(6)
        if not start.startswith((_NPY_START, b"PK")):
            raise InputError(f"{path} is not a NumPy file")
        volume = _large_npy(path) if start == _NPY_START else None
        if volume is not None:
            return FileField(volume)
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


def _large_npy(path: Path) -> Volume | None:
    """Return the volume of a .npy file, or None if it is small or cannot be mapped into memory."""
    try:
        mapped = np.load(path, mmap_mode="r")
    except (ValueError, OSError):
        return None
    if not is_large(mapped.shape):
        return None

    def read(window: Window) -> NDArray[Any]:
        # A map that stayed open would come to count the whole file as this process's memory.
        return np.array(np.load(path, mmap_mode="r")[window])

    fastest = 0 if np.isfortran(mapped) else mapped.ndim - 1
    row = tuple(cells if axis == fastest else 1 for axis, cells in enumerate(mapped.shape))
    return volume_in_file(path, mapped.shape, mapped.itemsize, read, row)


def read_raw(path: Path, options: ReadOptions) -> FileField:
    if options.dtype is None or options.shape is None:
        raise InputError(f'{path} is read as raw binary, which needs dtype (such as "<f4") and shape')
    try:
        dtype = np.dtype(options.dtype)
    except (TypeError, ValueError, SyntaxError):
        dtype = None
    if dtype is None or dtype.kind not in "iuf":
        raise InputError(f'dtype = {options.dtype!r} is not a type of real numbers, such as "<f4" or ">i2"')
    needed = math.prod(options.shape) * dtype.itemsize
    requirement = f"shape = {list(options.shape)} of dtype = {options.dtype!r} needs {needed}"
    values = _read_values(path, dtype, options.offset, needed, requirement).reshape(options.shape)
    if options.byte_order is not None:
        return FileField(values.view(dtype.newbyteorder("<" if options.byte_order == "little" else ">")))
    if is_byte_swapped(values):
        other = dtype.newbyteorder().str
        raise InputError(
            f"the values in {path} suggest the other byte order; set dtype = {other!r}, "
            'or insist with byte_order = "little" or "big"'
        )
    return FileField(values)


def _read_values(path: Path, dtype: np.dtype[Any], offset: int | None, needed: int, requirement: str) -> NDArray[Any]:
    """Read `needed` bytes from a plain file or from Fortran records. `requirement` explains that size in errors."""
    size = path.stat().st_size
    start = offset or 0
    if start or size != needed:
        records = find_records(path)
        if records:
            return np.frombuffer(read_records(path, records, offset, needed, requirement), dtype)
    if size - start != needed:
        raise InputError(
            f"{path} has {size - start} bytes of data, but {requirement}; "
            "correct shape or dtype, or skip a header with offset"
        )
    return np.fromfile(path, dtype, offset=start)


def is_byte_swapped(values: NDArray[Any]) -> bool:
    """Return whether the values are implausible as they are, and plausible with their bytes reversed."""
    sample = values.ravel()[:_MOST_SAMPLED]
    swapped = sample.byteswap()
    # The margins are wide, because a file that is suspected is refused.
    if sample.dtype.kind != "f":
        return _total_variation(sample) > 8 * _total_variation(swapped)
    return _implausible_share(sample) > 0.01 + 10 * _implausible_share(swapped)


def _total_variation(values: NDArray[Any]) -> float:
    return float(np.abs(np.diff(values.astype(float))).sum())


def _implausible_share(values: NDArray[Any]) -> float:
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values[values != 0].astype(float))
    if not sizes.size:
        return 0.0
    is_plausible = (sizes > _SMALLEST_PLAUSIBLE) & (sizes < _LARGEST_PLAUSIBLE)
    return float(np.mean(~is_plausible))
