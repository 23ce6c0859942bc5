"""What all readers take and give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cem_pipeline.errors import InputError, unknown_name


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
