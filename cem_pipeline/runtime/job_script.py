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
# By default glibc hands each temporary array back to the kernel, and then faults it in again.
_MALLOC_SETTINGS = ("MALLOC_TRIM_THRESHOLD_=134217728", "MALLOC_MMAP_THRESHOLD_=33554432")

# Workers retire before the queue kills them, and not all at once.
_LIFETIME_SHARE = 0.85  # of the walltime, by default
_WALLTIME_MARGIN = 1.1  # the least walltime, in lifetimes
_STAGGERS_PER_LIFETIME = 20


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
    """The script of a table's jobs. Constructing it checks the table, whose paths are relative to `folder`."""

    def __init__(self, table: BatchJobs, folder: Path) -> None:
        self.table = table
        self.logs = None if table.logs is None else folder / table.logs
        _check_texts(table, self.logs)
        self.memory = _parsed("memory", table.memory)
        self._walltime = _walltime_seconds(table.walltime)
        if table.lifetime is None:
            self.lifetime = _LIFETIME_SHARE * self._walltime
        else:
            self.lifetime = _parsed("lifetime", table.lifetime)
        if not 0 < _WALLTIME_MARGIN * self.lifetime <= self._walltime:
            raise InputError(f"cluster.lifetime = {table.lifetime!r} must be at most 90% of the walltime")

    @property
    def interface(self) -> str | None:
        """Where the workers listen. With None, Dask picks an address of their node."""
        if self.table.interface is None and _LOOPBACK.fullmatch(self.table.host or ""):
            return "lo"
        return self.table.interface or self.site("interface")

    def site(self, *keys: str) -> Any:
        """The value of the first of these keys that is set in Dask's configuration of the queue, or None."""
        import dask

        for key in keys:
            value = dask.config.get(f"jobqueue.{self.table.kind}.{key}", None)
            if value:
                return value
        return None

    def job(self, scheduler: str, name: str, flags: Sequence[str] = ()) -> Any:
        """A job of dask-jobqueue, whose workers get `flags` too. What the site configured comes first."""
        import dask

        table = self.table
        jobqueue = require_extra("dask_jobqueue", "hpc", "a [cluster] table")
        job_class = getattr(jobqueue, f"{table.kind.upper()}Cluster").job_cls
        site_directives = self.site("job-extra-directives", "job-extra") or []
        site_prologue = self.site("job-script-prologue", "env-extra") or []
        site_flags = self.site("worker-extra-args", "extra") or []
        account_keyword = "project" if table.kind == "lsf" else "account"
        # dask-jobqueue would write a folder for logs unquoted, so one from the table is among the directives.
        overrides = {f"jobqueue.{table.kind}.log-directory": None} if self.logs else {}
        with dask.config.set(overrides):
            return job_class(
                scheduler,
                name,
                cores=table.cores,
                processes=table.cores,
                memory=f"{self.memory:.0f} B",
                walltime=self._walltime_text(),
                queue=table.queue,
                job_name=_JOB_NAME,
                python=shlex.quote(table.python or sys.executable),
                protocol="tls://" if table.tls else "tcp://",
                interface=shlex.quote(self.interface) if self.interface else None,
                job_extra_directives=[*site_directives, *self._log_directives(), *table.directives],
                job_script_prologue=[*site_prologue, *self._prologue()],
                worker_extra_args=[*site_flags, *self._worker_flags(flags)],
                **{account_keyword: table.account},
            )

    def _walltime_text(self) -> str:
        """The walltime as the queue takes it. LSF has only hours and minutes."""
        if self.table.kind != "lsf":
            return self.table.walltime
        hours, minutes = divmod(math.ceil(self._walltime / 60), 60)
        return f"{hours}:{minutes:02}"

    def _worker_flags(self, more: Sequence[str]) -> list[str]:
        stagger = self.lifetime / _STAGGERS_PER_LIFETIME
        flags = ["--lifetime", f"{self.lifetime:.0f}s", "--lifetime-stagger", f"{stagger:.0f}s", *more]
        flags += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        return [shlex.quote(flag) for flag in flags]

    def _log_directives(self) -> list[str]:
        if self.logs is None:
            return []
        quote = "" if _PLAIN.fullmatch(str(self.logs)) else '"'
        directives = []
        for flag, suffix in (("-e", "err"), ("-o", "out")):
            name = "" if self.table.kind == "pbs" else f"{_JOB_NAME}-%J.{suffix}"  # PBS names the files itself
            directives.append(f"{flag} {quote}{self.logs}/{name}{quote}")
        return directives

    def _prologue(self) -> list[str]:
        lines = [f"module load {shlex.quote(module)}" for module in self.table.modules]
        for entry in (*_MALLOC_SETTINGS, *self.table.environment):
            name, _, value = entry.partition("=")
            lines.append(f"export {name}={shlex.quote(value)}")
        return lines


def _check_texts(table: BatchJobs, logs: Path | None) -> None:
    """Refuse a table that names no address to listen on, or has text that a shell or a queue would interpret."""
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
    total = 0
    if parts is not None:
        hours, minutes, seconds = map(int, parts.groups())
        total = 3600 * hours + 60 * minutes + seconds
    if total == 0:
        raise InputError(f'cluster.walltime must be hours:minutes:seconds, such as "01:00:00", not {text!r}')
    return total


def _parsed(key: str, text: str) -> float:
    """The bytes of the key "memory", or the seconds of any other."""
    from dask.utils import parse_bytes, parse_timedelta

    try:
        return float(parse_bytes(text) if key == "memory" else parse_timedelta(text))
    except (ValueError, KeyError, IndexError):
        example = "8 GB" if key == "memory" else "50m"
        raise InputError(f'cluster.{key} must be a number with a unit, such as "{example}", not {text!r}') from None
