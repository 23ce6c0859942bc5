"""A cache of arrays that is bounded in bytes."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

from cem_pipeline.support.arrays import Floats


class ArrayCache:
    """Keeps the most recently used arrays. Safe to share between threads, and pickled empty."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._used = 0
        self._arrays: OrderedDict[Hashable, Floats] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type["ArrayCache"], tuple[int]]:
        return ArrayCache, (self._limit,)

    def get(self, key: Hashable, compute: Callable[[], Floats]) -> Floats:
        with self._lock:
            if key in self._arrays:
                self._arrays.move_to_end(key)
                return self._arrays[key]
        array = compute()
        with self._lock:
            if key not in self._arrays:
                self._arrays[key] = array
                self._used += array.nbytes
            while self._used > self._limit:
                self._used -= self._arrays.popitem(last=False)[1].nbytes
        return array
