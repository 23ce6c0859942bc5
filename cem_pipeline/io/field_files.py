"""Reading a field from a file of any supported format."""

import zipfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from cem_pipeline.errors import InputError, unknown_name
from cem_pipeline.io.readers.binary import read_numpy, read_raw
from cem_pipeline.io.readers.common import FileField, ReadOptions, reshaped


@dataclass(frozen=True)
class _Format:
    read: Callable[[Path, ReadOptions], FileField]
    suffixes: str
    options: str = ""  # beside shape, which any format takes


_FORMATS = {
    "npy": _Format(read_numpy, ".npy"),
    "npz": _Format(read_numpy, ".npz", "variable"),
    "raw": _Format(read_raw, ".bin .raw .f32 .f64 .rsf@", "dtype offset byte_order"),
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
    if found.values.size == max(found.values.shape, default=1) or name == "segy":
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
