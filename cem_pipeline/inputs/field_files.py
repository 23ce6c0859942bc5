"""Reading a field from a file of any supported format."""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from cem_pipeline.inputs.readers.binary import read_numpy, read_raw
from cem_pipeline.inputs.readers.common import FileField, ReadOptions, reshaped
from cem_pipeline.inputs.readers.containers import read_hdf5, read_matlab, read_netcdf, read_zarr
from cem_pipeline.inputs.readers.eclipse import read_eclipse
from cem_pipeline.inputs.readers.rsf import read_rsf
from cem_pipeline.inputs.readers.segy import read_segy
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
    "raw": _Format(read_raw, ".bin .raw .f32 .f64 .rsf@", "dtype offset byte_order"),
    "text": _Format(read_text_grid, ".txt .csv .tsv .dat .asc", "decimal skip_rows skip_columns"),
    "matlab": _Format(read_matlab, ".mat", "variable"),
    "netcdf": _Format(read_netcdf, ".nc .nc4 .cdf", "variable"),
    "hdf5": _Format(read_hdf5, ".h5 .hdf5 .hdf .he5", "variable"),
    "zarr": _Format(read_zarr, ".zarr", "variable"),
    "segy": _Format(read_segy, ".sgy .segy", "byte_order"),
    "rsf": _Format(read_rsf, ".rsf", "byte_order"),
    "eclipse": _Format(read_eclipse, ".inc .grdecl", "variable"),
}


def read_field_file(path: Path, file_format: str | None, options: ReadOptions) -> FileField:
    if not path.exists():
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
    except (OSError, ValueError, RuntimeError, EOFError, LookupError, zipfile.BadZipFile) as error:
        raise InputError(f"cannot read {path} as {name}: {error}") from error
    if found.values.dtype.kind not in "biuf" or not found.values.size:
        raise InputError(f"{path} must hold real numbers, not {found.values.size} values of {found.values.dtype}")
    if options.shape is None or tuple(options.shape) == found.values.shape:
        return found
    if found.values.size == max(found.values.shape, default=1):
        return replace(found, values=reshaped(path, found.values, options.shape), dims=None, spacing={}, origin={})
    raise InputError(f"{path} has shape {list(found.values.shape)}, not shape = {list(options.shape)}")


def _format_of(path: Path, options: ReadOptions) -> str:
    suffix = path.suffix.lower()
    name = next((name for name, known in _FORMATS.items() if suffix in known.suffixes.split()), None)
    if options.dtype is not None and name in (None, "text"):
        return "raw"
    if name is None:
        raise InputError(f"the format of {path} is not clear from its name; set format to one of {', '.join(_FORMATS)}")
    return name
