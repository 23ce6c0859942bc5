"""Reading a field from a file of any supported format."""

import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.inputs.readers.binary import read_numpy, read_raw
from cem_pipeline.inputs.readers.common import GREY_TO_COLOUR, FileField, ReadOptions, reshaped, volume_in_file
from cem_pipeline.inputs.readers.containers import read_hdf5, read_matlab, read_netcdf, read_zarr
from cem_pipeline.inputs.readers.eclipse import read_eclipse
from cem_pipeline.inputs.readers.images import read_nifti, read_png, read_tiff
from cem_pipeline.inputs.readers.rsf import read_rsf
from cem_pipeline.inputs.readers.segy import read_segy, read_seismic_unix
from cem_pipeline.inputs.readers.text_grid import read_text_grid
from cem_pipeline.model.volume import Volume, is_large
from cem_pipeline.support.arrays import Window
from cem_pipeline.support.errors import InputError, unknown_name


@dataclass(frozen=True)
class _Format:
    read: Callable[[Path, ReadOptions], FileField]
    suffixes: str
    options: str = ""  # the options that it takes besides shape, which every format takes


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
# The libraries behind the readers report a damaged file with any of these.
_DAMAGE_ERRORS = (
    OSError,
    ValueError,
    RuntimeError,
    EOFError,
    LookupError,
    SyntaxError,
    TypeError,
    struct.error,
    zipfile.BadZipFile,
    zlib.error,
)


def read_field_file(path: Path, file_format: str | None, options: ReadOptions) -> FileField:
    """Read a field from one file, or from a stack of slices if the name holds a *."""
    if not path.exists():
        if "*" in path.name:
            return _read_slices(path, file_format, options)
        raise InputError(f"the file {path} does not exist")
    name = file_format or _format_of(path, options)
    _check_options(path, name, options)
    with _reporting_damage(path, name):
        field = _FORMATS[name].read(path, options)
        values = field.values
        if values.dtype.kind not in "biuf" or not values.size:
            raise InputError(f"{path} must hold real numbers, not {values.size} values of {values.dtype}")
        if not is_large(values.shape):
            field = replace(field, values=field.volume.whole())
        elif isinstance(values, Volume):  # its damage comes to light later
            field = replace(field, values=Volume(values.shape, _reporting_damage(path, name)(values.read)))
    if options.shape is None or tuple(options.shape) == values.shape:
        return field
    is_list = values.size == max(values.shape, default=1)
    if is_list:
        return FileField(reshaped(path, field.volume.whole(), options.shape), unit=field.unit)
    raise InputError(f"{path} has shape {list(values.shape)}, not shape = {list(options.shape)}")


@contextmanager
def _reporting_damage(path: Path, format_name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE_ERRORS as error:
        raise InputError(f"cannot read {path} as {format_name}: {error}") from error


def _check_options(path: Path, format_name: str, options: ReadOptions) -> None:
    if format_name not in _FORMATS:
        raise InputError(unknown_name("format", format_name, _FORMATS))
    allowed = ("shape", *_FORMATS[format_name].options.split())
    for option, value in vars(options).items():
        if value is not None and option not in allowed:
            raise InputError(f"{option} has no meaning for {path}, which is read as {format_name}")


def _read_slices(pattern: Path, file_format: str | None, options: ReadOptions) -> FileField:
    """Read a stack that has one file for each slice."""
    paths = _slice_paths(pattern)
    first = read_field_file(paths[0], file_format, options)
    shape = first.values.shape

    def read_slice(path: Path) -> FileField:
        field = read_field_file(path, file_format, options)
        if field.values.shape != shape:
            raise InputError(f"{path} has shape {list(field.values.shape)}, but {paths[0].name} has {list(shape)}")
        return field

    kinds = {(field.values.dtype, field.is_colour) for field in map(read_slice, paths)}
    is_colour = any(has_colour for _, has_colour in kinds)
    dtype = np.result_type(*(own for own, _ in kinds))

    def read(window: Window) -> NDArray[Any]:
        slices = []
        for field in map(read_slice, paths[window[0]]):
            values = field.volume.read(window[1:])
            # In a stack of colour images, a slice may happen to be all grey.
            slices.append(values * GREY_TO_COLOUR if is_colour and not field.is_colour else values)
        return np.asanyarray(np.ma.stack(slices).astype(dtype))

    volume = volume_in_file(pattern, (len(paths), *shape), dtype.itemsize, read, (1, *shape))
    return FileField(volume, unit=first.unit, is_image=first.is_image, is_colour=is_colour)


def _slice_paths(pattern: Path) -> tuple[Path, ...]:
    """Return the files that match a pattern, in the order of the numbers that its * stands for."""
    start, _, end = pattern.name.partition("*")
    numbered = []
    for path in pattern.parent.glob("[!.]*"):
        match = re.fullmatch(rf"{re.escape(start)}.*?(\d+)\D*{re.escape(end)}", path.name)
        if match:
            numbered.append((int(match[1]), path))
    if not numbered:
        raise InputError(f"no file matches {pattern} with a number in place of the *")
    numbers, paths = zip(*sorted(numbered), strict=True)
    steps = np.diff(numbers)
    smallest_step = steps.min(initial=numbers[-1])
    irregular = np.flatnonzero((steps != smallest_step) | (steps == 0))
    if irregular.size:
        i = irregular[0]
        raise InputError(f"{pattern}: a slice is missing or doubled, as {paths[i + 1].name} follows {paths[i].name}")
    return paths


def _format_of(path: Path, options: ReadOptions) -> str:
    name = _format_by_suffix(path)
    if options.dtype is not None and name in (None, "text", "su"):
        return "raw"
    if name is None:
        raise InputError(f"the format of {path} is not clear from its name; set format to one of {', '.join(_FORMATS)}")
    return name


def _format_by_suffix(path: Path) -> str | None:
    for name, file_format in _FORMATS.items():
        if path.name.lower().endswith(tuple(file_format.suffixes.split())):
            return name
    return None
