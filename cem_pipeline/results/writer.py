"""Writing a result block by block.

An unfinished result has no root metadata, so nothing opens it as a dataset. Its `progress` folder holds the
plan and a mark for each finished block. It replaces an older result only once it is whole.
"""

import json
import math
import uuid
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cem_pipeline.results.files import PROGRESS, draft_location, is_netcdf, result_attributes
from cem_pipeline.results.lazy_variables import chunks_of
from cem_pipeline.results.long_names import labels_in
from cem_pipeline.results.netcdf_files import add_netcdf_attributes, write_netcdf
from cem_pipeline.results.opening import reading_chunks
from cem_pipeline.results.seal import condition, seal
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError, StoreError
from cem_pipeline.support.limits import require_disk
from cem_pipeline.support.location import Location, is_leftover, leftover_name
from cem_pipeline.support.zarr_arrays import METADATA, ArraySpec, ZarrArray, group_metadata, open_array, read, read_json

_CHUNK_BYTES = 4 * 10**6
_PLAN = "plan.json"
_ROOT = "root.json"  # the root metadata, which waits in the progress folder until the result is whole
_FROM_OTHER_INPUTS = "from other inputs; choose another path, or replace it with --overwrite"


class Identity(NamedTuple):
    """The fingerprints by which a result of given inputs is recognised.

    `outdated` maps each fingerprint that the inputs had before a correction to what was wrong then.
    """

    current: str
    outdated: Mapping[str, str] = {}

    def includes(self, fingerprint: str | None) -> bool:
        return fingerprint == self.current or fingerprint in self.outdated


