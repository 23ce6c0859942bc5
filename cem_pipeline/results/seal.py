"""Telling the result that was computed from one that has since been edited or damaged.

xarray carries attributes into every copy, so a fingerprint proves nothing about the numbers. A result therefore records
a digest of each variable. In Zarr it is made from the checksums that end the chunks, so the chunks need not be read.
"""

import hashlib
import itertools
import json
import math
import zlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cem_pipeline.releases import unsealed_variables
from cem_pipeline.results.files import is_in_our_form, is_netcdf
from cem_pipeline.support.errors import StoreError
from cem_pipeline.support.location import Location
from cem_pipeline.support.zarr_arrays import METADATA, open_array, read, read_json

SEAL = "checksums"
_ATTRIBUTES = "/"  # a key that no variable can have
_UNSEALED = (SEAL, "coordinates", "check", "check_error", "check_worst_trace", "check_finer", "check_finer_error")


class Condition(NamedTuple):
    """The names of a result's variables, by what has become of them since it was written."""

    edited: list[str]
    damaged: list[str]
    added: list[str]
    written: list[str]


def seal(location: Location, names: Iterable[str], attributes: Mapping[str, Any]) -> dict[str, str]:
    """The attribute that vouches for these variables as they now are."""
    digests = {name: _format(location).digest(name) for name in names}
    for name, digest in digests.items():
        if digest is None:
            raise StoreError(f"{name} has lost a chunk")
    return {SEAL: json.dumps(digests | {_ATTRIBUTES: _attributes_digest(attributes)})}


def condition(location: Location, attributes: Mapping[str, Any]) -> Condition:
    files = _format(location)
    present = files.names()
    edited = []
    if SEAL in attributes:
        digests = _digests_in(attributes[SEAL])
        if digests.pop(_ATTRIBUTES, None) != _attributes_digest(attributes):
            edited.append("attributes")
        sealed = list(digests)
        doubtful = [name for name, digest in digests.items() if files.digest(name) != digest]
    else:  # only the form in which the variables were written can tell
        sealed = unsealed_variables(attributes, present)
        doubtful = [name for name in sealed if files.is_resaved(name) or name not in present]
    is_copy = any(files.is_resaved(name) for name in sealed)
    damaged = [name for name in doubtful if not is_copy and files.is_damaged(name)]
    edited += [name for name in doubtful if name not in damaged]
    return Condition(edited, damaged, [name for name in present if name not in sealed], sealed)


def _digests_in(text: str) -> dict[str, str]:
    """A garbled seal vouches for nothing."""
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        return {}


def _attributes_digest(attributes: Mapping[str, Any]) -> str:
    return _digest(f"{name}={attributes[name]}".encode() for name in sorted(attributes) if name not in _UNSEALED)


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]


class _Zarr(NamedTuple):
    location: Location

    def names(self) -> list[str]:
        return [name for name in self.location.entries() if (self.location / name / METADATA).is_file()]

    def digest(self, name: str) -> str | None:
        array = open_array(self.location / name)
        if array is None:
            return None
        tails = (self.location / name).tails(list(self._chunks(array)), 4)
        return None if None in tails else _digest([str(array.shape).encode(), *filter(None, tails)])

    def is_resaved(self, name: str) -> bool:
        array = read_json(self.location / name / METADATA)
        return "attributes" in array and not is_in_our_form(array)

    def is_damaged(self, name: str) -> bool:
        array = open_array(self.location / name)
        if array is None or self.digest(name) is None:
            return True
        return any(read(array.blocks, index) is None for index in self._chunks(array).values())

    @staticmethod
    def _chunks(array: Any) -> dict[str, tuple[int, ...]]:
        counts = (range(math.ceil(size / chunk)) for size, chunk in zip(array.shape, array.chunks, strict=True))
        return {"/".join(["c", *map(str, index)]): index for index in itertools.product(*counts)}


class _NetCDF(NamedTuple):
    location: Location

    def names(self) -> list[str]:
        with self._open() as file:
            return list(file)

    def digest(self, name: str) -> str | None:
        with self._open() as file:
            array = file.get(name)
            if array is None or array.dtype.kind not in "if":
                return ""
            try:
                regions = array.iter_chunks() if array.chunks else [()]
                sums = [zlib.crc32(np.ascontiguousarray(array[region]).data) for region in regions]
            except OSError:
                return None
            return _digest([str((array.shape, sums)).encode()])

    def is_resaved(self, name: str) -> bool:
        with self._open() as file:
            array = file.get(name)
            return array is not None and array.ndim > 1 and not array.fletcher32

    def is_damaged(self, name: str) -> bool:
        return self.digest(name) is None

    def _open(self) -> Any:
        import h5py

        return h5py.File(self.location.path)


def _format(location: Location) -> _Zarr | _NetCDF:
    return _NetCDF(location) if is_netcdf(location) else _Zarr(location)
