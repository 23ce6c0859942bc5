"""Real schedulers, workers and servers for tests, all on loopback."""

import os
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
from support import wait_until

QUIET = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
BIN = Path(sys.executable).parent


@contextmanager
def running(*command, **options):
    """A background process, which is ended with its children afterwards."""
    options.setdefault("env", {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"})
    process = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options)
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            for member in (*process.children(recursive=True), process):
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()


@contextmanager
def dask_cluster(folder, workers, threads=1):
    """`dask scheduler` and `dask worker` processes. Yields the scheduler file and the processes."""
    file = folder / "scheduler.json"
    with ExitStack() as stack:
        where = ["--host", "127.0.0.1", "--scheduler-file", file, *QUIET]
        processes = [stack.enter_context(running(BIN / "dask", "scheduler", "--port", 0, *where))]
        processes += [stack.enter_context(dask_worker(file, threads=threads)) for _ in range(workers)]
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        yield file, processes


def dask_worker(file, *arguments, threads=1, **options):
    where = ["--host", "127.0.0.1", "--scheduler-file", file, *QUIET]
    return running(BIN / "dask", "worker", "--nthreads", threads, "--no-nanny", *where, *arguments, **options)


def listening_addresses(process):
    sockets = [socket for member in (process, *process.children(recursive=True)) for socket in member.net_connections()]
    return [socket.laddr for socket in sockets if socket.status == psutil.CONN_LISTEN]


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def finish(process):
    """The exit status and the messages of a `start_command`."""
    _, messages = process.communicate(timeout=200)
    assert "Traceback" not in messages, messages
    return process.returncode, messages
