"""NRRD. Pynrrd parses the header, but would unpack data of any size and load all of a large file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.common import FileField, ReadOptions, reshaped
from cem_pipeline.inputs.readers.coordinates import Axis, placed
from cem_pipeline.inputs.readers.data_files import compressed_voxels, data_file, raw_voxels
from cem_pipeline.inputs.readers.pixels import from_channels
from cem_pipeline.inputs.readers.scanner import in_scanner, require_unsheared
from cem_pipeline.model.volume import Volume
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.extras import require_extra

# The names of each type, without their spaces and any "_t".
_TYPES = {
    "i1": "signedchar int8",
    "u1": "uchar unsignedchar uint8",
    "i2": "short shortint signedshort signedshortint int16",
    "u2": "ushort unsignedshort unsignedshortint uint16",
    "i4": "int signedint int32",
    "u4": "uint unsignedint uint32",
    "i8": "longlong longlongint signedlonglong signedlonglongint int64",
    "u8": "ulonglong unsignedlonglong unsignedlonglongint uint64",
    "f4": "float",
    "f8": "double",
}
_SPATIAL_KINDS = ("domain", "space", "???", "none")
_COLOUR_KINDS = ("rgb-color", "rgba-color")
_ANATOMICAL_SPACES = ("right-", "left-", "ras", "las", "lps")  # in which ITK and 3D Slicer mean millimetres


def read_nrrd(path: Path, options: ReadOptions) -> FileField:
    nrrd = require_extra("nrrd", "scans", f"reading {path}")
    with path.open("rb") as file:
        try:
            fields = nrrd.read_header(file)
        except (nrrd.NRRDError, StopIteration) as error:
            raise ValueError(error) from error
        start = file.tell()
    header = {name.replace(" ", "").lower(): value for name, value in fields.items()}  # "data file" is also "datafile"
    for name in ("type", "sizes", "encoding"):
        if name not in header:
            raise InputError(f"the header of {path} gives no {name}")
    field, axes = _in_space(path, header, _voxels(path, header, start))
    field = replace(field, unit=header.get("sampleunits", "").strip('"'))
    if np.isfinite([header.get("oldmin", np.nan), header.get("oldmax", np.nan)]).all():
        span = f"{header['oldmin']:g} to {header['oldmax']:g}"
        message = f"was quantized from the range {span} (old min and old max), and the stored numbers are read"
        field = field.cautioned(message)
    if "spacedirections" in header:
        return _with_directions(path, header, field, axes)
    return _with_spacings(header, field, axes)


def _voxels(path: Path, header: dict[str, Any], start: int) -> NDArray[Any] | Volume:
    shape = tuple(int(count) for count in reversed(header["sizes"]))  # the header lists the fastest axis first
    if min(shape) < 1:
        raise InputError(f"{path} has the sizes {list(shape[::-1])}, which are not all positive")
    if "datafile" in header:
        path = data_file(path, header["datafile"])
        start = 0
    with path.open("rb") as file:
        file.seek(start)
        for _ in range(header.get("lineskip", 0)):
            if not file.readline():
                break
        start = file.tell()
    skip = header.get("byteskip", 0)
    encoding = header["encoding"].lower()
    if encoding in ("ascii", "text", "txt"):
        words = path.read_bytes()[start + max(skip, 0) :].replace(b",", b" ").split()
        return reshaped(path, np.array(words, float), shape)
    dtype = _dtype(path, header)
    if encoding == "raw":
        return raw_voxels(path, start, skip, shape, dtype)
    if encoding in ("gzip", "gz"):
        return compressed_voxels(path, start, skip, shape, dtype, "gzip")
    if encoding in ("bzip2", "bz2"):
        return compressed_voxels(path, start, skip, shape, dtype, "bzip2")
    raise InputError(f"{path} has the encoding {encoding}; save it as raw, gzip, bzip2 or ascii")


def _dtype(path: Path, header: dict[str, Any]) -> np.dtype[Any]:
    name = header["type"].lower().replace(" ", "").removesuffix("_t")
    code = next((code for code, names in _TYPES.items() if name in names.split()), None)
    if code is None:
        raise InputError(f"{path} must hold real numbers, not the type {header['type']}")
    endian = header.get("endian", "").lower()
    if endian not in ("little", "big") and np.dtype(code).itemsize > 1:
        raise InputError(f"the header of {path} must give endian as little or big")
    return np.dtype(code).newbyteorder(">" if endian == "big" else "<")


def _in_space(path: Path, header: dict[str, Any], values: NDArray[Any] | Volume) -> tuple[FileField, list[int]]:
    """Return the field over the axes of space, and the header's number for each of those."""
    numbers = range(values.ndim - 1, -1, -1)
    kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * values.ndim)]
    for number, direction in enumerate(header.get("spacedirections", ())):
        has_direction = direction is not None and np.isfinite(direction).all()
        if not has_direction and kinds[number] in _SPATIAL_KINDS:
            kinds[number] = "list"
    axes = [number for number in numbers if kinds[number] in _SPATIAL_KINDS]
    order = [numbers.index(number) for number in axes]
    others = [i for i, count in enumerate(values.shape) if i not in order and count > 1]
    if not others:
        return FileField(Volume.of(values).transposed(order), is_image=True), axes
    kind = kinds[numbers[others[0]]]
    count = values.shape[others[0]]
    is_itk_colour = kind == "vector" and count in (3, 4) and values.dtype == np.uint8
    if len(others) > 1 or not (kind in _COLOUR_KINDS or is_itk_colour):
        raise InputError(f"{path} holds {count} values for each voxel, along an axis of kind {kind}; save one of them")
    return from_channels(path, Volume.of(values).transposed(order + others).whole()), axes


def _with_directions(path: Path, header: dict[str, Any], field: FileField, axes: list[int]) -> FileField:
    steps = np.array([header["spacedirections"][number] for number in axes], float)
    if len(axes) > 3 or steps[:, 3:].any():
        raise InputError(f"{path} has an axis of time, or more than three of space; save one volume")
    steps = steps[:, :3]
    require_unsheared(path, steps)
    units = set(header.get("spaceunits", ())[:3])
    if not units and header.get("space", "").lower().startswith(_ANATOMICAL_SPACES):
        units = {"mm"}
    unit = " and ".join(sorted(units)) or "unknown"  # units that differ make no known unit
    first = np.nan_to_num(header.get("spaceorigin", np.zeros(3)))
    return in_scanner(field, steps, first, unit, "zyx"[-len(axes) :])


def _with_spacings(header: dict[str, Any], field: FileField, axes: list[int]) -> FileField:
    """Without directions, each axis may state its own spacing or its ends."""

    def of_axis(name: str, number: int, default: Any) -> Any:
        return header[name][number] if name in header else default

    centres = header.get("centers", "").split() or header.get("centerings", [])
    lines = {}
    for i, number in enumerate(axes):
        count = field.values.shape[i]
        is_on_nodes = centres[number : number + 1] == ["node"]
        low = of_axis("axismins", number, np.nan)
        step = of_axis("spacings", number, np.nan)
        if np.isnan(step) and count > is_on_nodes:
            step = (of_axis("axismaxs", number, np.nan) - low) / (count - is_on_nodes)
        if np.isfinite(step) and step:
            edge = 0.0 if np.isnan(low) else low - (step / 2 if is_on_nodes and low else 0.0)
            lines[i] = Axis(
                float(step), float(min(edge, edge + count * step)), of_axis("units", number, "") or "unknown"
            )
    return placed(field, lines)
