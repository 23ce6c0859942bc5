"""Digests that tell whether two sets of inputs are the same."""

import dataclasses
import hashlib
import json
from typing import Any

import numpy as np
import xarray as xr


def fingerprint(*inputs: object) -> str:
    """SHA-256 of JSON values, arrays and dataclasses. Stores record it, so it must never change."""
    return hashlib.sha256(json.dumps(inputs, sort_keys=True, default=_as_json).encode()).hexdigest()


def _as_json(value: Any) -> object:
    if isinstance(value, np.ndarray):
        return [value.shape, hashlib.sha256(np.ascontiguousarray(value, "<f8").data).hexdigest()]
    if isinstance(value, xr.DataArray):
        return [value.dims, value.values]
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return [type(value).__name__, {name: field for name, field in fields.items() if field is not None}]