class ResultWriter:
    """Writes the draft of one result, from any number of processes, and then publishes it."""

    def __init__(self, location: Location, identity: Identity, attempt: str | None = None) -> None:
        if is_netcdf(location) and not location.is_local:
            raise InputError(f"NetCDF can only be written to a local path; use .zarr for {location}")
        if not (is_netcdf(location) or location.url.lower().endswith(".zarr")):
            raise InputError(f"the result's path must end in .zarr or .nc, not {location}")
        self.location = location
        self.draft = draft_location(location)
        self._identity = identity
        self._attempt = attempt  # tells this draft from an earlier or later one at the same path
        self._progress = self.draft / PROGRESS
        self._arrays: dict[str, ZarrArray] = {}

    def __reduce__(self) -> tuple[type["ResultWriter"], tuple[Location, Identity, str | None]]:
        return ResultWriter, (self.location, self._identity, self._attempt)

    def is_finished(self, overwrite: bool) -> bool:
        """Tell whether the result is already there. Raises if writing it would destroy something that it may not."""
        attributes = result_attributes(self.location)
        if attributes is not None:
            self._check_existing_result(attributes, overwrite)
            if not overwrite:
                return True
        elif not self.location.is_vacant() and not (self.draft == self.location and self._is_draft()):
            raise InputError(f"{self.location} is not a result, and is left as it is; choose another path")
        self._check_existing_draft(overwrite)
        return False

    def _check_existing_result(self, attributes: Mapping[str, Any], overwrite: bool) -> None:
        """Raise unless the finished result at the path can be replaced, or without `overwrite` can be reused."""
        location = self.location
        state = condition(location, attributes)
        if state.edited:
            raise InputError(
                f"{location} is not the result as it was computed: its {state.edited[0]} has been changed or saved "
                "again. It is left as it is; move it away, or choose another path"
            )
        if overwrite:
            ours = {*state.written, METADATA, PROGRESS}
            other_files = [name for name in location.entries() if name not in ours and not is_leftover(name)]
            foreign = state.added + other_files
            if foreign:
                raise InputError(f"{location} also holds {foreign[0]}, which is not ours to delete; move it away")
        elif not self._identity.includes(attributes.get("fingerprint")):
            raise InputError(f"{location} holds a result {_FROM_OTHER_INPUTS}")
        elif state.damaged:
            raise StoreError(f"the result at {location} is damaged in {state.damaged[0]}; use --overwrite")

    def _check_existing_draft(self, overwrite: bool) -> None:
        """Raise if the draft's path holds something else, or the finished work of other inputs."""
        if self.draft != self.location and not (self.draft.is_vacant() or self._is_draft()):
            raise InputError(f"{self.draft} is in the way of the unfinished result; move it, or choose another path")
        plan = self._read_plan()
        if plan and not self._identity.includes(plan["fingerprint"]) and self.finished_blocks() and not overwrite:
            raise InputError(f"{self.draft} holds an unfinished result {_FROM_OTHER_INPUTS}")

    def outdated_by(self) -> str | None:
        """Say what is wrong with the finished result, if a correction has outdated it."""
        attributes = result_attributes(self.location) or {}
        return self._identity.outdated.get(attributes.get("fingerprint", ""))

    def has_outdated_draft(self) -> bool:
        return self._read_plan().get("fingerprint") in self._identity.outdated

    def interrupted_strategy(self) -> dict[str, Any] | None:
        """Return the strategy of an unfinished result of the same inputs, if there is one to resume."""
        plan = self._read_plan()
        if not plan or plan["fingerprint"] != self._identity.current:
            return None
        has_started = self.finished_blocks() and (self._progress / _ROOT).is_file()
        return plan["strategy"] if has_started else None

    def require_room(self, size: int) -> None:
        """Raise unless the disk has room for a result of `size` bytes."""
        written = 0 if self.interrupted_strategy() is None else sum(self.draft.file_sizes().values())
        # A NetCDF file is copied from its draft, so for a moment there are two.
        copies = 2 if is_netcdf(self.location) else 1
        require_disk(f"the result at {self.location}", copies * size - written, self.location.free_space())

    def finished_blocks(self) -> set[int]:
        return {int(name) for name in self._progress.entries() if name.isdigit()}

    def begin(
        self,
        frame: xr.Dataset,
        solved: Mapping[str, tuple[str, ...]],
        strategy: Mapping[str, Any],
        together: Mapping[str, int],
    ) -> None:
        """Start a new draft, with the variables of `frame` written and those of `solved` still empty.

        `solved` maps each variable that solving adds to its dimensions. `together` gives how many shots, and perhaps
        receivers, are written at a time.
        """
        self._start_attempt(strategy)
        specs = _array_specs(frame, solved, together)
        positions = " ".join(str(name) for name in frame.coords if name not in frame.dims)
        files = group_metadata(specs, {**frame.attrs, "coordinates": positions})
        root = files.pop(METADATA)
        for path, content in files.items():
            (self.draft / path).write(content)
        for name, variable in frame.variables.items():
            self._write_in_chunks(str(name), variable, specs[str(name)])
        (self._progress / _ROOT).write(root)

    def _start_attempt(self, strategy: Mapping[str, Any]) -> None:
        """Record a new plan, and remove what an earlier attempt has left."""
        for name in self._progress.entries():
            if name != _PLAN:
                (self._progress / name).remove()
        self._attempt = uuid.uuid4().hex
        plan = {"fingerprint": self._identity.current, "attempt": self._attempt, "strategy": strategy}
        (self._progress / _PLAN).write(json.dumps(plan).encode())
        # The root metadata goes first, so that a half-removed result never opens as a dataset.
        for name in sorted(self.draft.entries(), key=lambda name: name != METADATA):
            if name != PROGRESS:
                (self.draft / name).remove()

    def _write_in_chunks(self, name: str, variable: xr.Variable, spec: ArraySpec) -> None:
        """Write a variable one chunk of rows at a time, so that a lazy one is never whole in memory."""
        chunk_rows = (spec.chunks or variable.shape)[0]
        for start in range(0, len(variable), chunk_rows):
            rows = slice(start, start + chunk_rows)
            values = variable[rows].to_base_variable().compute(scheduler="synchronous").values
            self.write(name, (rows,), values)

    def resume(self) -> None:
        self._attempt = self._attempt or self._read_plan().get("attempt")

    def write(self, name: str, region: tuple[int | slice, ...], values: Floats) -> None:
        self._check_attempt()
        self._array(name)[(*region, ...)] = values

    def read(self, name: str, shot: int) -> Floats:
        """What has been written of one shot. It is empty of waves if it is damaged, which publishing then reports."""
        array = self._array(name)
        values = read(array, (shot, ...))
        return np.zeros(array.shape[1:]) if values is None else values

    def _array(self, name: str) -> ZarrArray:
        if name not in self._arrays:
            array = open_array(self.draft / name, writable=True)
            if array is None:
                raise StoreError(f"the unfinished result at {self.draft} is damaged in {name}; remove it")
            self._arrays[name] = array
        return self._arrays[name]

    def is_block_finished(self, block: int) -> bool:
        return (self._progress / str(block)).is_file()

    def mark_finished(self, block: int) -> None:
        self._check_attempt()
        (self._progress / str(block)).write(b"")

    def publish(self, blocks: int, overwrite: bool, attributes: Mapping[str, object]) -> None:
        """Once all its blocks are finished, seal the draft with these further attributes, and put it in place."""
        self._check_attempt()
        root = read_json(self._progress / _ROOT)
        if not root or self.finished_blocks() != set(range(blocks)):
            raise StoreError(f"the unfinished result at {self.draft} was changed while it was being written; run again")
        self.is_finished(overwrite)  # raises if something else has appeared at the path meanwhile
        root["attributes"] |= attributes
        names = list(root["consolidated_metadata"]["metadata"])
        try:
            root["attributes"] |= seal(self.draft, names, root["attributes"])
            (self.draft / METADATA).write(json.dumps(root).encode())
            if is_netcdf(self.location):
                self._convert_to_netcdf(names)
                return
        except StoreError as error:
            for file in (self.draft / METADATA, self._progress / _ROOT):  # so that the next run starts afresh
                file.remove()
            raise StoreError(f"the unfinished result at {self.draft} is damaged; run again") from error
        if self.draft != self.location:
            retired = self.location.path.with_name(leftover_name())
            if self.location.path.exists():
                self.location.path.rename(retired)
            self.draft.path.rename(self.location.path)
            Location(str(retired)).remove()
        (self.location / PROGRESS).remove()

    def _convert_to_netcdf(self, names: list[str]) -> None:
        file = self.draft.path / "result.nc"
        with reading_chunks(), xr.open_zarr(self.draft.zarr()) as result:
            write_netcdf(result, file)
        converted = Location(str(file))
        add_netcdf_attributes(file, seal(converted, names, result_attributes(converted) or {}))
        file.replace(self.location.path)
        (self._progress / _ROOT).remove()
        # The progress folder goes last, so that a half-removed draft is still recognised as one.
        for name in sorted(self.draft.entries(), key=lambda name: name == PROGRESS):
            (self.draft / name).remove()
        self.draft.remove()

    def _check_attempt(self) -> None:
        """Raise if the draft is no longer the one that this writer began.

        A worker may still be busy for a killed client after another run has started the draft afresh.
        """
        if self._read_plan().get("attempt", "") != self._attempt:
            raise StoreError(f"the unfinished result at {self.draft} was replaced, or is out of this process's sight")

    def _is_draft(self) -> bool:
        if self._read_plan():
            return True
        return self.draft.entries() == [PROGRESS] and self._progress.is_vacant()

    def _read_plan(self) -> dict[str, Any]:
        """Return the draft's plan, which is empty if it is missing or garbled."""
        plan = read_json(self._progress / _PLAN)
        return plan if {"fingerprint", "strategy"} <= set(plan) else {}


