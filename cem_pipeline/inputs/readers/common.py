"""The options that all readers take, the field that they return, and their shared checks."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.model.block_reader import Read, cache_bytes
from cem_pipeline.model.units import metres
from cem_pipeline.model.volume import Volume
from cem_pipeline.support.arrays import Index
from cem_pipeline.support.errors import InputError, unknown_name
from cem_pipeline.support.limits import require_memory

DEPTH_LAST = {2: ("x", "z"), 3: ("y", "x", "z")}  # the convention of seismic formats
GREY_TO_COLOUR = np.int32(0x010101)  # a grey level times this is the same grey as 0xRRGGBB
# A caution may name these beside the keys of a field. They say how the field's labels are written.
COLOUR_LABELS = "labels that are all colours"
SINGLE_LABELS = "labels without ranges"


@dataclass(frozen=True)
class ReadOptions:
    variable: str | None = None
    dtype: str | None = None
    shape: Sequence[int] | None = None
    offset: int | None = None
    byte_order: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    skip_columns: int | None = None
    columns: Sequence[str] | None = None


@dataclass(frozen=True)
class Caution:
    """A warning about a file, which the keys in a field's table may settle or call for."""

    message: str  # it follows the file's name
    unless: tuple[str, ...] = ()
    only_with: tuple[str, ...] = ()


@dataclass(frozen=True)
class Calibration:
    """The polynomial that turns a file's stored numbers into values."""

    name: str
    coefficients: tuple[float, ...]  # from the constant term up

    def __call__(self, stored: NDArray[Any]) -> NDArray[Any]:
        values = np.polynomial.polynomial.polyval(np.ma.getdata(stored).astype(float), self.coefficients)
        return np.ma.masked_array(values, stored.mask) if isinstance(stored, np.ma.MaskedArray) else np.asarray(values)


@dataclass(frozen=True)
class Shades:
    """How the numbers of an image look, if they are not plain grey levels."""

    colours: tuple[int, ...]  # 0xRRGGBB for each number from 0 up, or -1 where it is transparent
    synonyms: Mapping[int, int] = field(default_factory=dict)  # another name for a number, as 255 is for a set bit


@dataclass(frozen=True)
class FileField:
    """An array, and what its file states reliably. Lengths are in metres where the file gives a unit."""

    values: NDArray[Any] | Volume  # masked where the file says that data is missing
    dims: tuple[str, ...] | None = None
    spacing: Mapping[int, float] = field(default_factory=dict)  # by the array's axis
    origin: Mapping[int, float] = field(default_factory=dict)
    unit: str = ""  # the unit of the values
    descending: tuple[int, ...] = ()  # the axes whose coordinates fall
    heights: Mapping[int, float] = field(default_factory=dict)  # the axes that point up, with their origins as depths
    length_units: Mapping[int, str] = field(default_factory=dict)  # of the axes for which the file states one
    slice_dims: tuple[str, ...] = ()  # the axes that the slices of a stack name
    is_image: bool = False
    is_colour: bool = False  # the values are 0xRRGGBB
    is_plain_text: bool = False  # its shape is only that of its lines
    shades: Shades | None = None
    calibration: Calibration | None = None  # which has not been applied to the values yet
    cautions: tuple[Caution, ...] = ()

    @property
    def volume(self) -> Volume:
        return Volume.of(self.values)

    @property
    def length_unit(self) -> str:
        """The unit of the axes. If they differ, an unknown unit comes first."""
        return min(self.length_units.values(), key=lambda unit: bool(metres(unit)), default="")

    def cautioned(self, message: str, unless: tuple[str, ...] = (), only_with: tuple[str, ...] = ()) -> Self:
        """Return this field with one more caution."""
        return replace(self, cautions=(*self.cautions, Caution(message, unless, only_with)))


def choose_variable(path: Path, names: Sequence[str], wanted: str | None) -> str:
    """Return the name that the user asked for, or the only one there is."""
    if wanted is None:
        if not names:
            raise InputError(f"{path} holds no array of numbers")
        if len(names) > 1:
            raise InputError(f"{path} holds several arrays ({', '.join(names)}); choose one with variable")
        return names[0]
    matches = [name for name in names if name == wanted.lstrip("/")]
    if not matches:
        matches = [name for name in names if _normalised(name) == _normalised(wanted)]
    if len(matches) != 1:
        raise InputError(f"{path}: {unknown_name('variable', wanted, names)}")
    return matches[0]


def _normalised(name: str) -> str:
    """Ignore letter case and the separator: MATLAB's model.vp is model/vp in its newer files."""
    return name.lstrip("/").lower().replace(".", "/")


def reshaped(path: Path, values: NDArray[Any], shape: Sequence[int]) -> NDArray[Any]:
    if values.size != math.prod(shape):
        raise InputError(f"{path} holds {values.size} values, but shape = {list(shape)} needs {math.prod(shape)}")
    return values.reshape(shape)


def volume_in_file(path: Path, shape: Index, item_bytes: int, read: Read, chunks: Index | None = None) -> Volume:
    """The values of a format that can be read in parts. A large array stays in its file."""
    require_room_for_parts(path, shape, item_bytes, chunks or shape[-1:])
    return Volume.from_source(path, shape, read, chunks)


def require_room_for_parts(path: Path, shape: Index, item_bytes: int, chunk: Index) -> None:
    """Refuse an array whose chunks are too large to read and to cache."""
    cached = min(cache_bytes(math.prod(chunk)), item_bytes * math.prod(shape))
    require_memory(_reading(path, chunk), cached + 2 * item_bytes * math.prod(chunk))


def require_room(path: Path, shape: Sequence[int], item_bytes: int) -> None:
    """Refuse an array that would not fit in memory, which even a small compressed file may hold."""
    require_memory(_reading(path, shape), 2 * item_bytes * math.prod(shape))


def _reading(path: Path, shape: Sequence[int]) -> str:
    return f"reading {' × '.join(map(str, shape))} values from {path}"
