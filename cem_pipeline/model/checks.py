"""Checks of users' numbers, with messages that name the cause."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TypeVar, cast

import numpy as np

from cem_pipeline.support.arrays import Floats, Index, Mask
from cem_pipeline.support.errors import InputError, unknown_name

T = TypeVar("T")


def finite(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive(name: str, value: object) -> float:
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}")
    return number


def between(name: str, value: object, least: float, most: float) -> float:
    number = finite(name, value)
    if not least <= number <= most:
        raise InputError(f"{name} must be from {least:g} to {most:g}, not {number:g}")
    return number


def whole(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def one_of(name: str, value: str, choices: Sequence[str]) -> str:
    if value not in choices:
        raise InputError(unknown_name(name, value, choices))
    return value


def named(name: str, values: Mapping[str, T]) -> Mapping[str, T]:
    if not isinstance(values, Mapping) or not values:
        raise InputError(f"{name} must be given by axis name, such as {{'x': ..., 'y': ...}}, not {values!r}")
    return values


def by_axis(name: str, values: Mapping[str, T], dims: Sequence[str], default: T | None = None) -> list[T]:
    """Return the values in the order of `dims`. A missing axis is an error, unless there is a default."""
    for axis in named(name, values):
        if axis not in dims:
            raise InputError(f"{name}: {unknown_name('axis', axis, dims)}")
    ordered = []
    for axis in dims:
        value = values.get(axis, default)
        if value is None:
            raise InputError(f"{name} lacks the axis {axis!r}")
        ordered.append(value)
    return ordered


def for_each_axis(name: str, values: Mapping[str, T] | T, dims: Sequence[str]) -> list[T]:
    """Return the values in the order of `dims`. A single number stands for every axis."""
    if isinstance(values, numbers.Real):
        return [values] * len(dims)
    return by_axis(name, cast(Mapping[str, T], values), dims)


def real_array(name: str, values: object) -> Floats:
    """Return a read-only copy of the values in double precision. Masked values become NaN."""
    try:
        array = np.asanyarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    copy = np.array(np.ma.filled(array.astype(float), np.nan), order="C")
    copy.flags.writeable = False
    return copy


def first_fault(values: Floats, faulty: Mask, dims: Sequence[str]) -> str:
    """Say how many values are at fault, and where the first one is."""
    index = np.unravel_index(faulty.argmax(), faulty.shape)
    return describe_fault(values[index], tuple(map(int, index)), dims, int(faulty.sum()), faulty.size)


def describe_fault(value: float, index: Index, dims: Sequence[str], count: int, size: int) -> str:
    where = ", ".join(f"{axis}={i}" for axis, i in zip(dims, index, strict=True))
    return f"it is {value:g} at index ({where}); {count} of {size} values are at fault"