def _array_specs(
    frame: xr.Dataset, solved: Mapping[str, tuple[str, ...]], together: Mapping[str, int]
) -> dict[str, ArraySpec]:
    specs = {}
    for label, variable in frame.variables.items():
        names = [str(dim) for dim in variable.dims]
        chunks = chunks_of(variable)
        specs[str(label)] = ArraySpec(
            names, variable.shape, chunks, variable.ndim > 1, variable.attrs, variable.dtype.str
        )
    for name, dims in solved.items():
        shape = tuple(frame.sizes[dim] for dim in dims)
        specs[name] = ArraySpec(dims, shape, _chunks(dims, shape, together), attributes=labels_in(frame, name))
    return specs


def _chunks(dims: tuple[str, ...], shape: tuple[int, ...], together: Mapping[str, int]) -> tuple[int, ...]:
    """Choose the chunks of a solved variable. No chunk spans two writes, so each has one writer."""
    is_field = dims[1:2] in (("time",), ("frequency",)) and len(dims) > 2
    if is_field:
        return (1, 1, *shape[2:])
    written_shape = [together.get(dim, size) for dim, size in zip(dims, shape, strict=True)]
    written_shots, *rest = written_shape
    fitting_shots = max(1, _CHUNK_BYTES // (8 * math.prod(rest)))
    shots = min(written_shots, fitting_shots)
    if written_shots != shape[0]:  # there are several writes, so a chunk must divide each
        while written_shots % shots:
            shots -= 1
    return (shots, *rest)
