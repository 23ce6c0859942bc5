"""Reading a field from a file of any supported format."""

import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from cem_pipeline.inputs.readers.binary import read_numpy, read_raw
from cem_pipeline.inputs.readers.common import FileField, ReadOptions, reshaped
from cem_pipeline.inputs.readers.containers import read_hdf5, read_matlab, read_netcdf, read_zarr
from cem_pipeline.inputs.readers.dicom import DICOM_SUFFIXES, is_dicom, read_dicom
from cem_pipeline.inputs.readers.eclipse import read_eclipse
from cem_pipeline.inputs.readers.images import read_bmp, read_png
from cem_pipeline.inputs.readers.metaimage import read_metaimage
from cem_pipeline.inputs.readers.nifti import read_nifti
from cem_pipeline.inputs.readers.nrrd_files import read_nrrd
from cem_pipeline.inputs.readers.rsf import read_rsf
from cem_pipeline.inputs.readers.segy import read_segy, read_seismic_unix
from cem_pipeline.inputs.readers.stacks import slice_paths, stacked
from cem_pipeline.inputs.readers.text_grid import read_text_grid
from cem_pipeline.inputs.readers.tiff import read_tiff
from cem_pipeline.model.volume import Volume, is_large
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
    "bmp": _Format(read_bmp, ".bmp"),
    "tiff": _Format(read_tiff, ".tif .tiff"),
    "nifti": _Format(read_nifti, ".nii .nii.gz"),
    "dicom": _Format(read_dicom, " ".join(DICOM_SUFFIXES), "variable"),
    "nrrd": _Format(read_nrrd, ".nrrd .nhdr"),
    "metaimage": _Format(read_metaimage, ".mha .mhd"),
}
# With dtype, a file with the suffix of one of these is read as raw numbers, which may follow a header.
_MAY_BE_RAW = (None, "text", "su", "bmp", "dicom", "nrrd", "metaimage")
# The libraries behind the readers report a damaged file with any of these.
_DAMAGE_ERRORS = (
    OSError,
    ValueError,
    RuntimeError,
    EOFError,
    LookupError,
    OverflowError,
    SyntaxError,
    TypeError,
    struct.error,
    zipfile.BadZipFile,
    zlib.error,
)


def read_field_file(path: Path, file_format: str | None, options: ReadOptions) -> FileField:
    """Read a field from one file, or from a stack of slices if the name holds a *."""
    if not path.exists():
        if "*" not in path.name:
            raise InputError(f"the file {path} does not exist")
        if (file_format or _format_by_name_or_content(path, options)) != "dicom":  # whose slices state their order
            paths = slice_paths(path)
            names = [each.name for each in paths]
            return stacked(path, names, lambda number: read_field_file(paths[number], file_format, options))
    name = file_format or _format_by_name_or_content(path, options)
    if name is None:
        raise InputError(f"the format of {path} is not clear from its name; set format to one of {', '.join(_FORMATS)}")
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
        values = reshaped(path, field.volume.whole(), options.shape)
        return FileField(values, unit=field.unit, calibration=field.calibration, cautions=field.cautions)
    raise InputError(f"{path} has shape {list(values.shape)}, not shape = {list(options.shape)}")


@contextmanager
def _reporting_damage(path: Path, format_name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path} holds more than fits in memory") from None
    except _DAMAGE_ERRORS as error:
        raise InputError(f"cannot read {path} as {format_name}: {error}") from error


def _check_options(path: Path, format_name: str, options: ReadOptions) -> None:
    if format_name not in _FORMATS:
        raise InputError(unknown_name("format", format_name, _FORMATS))
    allowed = ("shape", *_FORMATS[format_name].options.split())
    for option, value in vars(options).items():
        if value is not None and option not in allowed:
            raise InputError(f"{option} has no meaning for {path}, which is read as {format_name}")


def _format_by_name_or_content(path: Path, options: ReadOptions) -> str | None:
    name = _format_by_suffix(path)
    if options.dtype is not None and name in _MAY_BE_RAW:
        return "raw"
    if name is None:
        with _reporting_damage(path, "dicom"):
            return "dicom" if is_dicom(path) else None
    return name


def _format_by_suffix(path: Path) -> str | None:
    for name, file_format in _FORMATS.items():
        if path.name.lower().endswith(tuple(file_format.suffixes.split())):
            return name
    return None
