"""Reading a field from a file of any supported format."""

import re
import struct
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cem_pipeline.inputs.readers.binary import read_numpy, read_raw
from cem_pipeline.inputs.readers.common import FileField, ReadOptions, require_room, reshaped
from cem_pipeline.inputs.readers.containers import read_hdf5, read_matlab, read_netcdf, read_zarr
from cem_pipeline.inputs.readers.eclipse import read_eclipse
from cem_pipeline.inputs.readers.images import read_nifti, read_png, read_tiff
from cem_pipeline.inputs.readers.rsf import read_rsf
from cem_pipeline.inputs.readers.segy import read_segy, read_seismic_unix
from cem_pipeline.inputs.readers.text_grid import read_text_grid
from cem_pipeline.support.errors import InputError, unknown_name


@dataclass(frozen=True)
class _Format:
    read: Callable[[Path, ReadOptions], FileField]
    suffixes: str
    options: str = ""  # beside shape, which any format takes


_FORMATS = {
    "npy": _Format(read_numpy, ".npy"),
    "npz": _Format(read_numpy, ".npz", "variable"),
    "raw": _Format(read_raw, ".bin .raw .f32 .f64 .unf .rsf@", "dtype offset byte_order"),
    "text": _Format(read_text_grid, ".txt .csv .tsv .dat .asc .xyz", "decimal skip_rows skip_columns columns variable"),
    "matlab": _Format(read_matlab, ".mat", "variable"),
    "netcdf": _Format(read_netcdf, ".nc .nc4 .cdf", "variable"),
    "hdf5": _Format(read_hdf5, ".h5 .hdf5 .hdf .he5", "variable"),
    "zarr": _Format(read_zarr, ".zarr", "variable"),
    "segy": _Format(read_segy, ".sgy .segy", "byte_order"),
    "su": _Format(read_seismic_unix, ".su", "byte_order"),
    "rsf": _Format(read_rsf, ".rsf", "byte_order"),
    "eclipse": _Format(read_eclipse, ".inc .grdecl", "variable"),
    "png": _Format(read_png, ".png"),
    "tiff": _Format(read_tiff, ".tif .tiff"),
    "nifti": _Format(read_nifti, ".nii .nii.gz"),
}
_DAMAGE = (OSError, ValueError, RuntimeError, EOFError, LookupError, SyntaxError, TypeError)


def read_field_file(path: Path, file_format: str | None, options: ReadOptions) -> FileField:
    if not path.exists():
        if "*" in path.name:
            return _read_slices(path, file_format, options)
        raise InputError(f"the file {path} does not exist")
    name = file_format or _format_of(path, options)
    if name not in _FORMATS:
        raise InputError(unknown_name("format", name, _FORMATS))
    for option, value in vars(options).items():
        if value is not None and option not in ("shape", *_FORMATS[name].options.split()):
            raise InputError(f"{option} has no meaning for {path}, which is read as {name}")
    try:
        found = _FORMATS[name].read(path, options)
    except InputError:
        raise
    except (*_DAMAGE, struct.error, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"cannot read {path} as {name}: {error}") from error
    if found.values.dtype.kind not in "biuf" or not found.values.size:
        raise InputError(f"{path} must hold real numbers, not {found.values.size} values of {found.values.dtype}")
    if options.shape is None or tuple(options.shape) == found.values.shape:
        return found
    if found.values.size == max(found.values.shape, default=1):
        return FileField(reshaped(path, found.values, options.shape), unit=found.unit)
    raise InputError(f"{path} has shape {list(found.values.shape)}, not shape = {list(options.shape)}")


def _read_slices(pattern: Path, file_format: str | None, options: ReadOptions) -> FileField:
    """A stack with a file for each slice, in the order of the numbers that the * stands for."""
    start, _, end = pattern.name.partition("*")
    slices = []
    for path in pattern.parent.glob("[!.]*"):
        if match := re.fullmatch(rf"{re.escape(start)}.*?(\d+)\D*{re.escape(end)}", path.name):
            slices.append((int(match[1]), path))
    if not slices:
        raise InputError(f"no file matches {pattern} with a number in place of the *")
    numbers, paths = zip(*sorted(slices), strict=True)
    steps = np.diff(numbers)
    for i in np.flatnonzero((steps != steps.min(initial=numbers[-1])) | (steps == 0)):
        raise InputError(f"{pattern}: a slice is missing or doubled, as {paths[i + 1].name} follows {paths[i].name}")
    fields = [read_field_file(paths[0], file_format, options)]
    require_room(pattern, (len(paths), *fields[0].values.shape), fields[0].values.itemsize)
    for path in paths[1:]:
        fields.append(read_field_file(path, file_format, options))
        if (shape := fields[-1].values.shape) != fields[0].values.shape:
            raise InputError(f"{path} has shape {list(shape)}, but {paths[0].name} has {list(fields[0].values.shape)}")
    is_colour = any(field.is_colour for field in fields)
    # In a stack of colours, a slice may happen to be all grey.
    layers = [f.values * np.int32(0x010101) if is_colour and not f.is_colour else f.values for f in fields]
    return FileField(np.ma.stack(layers), unit=fields[0].unit, is_image=fields[0].is_image, is_colour=is_colour)


def _format_of(path: Path, options: ReadOptions) -> str:
    ends = path.name.lower().endswith
    name = next((name for name, known in _FORMATS.items() if ends(tuple(known.suffixes.split()))), None)
    if options.dtype is not None and name in (None, "text", "su"):
        return "raw"
    if name is None:
        raise InputError(f"the format of {path} is not clear from its name; set format to one of {', '.join(_FORMATS)}")
    return name
