"""From the [cluster] table and the site's Dask configuration to a job script, through dask-jobqueue.

Text from a workflow stays text: what goes on a command line is quoted, and what goes in the queue's directives is
limited to characters that no queue interprets.
"""

import math
import re
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cem_pipeline.support.errors import InputError
from cem_pipeline.support.extras import require_extra

_PLAIN = re.compile(r"[\w.,:@/+][\w.,:@/+=-]*", re.ASCII)
_SPECIAL_IN_QUOTES = '"\\$`%'
_VARIABLE = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_LOOPBACK = re.compile(r"(\w+://)?(localhost|127\.[\d.]+|::1)(:\d+)?")
_JOB_NAME = "cem-worker"


@dataclass(frozen=True)
class BatchJobs:
    """The [cluster] table. `cores` and `memory` are those of one job, which runs one worker on each core."""

    kind: str
    cores: int
    memory: str
    walltime: str
    jobs: int
    lifetime: str | None
    queue: str | None
    account: str | None
    interface: str | None
    host: str | None
    tls: bool
    python: str | None
    logs: str | None
    directives: Sequence[str]
    modules: Sequence[str]
    environment: Sequence[str]
    wait: float


class JobScript:
    """Constructing it checks the table. Its paths are relative to `folder`."""

    def __init__(self, table: BatchJobs, folder: Path) -> None:
        self.table = table
        self.logs = None if table.logs is None else folder / table.logs
        _check_texts(table, self.logs)
        self.memory = _parsed("memory", table.memory)
        self._walltime = _walltime_seconds(table.walltime)
        # Workers retire before the queue kills them, and not all at once.
        self.lifetime = 0.85 * self._walltime if table.lifetime is None else _parsed("lifetime", table.lifetime)
        if not 0 < 1.1 * self.lifetime <= self._walltime:
            raise InputError(f"cluster.lifetime = {table.lifetime!r} must be at most 90% of the walltime")

    @property
    def interface(self) -> str | None:
        """Where the workers listen. With None, Dask picks an address of their node."""
        if self.table.interface is None and _LOOPBACK.fullmatch(self.table.host or ""):
            return "lo"
        return self.table.interface or self.site("interface")

    def site(self, *keys: str) -> Any:
        """The first of these that is set in Dask's configuration of the queue."""
        import dask

        return next(filter(None, (dask.config.get(f"jobqueue.{self.table.kind}.{key}", None) for key in keys)), None)

    def job(self, scheduler: str, name: str, flags: Sequence[str] = ()) -> Any:
        """A job of dask-jobqueue, whose workers get `flags` too. What the site configured comes first."""
        import dask

        table, is_lsf = self.table, self.table.kind == "lsf"
        cluster = getattr(require_extra("dask_jobqueue", "hpc", "a [cluster] table"), f"{table.kind.upper()}Cluster")
        flags = ["--lifetime", f"{self.lifetime:.0f}s", "--lifetime-stagger", f"{self.lifetime / 20:.0f}s", *flags]
        flags += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        directives = [*self._log_directives(), *table.directives]
        # dask-jobqueue would write a folder for logs unquoted, so one from the table is among the directives.
        with dask.config.set({f"jobqueue.{table.kind}.log-directory": None} if self.logs else {}):
            return cluster.job_cls(
                scheduler,
                name,
                cores=table.cores,
                processes=table.cores,
                memory=f"{self.memory:.0f} B",
                walltime="{}:{:02}".format(*divmod(math.ceil(self._walltime / 60), 60)) if is_lsf else table.walltime,
                queue=table.queue,
                job_name=_JOB_NAME,
                python=shlex.quote(table.python or sys.executable),
                protocol="tls://" if table.tls else "tcp://",
                interface=self.interface and shlex.quote(self.interface),
                job_extra_directives=[*(self.site("job-extra-directives", "job-extra") or []), *directives],
                job_script_prologue=[*(self.site("job-script-prologue", "env-extra") or []), *self._prologue()],
                worker_extra_args=[*(self.site("worker-extra-args", "extra") or []), *map(shlex.quote, flags)],
                **{"project" if is_lsf else "account": table.account},
            )

    def _log_directives(self) -> list[str]:
        if self.logs is None:
            return []
        quote = "" if _PLAIN.fullmatch(str(self.logs)) else '"'
        names = ("", "") if self.table.kind == "pbs" else (f"{_JOB_NAME}-%J.err", f"{_JOB_NAME}-%J.out")
        return [f"{flag} {quote}{self.logs}/{name}{quote}" for flag, name in zip(("-e", "-o"), names, strict=True)]

    def _prologue(self) -> list[str]:
        lines = [f"module load {shlex.quote(module)}" for module in self.table.modules]
        for entry in ("MALLOC_TRIM_THRESHOLD_=134217728", "MALLOC_MMAP_THRESHOLD_=33554432", *self.table.environment):
            name, _, value = entry.partition("=")
            lines.append(f"export {name}={shlex.quote(value)}")
        return lines


def _check_texts(table: BatchJobs, logs: Path | None) -> None:
    if table.interface is None and table.host is None:
        raise InputError("[cluster] needs interface or host: where this machine listens for the compute nodes")
    for key, value in (("queue", table.queue), ("account", table.account), ("host", table.host)):
        if value is not None and not _PLAIN.fullmatch(value):
            raise InputError(f"cluster.{key} may hold only letters, digits and _.,:@/+=-, not {value!r}")
    if logs is not None and (not str(logs).isprintable() or set(str(logs)) & set(_SPECIAL_IN_QUOTES)):
        raise InputError(f"the path of cluster.logs must be one line with none of {_SPECIAL_IN_QUOTES}, not {logs}")
    for directive in table.directives:
        if not (directive.startswith("-") and directive.isprintable()):
            raise InputError(f"each of cluster.directives must be one line that starts with -, not {directive!r}")
    for entry in table.environment:
        name, equals, _ = entry.partition("=")
        if not (equals and _VARIABLE.fullmatch(name)):
            raise InputError(f"each of cluster.environment must be NAME=value, not {entry!r}")
    texts = (*table.modules, *table.environment, table.interface or "", table.python or "")
    if any("\n" in text or "\r" in text for text in texts):
        raise InputError("the texts in [cluster] cannot hold line breaks")


def _walltime_seconds(text: str) -> int:
    parts = re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d)", text, re.ASCII)
    if parts is None or not (seconds := 3600 * int(parts[1]) + 60 * int(parts[2]) + int(parts[3])):
        raise InputError(f'cluster.walltime must be hours:minutes:seconds, such as "01:00:00", not {text!r}')
    return seconds


def _parsed(key: str, text: str) -> float:
    from dask.utils import parse_bytes, parse_timedelta

    try:
        return float(parse_bytes(text) if key == "memory" else parse_timedelta(text))
    except (ValueError, KeyError, IndexError):
        example = "8 GB" if key == "memory" else "50m"
        raise InputError(f'cluster.{key} must be a number with a unit, such as "{example}", not {text!r}') from None
