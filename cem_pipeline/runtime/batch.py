"""Workers as jobs of a batch queue, through dask-jobqueue.

Text from a workflow stays text in the job script: what goes on a command line is quoted, and what goes in the
queue's directives, which have no quoting in common, is limited to plain characters.
"""

import math
import os
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cem_pipeline.runtime.cluster import Cluster
from cem_pipeline.support.errors import ClusterError, InputError
from cem_pipeline.support.extras import require_extra
from cem_pipeline.support.progress import log

if TYPE_CHECKING:
    from distributed import Client

_QUEUES = {"slurm": ("SLURMCluster", "sbatch"), "pbs": ("PBSCluster", "qsub"), "lsf": ("LSFCluster", "bsub")}
_PLAIN = re.compile(r"[\w.,:@/+][\w.,:@/+=-]*", re.ASCII)
_VARIABLE = re.compile(r"[A-Za-z_]\w*", re.ASCII)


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


class BatchCluster(Cluster):
    """Keeps between one and `jobs` jobs going, as the work needs. `folder` must be visible to them."""

    def __init__(self, jobs: BatchJobs, folder: Path) -> None:
        super().__init__(wait=jobs.wait)
        if (jobs.interface is None) == (jobs.host is None):
            raise InputError(
                "[cluster] needs exactly one of interface and host: where this machine listens for the compute nodes"
            )
        self._embedded = False
        self._jobs = jobs
        self._folder = folder
        self._refusals: list[str] = []
        self._memory = _parsed("memory", jobs.memory)
        self._options = _job_options(jobs, folder)

    def _job_script(self) -> str:
        options = {**self._options, "log_directory": None}  # dask-jobqueue would create it
        return str(self._job_class()("SCHEDULER", "NAME", **options).job_script())

    def _slots(self) -> int:
        return self._jobs.jobs * self._jobs.cores

    def _memory_per_task(self, slots: int) -> float:
        return self._memory / self._jobs.cores

    @contextmanager
    def _connect(self) -> Iterator["Client"]:
        from distributed import Client

        jobs, (_, submit) = self._jobs, _QUEUES[self._jobs.kind]
        if shutil.which(submit) is None:
            raise ClusterError(f"{submit} is not on the PATH; run this on a login node, or run here with --workers")
        listening = {"host": jobs.host} if jobs.host else {"interface": jobs.interface}
        with ExitStack() as stack:
            options = dict(self._options)
            if jobs.tls:
                options["security"], flags = stack.enter_context(_temporary_tls(self._folder))
                options["worker_extra_args"] = [*options["worker_extra_args"], *flags]
            try:
                queue = self._cluster_class()(
                    job_cls=self._job_class(),
                    scheduler_options={**listening, "dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    protocol="tls://" if jobs.tls else "tcp://",
                    silence_logs="critical",
                    **options,
                )
                stack.enter_context(queue)
                # The first job is submitted in the foreground, so that a refusal is seen.
                queue.scale(jobs=1)
                queue.sync(queue._correct_state)
            except (OSError, RuntimeError, ValueError) as error:
                raise ClusterError(f"cannot start a {jobs.kind} cluster: {error.__cause__ or error}") from error
            if self._refusals:
                raise ClusterError(f"{jobs.kind} refused the job: {self._refusals[0]}")
            log.info("Submitted a %s job; up to %d will run, with %d workers each", jobs.kind, jobs.jobs, jobs.cores)
            queue.adapt(minimum_jobs=1, maximum_jobs=jobs.jobs)
            yield stack.enter_context(Client(queue, set_as_default=False))

    def _cluster_class(self) -> Any:
        return getattr(require_extra("dask_jobqueue", "hpc", "a [cluster] table"), _QUEUES[self._jobs.kind][0])

    def _job_class(self) -> Any:
        from distributed.core import Status

        def drop_security(job: Any, *arguments: Any, security: object = None, **options: Any) -> None:
            base.__init__(job, *arguments, **options)  # it would write the certificates' paths unquoted

        async def start(job: Any) -> None:
            try:
                await base.start(job)
            except RuntimeError as error:  # nobody awaits this, so it would be lost
                self._refusals.append(" ".join(str(error).rpartition("stderr:\n")[2].split()))
                job.status = Status.running  # or Dask fails an assertion, and then submits it again and again
                if len(self._refusals) == 1 and self._client is not None:
                    log.warning("the queue refused a further job: %s", self._refusals[0])

        base = self._cluster_class().job_cls
        return type(base.__name__, (base,), {"__init__": drop_security, "start": start})


def _job_options(jobs: BatchJobs, folder: Path) -> dict[str, Any]:
    import dask

    logs = None if jobs.logs is None else str(folder / jobs.logs)
    for key, value in (("queue", jobs.queue), ("account", jobs.account), ("host", jobs.host), ("logs", logs)):
        if value is not None and not _PLAIN.fullmatch(value):
            raise InputError(f"cluster.{key} may hold only letters, digits and _.,:@/+=-, not {value!r}")
    for directive in jobs.directives:
        if not (directive.startswith("-") and directive.isprintable()):
            raise InputError(f"each of cluster.directives must be one line that starts with -, not {directive!r}")

    walltime = re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d)", jobs.walltime, re.ASCII)
    if walltime is None or not (seconds := 3600 * int(walltime[1]) + 60 * int(walltime[2]) + int(walltime[3])):
        raise InputError(f'cluster.walltime must be hours:minutes:seconds, such as "01:00:00", not {jobs.walltime!r}')
    # Workers retire before the queue kills them, and not all at once; adaptive scaling replaces them.
    lifetime = 0.85 * seconds if jobs.lifetime is None else _parsed("lifetime", jobs.lifetime)
    if not 0 < 1.1 * lifetime <= seconds:
        raise InputError(f"cluster.lifetime = {jobs.lifetime!r} must be at most 90% of the walltime")
    arguments = ["--lifetime", f"{lifetime:.0f}s", "--lifetime-stagger", f"{lifetime / 20:.0f}s"]
    arguments += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    if jobs.interface is not None:
        arguments += ["--interface", jobs.interface]

    prologue = list(dask.config.get(f"jobqueue.{jobs.kind}.job-script-prologue", None) or [])
    prologue += [f"module load {shlex.quote(module)}" for module in jobs.modules]
    for entry in ("MALLOC_TRIM_THRESHOLD_=134217728", "MALLOC_MMAP_THRESHOLD_=33554432", *jobs.environment):
        name, equals, value = entry.partition("=")
        if not (equals and _VARIABLE.fullmatch(name)):
            raise InputError(f"each of cluster.environment must be NAME=value, not {entry!r}")
        prologue.append(f"export {name}={shlex.quote(value)}")
    if any("\n" in line or "\r" in line for line in (*jobs.modules, *jobs.environment, *arguments, jobs.python or "")):
        raise InputError("the texts in [cluster] cannot hold line breaks")

    return {
        "cores": jobs.cores,
        "processes": jobs.cores,
        "memory": f"{_parsed('memory', jobs.memory):.0f} B",
        "walltime": "{}:{:02}".format(*divmod(math.ceil(seconds / 60), 60)) if jobs.kind == "lsf" else jobs.walltime,
        "queue": jobs.queue,
        "project" if jobs.kind == "lsf" else "account": jobs.account,
        "job_name": "cem-worker",
        "python": shlex.quote(jobs.python or sys.executable),
        "log_directory": logs,
        "job_extra_directives": list(jobs.directives),
        "job_script_prologue": prologue,
        "worker_extra_args": list(map(shlex.quote, arguments)),
    } | ({"use_stdin": True} if jobs.kind == "lsf" else {})


