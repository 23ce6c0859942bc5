"""Writing a result block by block.

An unfinished result has no root metadata, so nothing opens it as a dataset. Its `progress` folder holds the
plan and a mark for each finished block. It replaces an older result only once it is whole.
"""

import json
import math
import uuid
from collections.abc import Mapping
from typing import Any, NamedTuple

import xarray as xr

from cem_pipeline.results.files import PROGRESS, draft_location, is_netcdf, read_json, result_attributes
from cem_pipeline.results.long_names import labels_of
from cem_pipeline.results.opening import reading_chunks
from cem_pipeline.results.seal import condition, seal
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError, StoreError
from cem_pipeline.support.limits import require_disk
from cem_pipeline.support.location import Location, is_leftover, leftover_name
from cem_pipeline.support.zarr_arrays import METADATA, ArraySpec, ZarrArray, group_metadata, open_array

_CHUNK_BYTES = 4 * 10**6
_PLAN, _ROOT = "plan.json", "root.json"


class Identity(NamedTuple):
    """The fingerprint of a result's inputs, and those that they had before corrections, with what was wrong then."""

    current: str
    outdated: Mapping[str, str] = {}

    def includes(self, fingerprint: str | None) -> bool:
        return fingerprint == self.current or fingerprint in self.outdated


