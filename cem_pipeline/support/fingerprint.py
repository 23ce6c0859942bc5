"""Digests that tell whether two sets of inputs are the same.

Stores and results record them, so the digest of given inputs must never change.
A class therefore states the names under which it is hashed, and is free to rename itself and its fields.
"""

import dataclasses
import hashlib
import json
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from cem_pipeline.support.arrays import Floats, Index

T = TypeVar("T", bound=type)


class _Serialisation(NamedTuple):
    name: str
    keys: dict[str, str | None]  # the key of each field, or None for a field that is left out


_SERIALISATIONS: dict[type, _Serialisation] = {}


def fingerprinted(name: str, /, **keys: str | None) -> Callable[[T], T]:
    """Let `fingerprint` hash a dataclass as `name`, with each field under the key that is given for it.

    Every field must be listed, so that none is forgotten. A key of None leaves its field out.
    A value of None is left out too, so a new field that defaults to None keeps the released fingerprints.
    """

    def register(cls: T) -> T:
        fields = {field.name for field in dataclasses.fields(cls)}
        if fields != set(keys):
            raise TypeError(f"the fingerprint of {cls.__name__} must list exactly the fields {sorted(fields)}")
        _SERIALISATIONS[cls] = _Serialisation(name, keys)
        return cls

    return register


def fingerprint(*inputs: object) -> str:
    """The SHA-256 digest of JSON values, arrays and instances of `fingerprinted` classes."""
    text = json.dumps(inputs, sort_keys=True, default=_as_json)
    return hashlib.sha256(text.encode()).hexdigest()


class ArrayDigest:
    """What stands for an array in a fingerprint, found from its parts in C order."""

    def __init__(self, shape: Index) -> None:
        self._shape = shape
        self._hash = hashlib.sha256()

    def update(self, part: Floats) -> None:
        self._hash.update(np.ascontiguousarray(part, "<f8").data)

    def value(self) -> object:
        return [self._shape, self._hash.hexdigest()]


def _as_json(value: Any) -> object:
    if isinstance(value, np.ndarray):
        digest = ArrayDigest(value.shape)
        digest.update(value)
        return digest.value()
    if isinstance(value, xr.DataArray):
        return [value.dims, value.values]
    name, keys = _serialisation(type(value))
    fields = {key: getattr(value, field) for field, key in keys.items() if key is not None}
    return [name, {key: field for key, field in fields.items() if field is not None}]


def _serialisation(cls: type) -> _Serialisation:
    if cls in _SERIALISATIONS:
        return _SERIALISATIONS[cls]
    parent = next((parent for parent in cls.__mro__ if parent in _SERIALISATIONS), None)
    if parent is None:
        raise TypeError(f"{cls.__name__} has no fingerprint")
    # A user's subclass may behave differently, so its own name and its further fields count.
    own_keys: dict[str, str | None] = {field.name: field.name for field in dataclasses.fields(cls)}
    return _Serialisation(cls.__name__, own_keys | _SERIALISATIONS[parent].keys)
