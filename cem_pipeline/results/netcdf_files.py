"""Reading and writing NetCDF-4 files, with guards against stale handles and against a full disk."""

import io
import itertools
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr
from xarray.backends import CachingFileManager, H5NetCDFStore

from cem_pipeline.support.errors import StoreError
from cem_pipeline.support.location import leftover_name


def open_netcdf(path: Path) -> xr.Dataset:
    """Open the file that is at the path now, lazily.

    Given only the path, xarray may reuse the handle of a file that was there before.
    """
    with path.open("rb") as file:
        is_classic = file.read(3) == b"CDF"
    if is_classic:
        return xr.open_dataset(path, engine="scipy", chunks={})
    fingerprint = (netcdf_attributes(path) or {}).get("fingerprint")
    manager = CachingFileManager(_open_unchanged, str(path), str(fingerprint), mode="r")
    dataset = xr.open_dataset(H5NetCDFStore(manager), chunks={})
    dataset.encoding["source"] = str(path)
    return dataset


def _open_unchanged(path: str, fingerprint: str, mode: str) -> Any:
    """xarray opens a file again if it has closed it to save handles, and so does each worker."""
    import h5netcdf

    file = h5netcdf.File(path, mode, decode_vlen_strings=True, phony_dims="access")
    if str(file.attrs.get("fingerprint")) != fingerprint:
        file.close()
        raise StoreError(f"the result at {path} was replaced after it was opened; open it again")
    return file


def netcdf_attributes(path: Path) -> dict[str, Any] | None:
    """Return the global attributes, or None if there is no NetCDF-4 file that can be read."""
    import h5netcdf

    try:
        with h5netcdf.File(path) as file:
            return dict(file.attrs)
    except (OSError, ValueError):
        return None


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Write a dataset. Each lazy variable keeps its chunks, gets checksums, and is copied one chunk at a time."""
    lazy = {name: variable for name, variable in dataset.variables.items() if variable.chunks}
    encoding = {name: {"fletcher32": True, "chunksizes": variable.data.chunksize} for name, variable in lazy.items()}
    with _writing(path, "w") as (file, disk):
        dataset.drop_encoding().dump_to_store(H5NetCDFStore(file), encoding=encoding)  # all but the lazy values
        for name, variable in lazy.items():
            for region in _chunk_regions(variable):
                disk.check()
                file[name][region] = variable[region].compute(scheduler="synchronous").values


def add_netcdf_attributes(path: Path, attributes: Mapping[str, object]) -> None:
    """Add global attributes in place."""
    with _writing(path, "r+") as (file, _):
        file.attrs.update(attributes)


def add_netcdf_attributes_atomically(path: Path, attributes: Mapping[str, object]) -> None:
    """Add global attributes to a copy, which then replaces the file."""
    draft = path.with_name(leftover_name())
    try:
        shutil.copyfile(path, draft)
        add_netcdf_attributes(draft, attributes)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _chunk_regions(variable: xr.Variable) -> Iterator[tuple[slice, ...]]:
    starts = [range(0, size, chunk) for size, chunk in zip(variable.shape, variable.data.chunksize, strict=True)]
    for corner in itertools.product(*starts):
        yield tuple(slice(start, start + along.step) for start, along in zip(corner, starts, strict=True))


@contextmanager
def _writing(path: Path, mode: str) -> Iterator[tuple[Any, "_Disk"]]:
    """Open a file for writing. If that fails part-way, the file is removed, and its room is free again."""
    import h5netcdf

    try:
        with _Disk(path, "w+" if mode == "w" else mode) as disk, h5netcdf.File(disk, mode) as file:
            yield file, disk
        disk.check()
    except BaseException:
        path.unlink(missing_ok=True)
        raise


class _Disk(io.FileIO):
    """A file that hides its failures from HDF5, which crashes if it cannot close a file.

    From the first failure on, what is written is kept in memory. `check` raises that failure.
    """

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self._failure: BaseException | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def check(self) -> None:
        if self._failure is not None:
            raise self._failure

    def write(self, buffer: Any) -> int:
        content = memoryview(buffer).cast("B")
        start = self.tell()
        written = 0
        with self._noting_failure():
            while self._failure is None and written < len(content):
                written += super().write(content[written:])
        if self._failure is not None:
            self._unwritten.append((start, bytes(content)))
            self.seek(start + len(content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        content = memoryview(buffer).cast("B")
        start = self.tell()
        count = super().readinto(content) or 0
        content[count:] = bytes(len(content) - count)
        for place, part in self._unwritten:
            low = max(start, place)
            high = min(start + len(content), place + len(part))
            if low < high:
                content[low - start : high - start] = part[low - place : high - place]
        return len(content)

    def truncate(self, size: int | None = None) -> int:
        with self._noting_failure():
            super().truncate(size)
        return self.tell() if size is None else size

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except (OSError, KeyboardInterrupt) as failure:
            self._failure = self._failure or failure