class ResultWriter:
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
        """Whether there is nothing to do. Raises if writing would destroy what it may not."""
        location, plan = self.location, self._read_plan()
        other_inputs = "from other inputs; choose another path, or replace it with --overwrite"
        if (attributes := result_attributes(location)) is not None:
            state = condition(location, attributes)
            if state.edited:
                raise InputError(
                    f"{location} is not the result as it was computed: its {state.edited[0]} has been changed or saved "
                    "again. It is left as it is; move it away, or choose another path"
                )
            if not overwrite:
                if not self._identity.includes(attributes.get("fingerprint")):
                    raise InputError(f"{location} holds a result {other_inputs}")
                if state.damaged:
                    raise StoreError(f"the result at {location} is damaged in {state.damaged[0]}; use --overwrite")
                return True
            ours = {*state.written, METADATA, PROGRESS}
            if foreign := state.added + [n for n in location.entries() if n not in ours and not is_leftover(n)]:
                raise InputError(f"{location} also holds {foreign[0]}, which is not ours to delete; move it away")
        elif not location.is_vacant() and not (self.draft == location and self._is_draft()):
            raise InputError(f"{location} is not a result, and is left as it is; choose another path")
        if self.draft != location and not (self.draft.is_vacant() or self._is_draft()):
            raise InputError(f"{self.draft} is in the way of the unfinished result; move it, or choose another path")
        if plan and not self._identity.includes(plan["fingerprint"]) and self.finished_blocks() and not overwrite:
            raise InputError(f"{self.draft} holds an unfinished result {other_inputs}")
        return False

    def outdated_by(self) -> str | None:
        """What is wrong with the finished result, if a correction has outdated it."""
        return self._identity.outdated.get((result_attributes(self.location) or {}).get("fingerprint", ""))

    def has_outdated_draft(self) -> bool:
        return (self._read_plan() or {}).get("fingerprint") in self._identity.outdated

    def interrupted_strategy(self) -> dict[str, Any] | None:
        """How an unfinished result of the same inputs was being computed."""
        plan = self._read_plan()
        started = plan and plan["fingerprint"] == self._identity.current and self.finished_blocks()
        return plan["strategy"] if plan and started and (self._progress / _ROOT).is_file() else None

    def require_room(self, size: int) -> None:
        """For a result of `size` bytes. A NetCDF file is copied from its draft, so for a moment there are two."""
        written = 0 if self.interrupted_strategy() is None else sum(self.draft.file_sizes().values())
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
        """`together` gives how many shots, and perhaps receivers, are written at a time."""
        for name in self._progress.entries():
            if name != _PLAN:
                (self._progress / name).remove()
        self._attempt = uuid.uuid4().hex
        plan = {"fingerprint": self._identity.current, "attempt": self._attempt, "strategy": strategy}
        (self._progress / _PLAN).write(json.dumps(plan).encode())
        for name in sorted(self.draft.entries(), key=lambda name: name != METADATA):
            if name != PROGRESS:
                (self.draft / name).remove()

        specs = {
            str(name): ArraySpec(
                list(map(str, v.dims)), v.shape, getattr(v.data, "chunksize", None), v.ndim > 1, v.attrs, v.dtype.str
            )
            for name, v in frame.variables.items()
        }
        for name, dims in solved.items():
            shape = tuple(frame.sizes[dim] for dim in dims)
            specs[name] = ArraySpec(dims, shape, _chunks(dims, shape, together), attributes=labels_of(name))
        positions = " ".join(str(name) for name in frame.coords if name not in frame.dims)
        files = group_metadata(specs, {**frame.attrs, "coordinates": positions})
        root = files.pop(METADATA)
        for path, content in files.items():
            (self.draft / path).write(content)
        for label, variable in frame.variables.items():
            rows = (specs[str(label)].chunks or variable.shape)[0]
            for some in (slice(start, start + rows) for start in range(0, len(variable), rows)):
                self.write(
                    str(label), (some,), variable[some].to_base_variable().compute(scheduler="synchronous").values
                )
        (self._progress / _ROOT).write(root)

    def resume(self) -> None:
        self._attempt = self._attempt or (self._read_plan() or {}).get("attempt")

    def write(self, name: str, region: tuple[int | slice, ...], values: Floats) -> None:
        self._check_attempt()
        if name not in self._arrays:
            if (array := open_array(self.draft / name, writable=True)) is None:
                raise StoreError(f"the unfinished result at {self.draft} is damaged in {name}; remove it")
            self._arrays[name] = array
        self._arrays[name][(*region, ...)] = values

    def is_block_finished(self, block: int) -> bool:
        return (self._progress / str(block)).is_file()

    def mark_finished(self, block: int) -> None:
        self._check_attempt()
        (self._progress / str(block)).write(b"")

    def publish(self, blocks: int, overwrite: bool) -> None:
        self._check_attempt()
        root = read_json(self._progress / _ROOT)
        if not root or self.finished_blocks() != set(range(blocks)):
            raise StoreError(f"the unfinished result at {self.draft} was changed while it was being written; run again")
        self.is_finished(overwrite)  # raises if something else has appeared at the path meanwhile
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
        import h5netcdf

        file = self.draft.path / "result.nc"
        with reading_chunks(), xr.open_zarr(self.draft.zarr()) as result:
            # Chunks of a shot each keep the conversion, and later reading, from holding the whole survey.
            encoding = {
                name: {"fletcher32": True, "chunksizes": variable.encoding["chunks"]}
                for name, variable in result.data_vars.items()
            }
            writing = result.drop_encoding().to_netcdf(file, engine="h5netcdf", encoding=encoding, compute=False)
            writing.compute(scheduler="synchronous")
        sealed = seal(Location(str(file)), names, result_attributes(Location(str(file))) or {})
        with h5netcdf.File(file, "a") as opened:
            opened.attrs.update(sealed)
        file.replace(self.location.path)
        (self._progress / _ROOT).remove()
        for name in sorted(self.draft.entries(), key=lambda name: name == PROGRESS):
            (self.draft / name).remove()
        self.draft.remove()

    def _check_attempt(self) -> None:
        """A worker may still be busy for a killed client after another run has started the draft afresh."""
        if (self._read_plan() or {}).get("attempt", "") != self._attempt:
            raise StoreError(f"the unfinished result at {self.draft} was replaced, or is out of this process's sight")

    def _is_draft(self) -> bool:
        return self._read_plan() is not None or (self.draft.entries() == [PROGRESS] and self._progress.is_vacant())

    def _read_plan(self) -> dict[str, Any] | None:
        plan = read_json(self._progress / _PLAN)
        return plan if {"fingerprint", "strategy"} <= set(plan) else None


def _chunks(dims: tuple[str, ...], shape: tuple[int, ...], together: Mapping[str, int]) -> tuple[int, ...]:
    """No chunk spans two writes, so each has one writer."""
    if "time" in dims and len(dims) > 2:
        return (1, 1, *shape[2:])
    shots, *rest = (together.get(dim, size) for dim, size in zip(dims, shape, strict=True))
    fitting = max(1, _CHUNK_BYTES // (8 * math.prod(rest)))
    return (max(n for n in range(1, min(shots, fitting) + 1) if shots % n == 0 or shots == shape[0]), *rest)
