"""A cache that is bounded in bytes."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Protocol, TypeVar


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


T = TypeVar("T", bound=_Sized)


class ArrayCache:
    """Keeps the most recently used arrays, or bundles of them. Safe to share between threads, and pickled empty."""

    def __init__(self, limit: float) -> None:
        self._limit = limit
        self._used = 0
        self._values: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type["ArrayCache"], tuple[float]]:
        return ArrayCache, (self._limit,)

    def __contains__(self, key: Hashable) -> bool:
        return key in self._values

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The value under `key`, which is computed and kept if it is missing."""
        value: T
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
                value = self._values[key]
                return value
        value = compute()
        with self._lock:
            if key not in self._values:
                self._values[key] = value
                self._used += value.nbytes
            while self._used > self._limit:
                _, oldest = self._values.popitem(last=False)
                self._used -= oldest.nbytes
        return value
