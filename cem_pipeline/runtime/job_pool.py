"""Keeping as many jobs in a batch queue as the work needs, and replacing those that end.

Dask's own `adapt()` counts workers and not jobs. So it never notices the end of a job with several workers
(dask/distributed#9102), and it cancels a whole job when one of its workers is idle.
"""

import itertools
import math
import re
import shlex
import subprocess
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import SchedulerPlugin

from cem_pipeline.runtime.job_script import JobScript
from cem_pipeline.support.errors import ClusterError
from cem_pipeline.support.progress import log

_POLL_SECONDS = 0.5
_COMMAND_SECONDS = 120.0  # the longest wait for a command that submits or cancels a job


@dataclass
class _Job:
    cancel: list[str]  # the command that cancels the job
    last_seen: float = 0.0  # when it last had a worker
    last_needed: float = field(default_factory=time.monotonic)


class _Arrivals(SchedulerPlugin):
    """When each job's first worker came, even if it left before anyone looked."""

    def __init__(self) -> None:
        self.times: dict[str, float] = {}

    def add_worker(self, scheduler: Any, worker: str) -> None:
        self.times.setdefault(_job_of(scheduler.workers[worker]), time.monotonic())


class JobPool:
    """The jobs of one run. `cluster` holds a scheduler in this process, which the workers reach with `flags`."""

    def __init__(self, cluster: Any, script: JobScript, flags: Sequence[str]) -> None:
        self._cluster = cluster
        self._script = script
        self._flags = flags
        self._jobs: dict[str, _Job] = {}
        self._names = (f"job{number}" for number in itertools.count())
        self._arrivals = _Arrivals()
        self._stopping = threading.Event()
        self._last_refusal = -math.inf
        # Long enough for a nanny to restart its worker, and for a lull between two stages to pass.
        self._patience = parse_timedelta(dask.config.get("distributed.deploy.lost-worker-timeout"))

    @contextmanager
    def running(self) -> Iterator[None]:
        """Keep jobs going within the block. The first is submitted at once, so that its refusal is an error."""
        self._cluster.scheduler.add_plugin(self._arrivals)
        self._submit()
        thread = threading.Thread(target=self._keep_adapting, daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._stopping.set()
            thread.join()
            for name in list(self._jobs):
                self._cancel(name)

    def _keep_adapting(self) -> None:
        table = self._script.table
        while not self._stopping.wait(_POLL_SECONDS):
            workers, present, busy = self._cluster.sync(self._observe)
            needed = math.ceil(workers / table.cores)
            wanted = min(max(1, needed), table.jobs)
            now = time.monotonic()
            # If there are too many jobs, those that still wait in the queue go first.
            most_useful_first = sorted(self._jobs, key=lambda name: (name not in busy, name not in present))
            for rank, name in enumerate(most_useful_first):
                job = self._jobs[name]
                if name in present:
                    job.last_seen = now
                if name in busy or rank < wanted:
                    job.last_needed = now
                if self._is_over(name, name in present, now):
                    self._cancel(name)
            if len(self._jobs) < wanted and now - self._last_refusal > self._patience:
                self._submit_further()

    def _is_over(self, name: str, has_workers: bool, now: float) -> bool:
        """Whether a job's workers have retired or are lost, or it has not been needed for a while."""
        job = self._jobs[name]
        arrived = self._arrivals.times.get(name, math.inf)
        has_retired = not has_workers and now - arrived > self._script.lifetime
        is_lost = now - max(arrived, job.last_seen) > self._patience
        is_spare = now - job.last_needed > self._patience
        return bool(has_retired or is_lost or is_spare)

    async def _observe(self) -> tuple[int, set[str], set[str]]:
        """How many workers the tasks could use, the jobs that have workers, and those that have tasks."""
        scheduler = self._cluster.scheduler
        jobs = {worker: _job_of(worker) for worker in scheduler.workers.values()}
        present = set(jobs.values())
        busy = {job for worker, job in jobs.items() if worker.processing}
        return scheduler.adaptive_target(), present, busy

    def _submit_further(self) -> None:
        try:
            self._submit()
        except ClusterError as refusal:
            is_first_refusal = self._last_refusal == -math.inf
            if is_first_refusal:
                log.warning("%s. Going on with the jobs there are, and trying again", refusal)
            self._last_refusal = time.monotonic()

    def _submit(self) -> None:
        """Submit one job. This avoids dask-jobqueue's `job.start()`, which throws away what LSF says."""
        name = next(self._names)
        kind = self._script.table.kind
        scheduler = self._cluster.scheduler
        try:
            job = self._script.job(scheduler.contact_address or scheduler.address, name, self._flags)
            with job.job_file() as file, Path(file).open() as text:
                arguments = [] if getattr(job, "use_stdin", False) else [file]
                answer = _run([*shlex.split(job.submit_command), *arguments], text)
        except (OSError, subprocess.TimeoutExpired) as error:
            raise ClusterError(f"cannot submit a {kind} job: {error}") from error
        found = re.search(job.job_id_regexp, answer.stdout)
        if answer.returncode or not found:
            reason = " ".join(f"{answer.stderr} {answer.stdout}".split()) or f"exit status {answer.returncode}"
            raise ClusterError(f"{kind} refused the job: {reason}")
        self._jobs[name] = _Job([*shlex.split(job.cancel_command), found["job_id"]])

    def _cancel(self, name: str) -> None:
        with suppress(OSError, subprocess.TimeoutExpired):  # workers end by themselves without their scheduler
            _run(self._jobs.pop(name).cancel, subprocess.DEVNULL)


def _job_of(worker: Any) -> str:
    return str(worker.name).partition("-")[0]


def _run(command: list[str], stdin: Any) -> subprocess.CompletedProcess[str]:
    # In a session of its own, the command survives Ctrl-C long enough to report the job's number.
    return subprocess.run(
        command, stdin=stdin, capture_output=True, errors="replace", timeout=_COMMAND_SECONDS, start_new_session=True
    )