def _parsed(key: str, text: str) -> float:
    from dask.utils import parse_bytes, parse_timedelta

    try:
        return float(parse_bytes(text) if key == "memory" else parse_timedelta(text))
    except (ValueError, KeyError, IndexError):
        example = "8 GB" if key == "memory" else "50m"
        raise InputError(f'cluster.{key} must be a number with a unit, such as "{example}", not {text!r}') from None


@contextmanager
def _temporary_tls(folder: Path) -> Iterator[tuple[Any, list[str]]]:
    """Credentials for one run, in a folder that only this user can read, and the workers' flags for them."""
    from distributed import Security

    require_extra("cryptography", "hpc", "TLS for a [cluster]")
    made: Any = Security.temporary()
    with tempfile.TemporaryDirectory(prefix=".cem-tls-", dir=folder) as private:
        cert, key = Path(private, "cert.pem"), Path(private, "key.pem")
        cert.write_text(made.tls_ca_file)
        key.write_text(made.tls_worker_key)
        files = {f"tls_{role}_cert": os.fspath(cert) for role in ("client", "scheduler", "worker")}
        files |= {f"tls_{role}_key": os.fspath(key) for role in ("client", "scheduler", "worker")}
        flags = ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key]
        yield Security(require_encryption=True, tls_ca_file=str(cert), **files), [shlex.quote(str(f)) for f in flags]
