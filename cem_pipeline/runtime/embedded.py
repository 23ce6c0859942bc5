"""The embedded cluster: a scheduler in this process and workers beside it, all on loopback.

Workers are plain subprocesses, not Dask nannies. So a user's script needs no `__main__` guard, thread settings
do not leak into this process, and no worker outlives it.
"""

import logging
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Client

_RESTARTS = 5  # of each worker, so that one which cannot start is not tried for ever
_WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    # By default glibc hands each temporary array back to the kernel, and then faults it in again.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
}
_spares: list["_Supervisor"] = []


@contextmanager
def spare_worker() -> Iterator[None]:
    """Start a worker now, which the first embedded cluster within the block takes over."""
    _spares.append(_Supervisor())
    try:
        yield
    finally:
        while _spares:
            _spares.pop().stop()


@contextmanager
def embedded_cluster(workers: int) -> Iterator["Client"]:
    """Start a scheduler and this many workers, and yield a client of theirs."""
    with ExitStack() as stack:
        # The workers come first, so that their imports overlap ours.
        supervisors = [_spares.pop() if _spares else _Supervisor() for _ in range(workers)]
        stop = stack.enter_context(ExitStack())
        for supervisor in supervisors:
            stop.callback(supervisor.stop)
        from distributed import Client, LocalCluster

        cluster = LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            protocol="tcp://",
            scheduler_port=0,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        stack.callback(stop.close)  # before the scheduler closes
        for supervisor in supervisors:
            supervisor.connect(cluster.scheduler_address)
        yield stack.enter_context(Client(cluster, set_as_default=False))


class _Supervisor:
    """Runs one worker, and replaces it if it is killed."""

    def __init__(self) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="cem-worker-", ignore_cleanup_errors=True)
        self._command = [sys.executable, "-P", "-m", "cem_pipeline.runtime.worker", self._scratch.name]
        self._scheduler = ""
        self._lock = threading.Lock()
        self._stopping = False
        self._process = self._start()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def connect(self, scheduler: str) -> None:
        with self._lock:
            self._scheduler = scheduler
            self._send_address()

    def stop(self) -> None:
        with self._lock:
            self._stopping = True
            self._process.kill()
        self._thread.join()
        self._scratch.cleanup()

    def _start(self) -> subprocess.Popen[bytes]:
        python_path = os.pathsep.join(folder for folder in sys.path if folder)
        environment = {**os.environ, **_WORKER_ENVIRONMENT, "PYTHONPATH": python_path}
        # In a session of its own, Ctrl-C reaches only the client, which then shuts the workers down.
        return subprocess.Popen(
            self._command, bufsize=0, stdin=subprocess.PIPE, env=environment, start_new_session=True
        )

    def _send_address(self) -> None:
        with suppress(OSError, ValueError):  # the worker has died, and its successor will get the address
            if self._process.stdin:
                self._process.stdin.write(self._scheduler.encode())

    def _watch(self) -> None:
        for restarts_left in range(_RESTARTS, -1, -1):
            self._process.wait()
            with self._lock:
                if self._process.stdin:
                    self._process.stdin.close()
                if self._stopping or not restarts_left:
                    return
                self._process = self._start()
                self._send_address()
