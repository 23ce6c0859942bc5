"""Keeping other processes, on any host, from writing a folder."""

import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from cem_pipeline.support.errors import StoreError
from cem_pipeline.support.progress import log

if sys.platform != "win32":
    import fcntl


def lock_file_of(folder: Path) -> Path:
    """It lies beside the folder, which can then be renamed or removed while it is locked."""
    return folder.with_name(f".{folder.name}.cem-lock")


@contextmanager
def locked_folder(folder: Path, busy: str) -> Iterator[None]:
    """Create a folder and lock it until the block or this process ends. A new one that stays empty is removed.

    If another process holds the lock, this raises StoreError with the message `busy`.
    """
    with ExitStack() as stack:
        folder.parent.mkdir(parents=True, exist_ok=True)
        try:
            stack.enter_context(_locked_file(lock_file_of(folder), busy))
        except OSError as error:
            log.info("Cannot lock %s against other hosts (%s); let only one write it", folder, error.strerror or error)
        is_new = not folder.exists()
        folder.mkdir(exist_ok=True)
        # The folder's own lock needs no right to write beside it, but NFS does not show it to other hosts.
        with suppress(OSError):
            stack.enter_context(_locked(folder, os.O_RDONLY, busy))
        if is_new:
            stack.callback(_remove_if_empty, folder)
        yield


@contextmanager
def _locked_file(file: Path, busy: str) -> Iterator[None]:
    """NFS passes a lock to its server only if it is on a regular file that is open for writing."""
    while True:
        with _locked(file, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, busy) as descriptor:
            if _is_still_at(file, descriptor):  # the last holder may have removed it just before we locked it
                try:
                    yield
                finally:
                    with suppress(OSError):
                        file.unlink()
                return


@contextmanager
def _locked(path: Path, flags: int, busy: str) -> Iterator[int]:
    descriptor = os.open(path, flags, 0o666)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise StoreError(busy) from None
        yield descriptor
    finally:
        os.close(descriptor)


def _is_still_at(file: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(file.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
