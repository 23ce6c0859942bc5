"""Compiling loops with Numba, through a cache on disk whose faults cost only the seconds of compiling again."""

# mypy: allow-untyped-calls

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import caching, serialize


class _WithChecksum(caching.CompileResultCacheImpl):
    """Numba would run damaged machine code as it is."""

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        code: bytes = serialize.dumps(super().reduce(compiled))
        return zlib.crc32(code), code

    def rebuild(self, context: Any, saved: tuple[int, bytes]) -> Any:
        checksum, code = saved
        if zlib.crc32(code) != checksum:
            raise ValueError("the cached machine code is damaged")
        return super().rebuild(context, pickle.loads(code))


class _OptionalCache(caching.FunctionCache):
    _impl_class = _WithChecksum

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with suppress(OSError):
                self.flush()
            return None
        # A damaged index may lead to the code for other types.
        return compiled if compiled is not None and compiled.signature.args == signature else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # the disk is full, or a damaged index could not be replaced
            super().save_overload(signature, compiled)


def compiled(function: Callable[..., None]) -> Callable[..., None]:
    """Compile a function at its first call, or load it from the cache if it is intact there."""
    dispatcher: Any = numba.njit(nogil=True, fastmath={"contract"}, error_model="numpy")(function)
    with suppress(RuntimeError):  # there is no folder to cache in
        dispatcher._cache = _OptionalCache(function)
    loop: Callable[..., None] = dispatcher
    return loop
