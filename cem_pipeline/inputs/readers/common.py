"""What all readers take and give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.support.errors import InputError, unknown_name

# Without a unit, a length is taken as it is.
METRES = {"": 1.0, "1": 1.0, "km": 1000.0, "ft": 0.3048, "feet": 0.3048, "cm": 0.01, "mm": 0.001}
METRES |= {
    prefix + name: size
    for prefix, size in (("", 1.0), ("kilo", 1000.0))
    for name in ("metre", "metres", "meter", "meters")
} | {"m": 1.0}
DEPTH_LAST = {2: ("x", "z"), 3: ("y", "x", "z")}  # the convention of seismic formats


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


@dataclass(frozen=True)
class FileField:
    """An array, and what its file states reliably. Lengths are in metres where the file gives a unit."""

    values: NDArray[Any]
    dims: tuple[str, ...] | None = None
    spacing: Mapping[int, float] = field(default_factory=dict)  # by the array's axis
    origin: Mapping[int, float] = field(default_factory=dict)
    unit: str = ""  # of the values
    descending: tuple[int, ...] = ()  # the axes whose coordinates fall


def choose_variable(path: Path, names: Sequence[str], wanted: str | None) -> str:
    if wanted is None:
        if len(names) != 1:
            found = f"several arrays ({', '.join(names)}); choose one with variable" if names else "no array of numbers"
            raise InputError(f"{path} holds {found}")
        return names[0]
    matches = [name for name in names if name == wanted.lstrip("/")]
    matches = matches or [name for name in names if name.lower() == wanted.lstrip("/").lower()]
    if len(matches) != 1:
        raise InputError(f"{path}: {unknown_name('variable', wanted, names)}")
    return matches[0]


def reshaped(path: Path, values: NDArray[Any], shape: Sequence[int]) -> NDArray[Any]:
    if values.size != np.prod(shape):
        raise InputError(f"{path} holds {values.size} values, but shape = {list(shape)} needs {np.prod(shape)}")
    return values.reshape(shape)
