"""A folder that the package writes: on a local disk, or at an fsspec URL."""

import os
import re
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import fsspec
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from cem_pipeline.support.errors import InputError, StoreError
from cem_pipeline.support.locks import locked_folder

# What Finder, Explorer and Dolphin drop into the folders that they show or copy, and our own lock files.
_CLUTTER = re.compile(
    r"\.DS_Store|\._.*|\.localized|Icon\r|(eh)?thumbs\.db|desktop\.ini|\.directory|\..*\.cem-lock", re.IGNORECASE
)
_UUID_DIGITS = 32


@dataclass(frozen=True)
class Location:
    """A file or a folder. Local paths bypass fsspec, which would read brackets and stars in them as patterns."""

    url: str

    @classmethod
    def of(cls, path: str | os.PathLike[str], base: Path = Path()) -> "Location":
        """The location of a user's path or URL. A relative path starts from `base`."""
        text = os.fspath(path).removeprefix("file://")
        if not text:
            raise InputError("a path cannot be empty")
        if "://" not in text:
            return cls(str((base / Path(text).expanduser()).resolve()))
        has_wildcard = any(character in text for character in "*?[")
        folder = text.partition("://")[2].strip("/")
        if has_wildcard or not folder:
            raise InputError(f"{text} must name a folder, with none of *, ? and [")
        return cls(text.rstrip("/"))

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}")

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @cached_property
    def path(self) -> Path:
        return Path(self.url)

    def zarr(self, writable: bool = False) -> Store:
        if self.is_local:
            return LocalStore(self.path, read_only=not writable)
        return FsspecStore.from_url(self.url, {"use_listings_cache": False}, read_only=not writable)

    def is_file(self) -> bool:
        return self.path.is_file() if self.is_local else bool(self._remote.isfile(self.url))

    def entries(self, prefix: str = "") -> list[str]:
        """The names in the folder that start with `prefix`, without file managers' clutter. A file has none."""
        try:
            if self.is_local:
                names = set(os.listdir(self.path))  # noqa: PTH208  (several times as fast)
            else:
                names = {self._below(path).rstrip("/") for path in self._remote.ls(self.url, detail=False)}
        except (FileNotFoundError, NotADirectoryError):
            return []
        names.discard("")  # an object store's marker of the folder itself
        wanted = [name for name in names if name.startswith(prefix)]
        return sorted(name for name in wanted if not (_CLUTTER.fullmatch(name) and (self / name).is_file()))

    def is_vacant(self) -> bool:
        """Whether nothing is here, apart from what a killed writer left before its first file."""
        return not self.is_file() and all(map(is_leftover, self.entries()))

    def file_sizes(self) -> dict[str, int]:
        """The size of every file below, by its path from here. Clutter and markers of folders are left out."""
        sizes = {}
        if self.is_local:
            for folder, _, names in os.walk(self.path):
                for name in names:
                    file = Path(folder, name)
                    with suppress(FileNotFoundError):  # renamed by a running build
                        sizes[file.relative_to(self.path).as_posix()] = file.stat().st_size
        else:
            sizes = {self._below(path): info["size"] for path, info in self._remote.find(self.url, detail=True).items()}
        return {path: size for path, size in sizes.items() if _is_content(path)}

    def read(self) -> bytes | None:
        """The file's content, or None if there is no such file."""
        with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return self.path.read_bytes() if self.is_local else bytes(self._remote.cat_file(self.url))
        return None

    def tails(self, names: list[str], count: int) -> list[bytes | None]:
        """The last `count` bytes of some files in the folder; None for one that is missing."""
        if self.is_local:
            return [_tail(self.path / name, count) for name in names]
        urls = [f"{self.url}/{name}" for name in names]
        answers = self._remote.cat_ranges(urls, -count, None, on_error="return")
        for answer in answers:
            if isinstance(answer, Exception) and not isinstance(answer, FileNotFoundError):
                raise answer
        return [answer if isinstance(answer, bytes) else None for answer in answers]

    def write(self, content: bytes) -> None:
        """Replace the file in one step."""
        if not self.is_local:
            self._remote.pipe_file(self.url, content)
            return
        draft = self.path.with_name(leftover_name())
        draft.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(content)
            draft.replace(self.path)
        except BaseException:
            draft.unlink(missing_ok=True)
            raise

    def remove_leftovers(self) -> None:
        """Remove the drafts that killed writers left anywhere below this folder."""
        if self.is_local:  # only there are files written as drafts
            for folder, _, names in os.walk(self.url):
                for name in filter(is_leftover, names):
                    Path(folder, name).unlink(missing_ok=True)

    def remove(self) -> None:
        with suppress(FileNotFoundError):
            if not self.is_local:
                self._remote.rm(self.url, recursive=True)
            elif self.path.is_dir():
                shutil.rmtree(self.path)
            else:
                self.path.unlink()

    def free_space(self) -> int | None:
        """The free bytes on the disk, or None at a URL."""
        if not self.is_local:
            return None
        nearest_existing = next(path for path in (self.path, *self.path.parents) if path.exists())
        return shutil.disk_usage(nearest_existing).free

    def locked(self, busy: str) -> AbstractContextManager[None]:
        """Keep other writers out of the folder, where the file system can. They get a StoreError that says `busy`."""
        return locked_folder(self.path, busy) if self.is_local and sys.platform != "win32" else nullcontext()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Turn the failures of a full or read-only disk into a plain message."""
        try:
            yield
        except OSError as error:
            raise StoreError(
                f"cannot write to {self}: {error.strerror or error}. What was complete is kept; "
                "fix the cause and run again, leaving out any --rebuild"
            ) from error

    def _below(self, path: str) -> str:
        """A path that fsspec listed, as seen from here."""
        own_path = self._remote._strip_protocol(self.url).strip("/")
        return path.lstrip("/")[len(own_path) + 1 :]

    @property
    def _remote(self) -> Any:
        try:
            return fsspec.core.url_to_fs(self.url, use_listings_cache=False)[0]
        except ImportError as error:
            fix = "pip install 'cem-pipeline[s3]'" if self.url.startswith("s3") else error
            raise InputError(f"{self} needs another package: {fix}") from error
        except ValueError as error:
            raise InputError(f"{self}: {error}") from error


def leftover_name() -> str:
    """A name for a short-lived file, which is known as ours if a crash leaves it behind."""
    return f"cem.{uuid.uuid4().hex}.partial"


def is_leftover(name: str) -> bool:
    """Whether a name is that of a draft, from `leftover_name` or from Zarr."""
    parts = name.split(".")
    return len(parts) == 3 and len(parts[1]) == _UUID_DIGITS and parts[2] == "partial"


def _is_content(path: str) -> bool:
    """Whether a listed path is neither clutter nor an object store's marker of a folder."""
    name = path.rpartition("/")[2]
    return bool(name) and not _CLUTTER.fullmatch(name)


def _tail(path: Path, count: int) -> bytes | None:
    with suppress(FileNotFoundError, NotADirectoryError), path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - count, 0))
        return file.read()
    return None
