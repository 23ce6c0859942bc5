"""A cluster whose scheduler is in this process, and whose workers are jobs of a batch queue."""

import logging
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cem_pipeline.runtime.in_worker import usable_share
from cem_pipeline.runtime.job_script import BatchJobs, JobScript
from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.errors import ClusterError
from cem_pipeline.support.extras import require_extra
from cem_pipeline.support.limits import format_count
from cem_pipeline.support.progress import log

if TYPE_CHECKING:
    from distributed import Client

_SUBMIT = {"slurm": "sbatch", "pbs": "qsub", "lsf": "bsub"}


class BatchPool(Pool):
    """Keeps between one and `jobs` jobs going, as the work needs. `folder` must be visible to them."""

    def __init__(self, jobs: BatchJobs, folder: Path) -> None:
        super().__init__(jobs.wait)
        self._jobs = jobs
        self._folder = folder
        self._script = JobScript(jobs, folder)
        self.worker_lifetime = self._script.lifetime
        if self._script.interface is None:
            log.warning("cluster.host binds only the scheduler; set cluster.interface to say where the workers listen")

    def job_script(self) -> str:
        return str(self._script.job("SCHEDULER", "NAME").job_script())

    def slots(self) -> int:
        return self._jobs.jobs * self._jobs.cores

    def memory_per_task(self, slots: int) -> float:
        import dask
        import distributed  # noqa: F401 (importing it sets the defaults in Dask's configuration)

        pause = dask.config.get("distributed.worker.memory.pause")
        return self._script.memory / self._jobs.cores * usable_share(pause, has_nanny=True)

    @contextmanager
    def _connect(self) -> Iterator["Client"]:
        from distributed import Client, LocalCluster

        from cem_pipeline.runtime.job_pool import JobPool

        jobs = self._jobs
        script = self._script
        submit = _SUBMIT[jobs.kind]
        if shutil.which(submit) is None:
            raise ClusterError(f"{submit} is not on the PATH; run this on a login node, or run here with --workers")
        options = self._scheduler_options()
        security = None
        flags: list[str] = []
        with ExitStack() as stack:
            try:
                if jobs.tls:
                    security, flags = stack.enter_context(_temporary_tls(self._folder))
                if script.logs:
                    script.logs.mkdir(parents=True, exist_ok=True)
                cluster = LocalCluster(
                    n_workers=0, security=security, scheduler_kwargs=options, silence_logs=logging.CRITICAL
                )
            except (OSError, RuntimeError, ValueError) as error:
                raise ClusterError(f"cannot start a {jobs.kind} cluster: {error.__cause__ or error}") from error
            stack.enter_context(cluster)
            stack.enter_context(JobPool(cluster, script, flags).running())
            workers = format_count(jobs.cores, "worker")
            log.info("Submitted a %s job; up to %d will run, with %s each", jobs.kind, jobs.jobs, workers)
            yield stack.enter_context(Client(cluster, set_as_default=False))

    def _scheduler_options(self) -> dict[str, Any]:
        """The site's options for the scheduler, overridden by where and how the table says to listen."""
        jobs = self._jobs
        from_site = self._script.site("scheduler-options") or {}
        return {
            **from_site,
            "dashboard": False,
            "dashboard_address": "127.0.0.1:0",
            "host": jobs.host,
            "interface": None if jobs.host else jobs.interface,
            "protocol": "tls://" if jobs.tls else "tcp://",
        }


@contextmanager
def _temporary_tls(folder: Path) -> Iterator[tuple[Any, list[str]]]:
    """Credentials for one run, in a folder that only this user can read, and the workers' flags for them."""
    from distributed import Security

    require_extra("cryptography", "hpc", "TLS for a [cluster]")
    made: Any = Security.temporary()
    with tempfile.TemporaryDirectory(prefix=".cem-tls-", dir=folder) as private:
        cert = Path(private, "cert.pem")
        key = Path(private, "key.pem")
        cert.write_text(made.tls_ca_file)
        key.write_text(made.tls_worker_key)
        files = {f"tls_{role}_cert": os.fspath(cert) for role in ("client", "scheduler", "worker")}
        files |= {f"tls_{role}_key": os.fspath(key) for role in ("client", "scheduler", "worker")}
        flags = ["--tls-ca-file", str(cert), "--tls-cert", str(cert), "--tls-key", str(key)]
        yield Security(require_encryption=True, tls_ca_file=str(cert), **files), flags
