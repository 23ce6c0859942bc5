"""Refusing work that cannot fit, before it starts."""

from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from cem_pipeline.support.errors import InputError


@cache
def memory_limit() -> int:
    """The memory of this machine, or of this container if that is less."""
    limits = [psutil.virtual_memory().total]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return int(min(limits))


def require_memory(what: str, need: float, limit: float | None = None, advice: str = "") -> None:
    _require("memory", what, need, memory_limit() if limit is None else limit, advice)


def require_disk(what: str, need: float, free: float | None, advice: str = "") -> None:
    if free is not None:
        _require("disk", what, need, free, advice)


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def format_seconds(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def _require(resource: str, what: str, need: float, limit: float, advice: str) -> None:
    if need > limit:
        message = f"{what} needs about {format_bytes(need)} of {resource}, and the limit is {format_bytes(limit)}"
        raise InputError(f"{message}; {advice}" if advice else message)
