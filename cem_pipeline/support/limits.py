"""Refusing work that cannot fit, or would never end, before it starts."""

import math
import sys
from functools import cache

import psutil

from cem_pipeline.support.errors import InputError

if sys.platform != "win32":
    import resource

MOST_UNKNOWNS = 32_766  # of a dense eigenproblem. Beyond, the size of LAPACK's workspace overflows 32 bits
_ALWAYS_FITS = 50e6  # in bytes. Such needs are not worth importing Dask for
_YEAR = 365 * 86400.0


@cache
def machine_memory() -> int:
    """The bytes that the processes here share: the memory of this machine, or of this container if that is less."""
    from distributed.system import MEMORY_LIMIT

    return int(MEMORY_LIMIT)


def memory_limit() -> int:
    """The bytes that one process can use."""
    return int(min(machine_memory(), _address_space()))


def require_memory(what: str, need: float, limit: float | None = None, advice: str = "") -> None:
    """Refuse work that needs more bytes than `limit`, which defaults to what this process can use."""
    if limit is None:
        if need <= _ALWAYS_FITS:
            return
        limit = memory_limit()
    if need > limit:
        cause = " (what ulimit -v leaves)" if limit == _address_space() else ""
        raise _refusal(what, f"{format_bytes(need)} of memory", format_bytes(limit) + cause, advice)


def require_disk(what: str, need: float, free: float | None, advice: str = "") -> None:
    if free is not None and need > free:
        raise _refusal(what, f"{format_bytes(need)} of disk", format_bytes(free), advice)


def require_time(what: str, seconds: float, advice: str) -> None:
    if seconds > _YEAR:
        raise _refusal(what, format_seconds(seconds), "a year", advice)


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:  # more would round to four digits
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def format_count(count: int, noun: str, plural: str = "") -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {plural or noun + 's'}"


def format_seconds(seconds: float) -> str:
    for unit, length in (("years", _YEAR), ("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


@cache
def _address_space() -> float:
    """The limit of `ulimit -v`, less what libraries and threads have reserved and do not use."""
    if sys.platform == "win32":
        return math.inf
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit == resource.RLIM_INFINITY:
        return math.inf
    memory = psutil.Process().memory_info()
    return int(limit - (memory.vms - memory.rss))


def _refusal(what: str, need: str, limit: str, advice: str) -> InputError:
    message = f"{what} needs about {need}, and the limit is {limit}"
    return InputError(f"{message}; {advice}" if advice else message)
