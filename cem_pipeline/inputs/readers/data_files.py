"""The voxels that a text header describes, which follow it or lie in a file that it names."""

import bz2
import gzip
import math
import os
import zlib
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.common import require_room, volume_in_file
from cem_pipeline.model.volume import Volume
from cem_pipeline.support.arrays import Index, Window
from cem_pipeline.support.errors import InputError

AT_THE_END = -1  # in place of a number of bytes to skip, it says that the voxels are the last bytes
_LINE_END_BYTES = 2  # which an editor may have added after the voxels


def data_file(header: Path, stated: str) -> Path:
    """Return the one file that a header names."""
    if stated.upper().split()[:1] == ["LIST"] or ("%" in stated and len(stated.split()) > 3):
        raise InputError(f"{header} spreads its voxels over several files ({stated}); save them as one")
    path = header.parent / stated.replace("\\", "/")
    require_beside(header, path)
    if not path.is_file():
        raise InputError(f"{header} names the data file {stated}, which is not there")
    return path


def require_beside(header: Path, data: Path) -> None:
    """Refuse a data file outside the header's folder, since a header from elsewhere could name any private file."""
    # Tools such as git-annex make links of both files.
    locate = os.path.abspath if header.is_symlink() else os.path.realpath
    if not Path(locate(data)).is_relative_to(locate(header.parent)):
        raise InputError(
            f"{header} names the data file {data}, which is outside its folder or a link that leads there; "
            "put the data beside the header, and name it there without a path"
        )


def raw_voxels(path: Path, start: int, skip: int, shape: Index, dtype: np.dtype[Any]) -> Volume:
    """Return the voxels that begin `skip` bytes after `start`. A large array stays in its file."""
    needed = math.prod(shape) * dtype.itemsize
    size = path.stat().st_size
    offset = max(size - needed, start) if skip == AT_THE_END else start + skip
    if not 0 <= size - offset - needed <= _LINE_END_BYTES:
        raise _wrong_size(path, f"{size - offset:,}", needed)

    def read(window: Window) -> NDArray[Any]:
        # A map that stayed open would come to count the whole file as this process's memory.
        return np.array(np.memmap(path, dtype, "r", offset, shape)[window], dtype.newbyteorder("="))

    return volume_in_file(path, shape, dtype.itemsize, read)


def compressed_voxels(
    path: Path, start: int, skip: int, shape: Index, dtype: np.dtype[Any], method: Literal["gzip", "bzip2", "zlib"]
) -> NDArray[Any]:
    """Return the voxels that begin `skip` bytes into a compressed stream. No more than they need is unpacked."""
    require_room(path, shape, dtype.itemsize + 1)
    needed = math.prod(shape) * dtype.itemsize
    with path.open("rb") as file:
        file.seek(start)
        data = _unpacked(file, method, max(skip, 0), needed + 1)
    if len(data) != needed:
        raise _wrong_size(path, f"{len(data):,}" if len(data) < needed else "more", needed)
    return np.frombuffer(data, dtype).reshape(shape).astype(dtype.newbyteorder("="), copy=False)


def _unpacked(file: BinaryIO, method: str, skip: int, most: int) -> bytes:
    if method == "zlib":
        unpacker = zlib.decompressobj(zlib.MAX_WBITS | 32)  # with either kind of header
        data = unpacker.decompress(file.read(), most)
        if len(data) < most and not unpacker.eof:
            raise EOFError("its compressed data is cut short")
        return data
    with gzip.open(file) if method == "gzip" else bz2.open(file) as stream:
        stream.seek(skip)
        return stream.read(most)


def _wrong_size(path: Path, found: str, needed: int) -> InputError:
    return InputError(f"{path} has {found} bytes of voxels, but the sizes and the type in the header need {needed:,}")
