"""One BLAS thread, for the small and banded problems that more threads only slow down."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_users = 0
_lock = threading.Lock()
_limits = ExitStack()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is process-wide, so it lasts from the first user to the last that overlaps it."""
    global _users
    with _lock:
        if not _users:
            _limits.enter_context(_controller().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()


@cache
def _controller() -> Any:
    return ThreadpoolController()
