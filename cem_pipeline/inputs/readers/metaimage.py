"""MetaImage, the format of ITK: a header of "key = value" lines, with the voxels after it or beside it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.common import Calibration, FileField, ReadOptions, reshaped
from cem_pipeline.inputs.readers.data_files import AT_THE_END, compressed_voxels, data_file, raw_voxels
from cem_pipeline.inputs.readers.pixels import from_channels
from cem_pipeline.inputs.readers.scanner import in_scanner, require_unsheared
from cem_pipeline.model.volume import Volume
from cem_pipeline.support.arrays import Floats, Index
from cem_pipeline.support.errors import InputError

_TYPES = {
    "CHAR": "i1",
    "UCHAR": "u1",
    "SHORT": "i2",
    "USHORT": "u2",
    "INT": "i4",
    "UINT": "u4",
    "LONG": "i4",
    "ULONG": "u4",
    "LONG_LONG": "i8",
    "ULONG_LONG": "u8",
    "FLOAT": "f4",
    "DOUBLE": "f8",
}
_LONGEST_LINE = 2**16


def read_metaimage(path: Path, options: ReadOptions) -> FileField:
    header, start = _header(path)
    shape = tuple(int(count) for count in reversed(header["dimsize"].split()))  # it lists the fastest axis first
    channels = int(header.get("elementnumberofchannels", 1))
    if min(*shape, channels) < 1 or any(count > 1 for count in shape[:-3]):
        raise InputError(f"{path} has DimSize = {header['dimsize']}, which is not one image or volume; save one")
    if channels == 1:
        field = FileField(_voxels(path, header, start, shape[-3:]), is_image=True)
    elif channels in (3, 4) and _dtype(path, header) == np.uint8:
        field = from_channels(path, np.asarray(_voxels(path, header, start, (*shape[-3:], channels))))
    else:
        raise InputError(f"{path} holds {channels} values for each voxel (ElementNumberOfChannels); save one of them")
    offset = float(header.get("elementtointensityfunctionoffset", 0))
    slope = float(header.get("elementtointensityfunctionslope", 1))
    if (offset, slope) != (0, 1):
        field = replace(field, calibration=Calibration("ElementToIntensityFunction", (offset, slope)))
    return _with_geometry(path, header, field, len(shape))


def _header(path: Path) -> tuple[dict[str, str], int]:
    """Return the header with its keys in lower case, and its length in bytes."""
    header: dict[str, str] = {}
    with path.open("rb") as file:
        while "elementdatafile" not in header and (line := file.readline(_LONGEST_LINE)):  # that key comes last
            key, _, value = line.decode("utf-8-sig", "replace").partition("=")
            header[key.strip().lower()] = value.strip()
        start = file.tell()
    for key in ("DimSize", "ElementType", "ElementDataFile"):
        if not header.get(key.lower()):
            raise InputError(f"{path} is not a MetaImage header: it has no {key}")
    return header, start


def _is_true(header: dict[str, str], key: str, default: str = "false") -> bool:
    return header.get(key, default).lower().startswith(("t", "1"))


def _dtype(path: Path, header: dict[str, str]) -> np.dtype[Any]:
    name = header["elementtype"].upper().removeprefix("MET_").removesuffix("_ARRAY")
    if name not in _TYPES:
        raise InputError(f"{path} must hold real numbers, not {header['elementtype']}")
    is_big = _is_true(header, "binarydatabyteordermsb", header.get("elementbyteordermsb", "false"))
    return np.dtype(_TYPES[name]).newbyteorder(">" if is_big else "<")


def _voxels(path: Path, header: dict[str, str], start: int, shape: Index) -> NDArray[Any] | Volume:
    dtype = _dtype(path, header)
    if header["elementdatafile"].upper() != "LOCAL":
        path = data_file(path, header["elementdatafile"])
        start = 0
    stated_start = int(header.get("headersize", 0))
    if stated_start > 0:
        start = stated_start
    if not _is_true(header, "binarydata", "true"):
        return reshaped(path, np.array(path.read_bytes()[start:].split(), float), shape)
    if _is_true(header, "compresseddata"):
        return compressed_voxels(path, start, 0, shape, dtype, "zlib")
    return raw_voxels(path, start, AT_THE_END if stated_start == AT_THE_END else 0, shape, dtype)


def _with_geometry(path: Path, header: dict[str, str], field: FileField, count: int) -> FileField:
    """`count` is the number of axes in the header. ITK states no unit, and means millimetres."""

    def numbers(keys: str, default: Floats) -> Floats:
        stated = [header[key] for key in keys.split() if key in header]
        return np.array(stated[0].split(), float).reshape(default.shape) if stated else default

    sizes = numbers("elementspacing elementsize", np.zeros(count))
    if not sizes.any():
        return field
    directions = numbers("transformmatrix rotation orientation", np.eye(count))  # with a row for each axis
    steps = (sizes[:, None] * directions)[:3, :3][::-1]
    require_unsheared(path, steps)
    first = numbers("origin offset position", np.zeros(count))
    unit = header.get("distanceunits", "?").replace("?", "mm")
    return in_scanner(field, steps, first, unit, "zyx"[-len(steps) :])
