"""Bone on four workers that can each hold less than half of it, against one large process.

Dask's scheduler and workers are processes of their own, on loopback.
"""

import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from distributed import Client

import cem_pipeline as cem
from benchmarks.bench import Bench, run_cem
from benchmarks.case import Case, Row, Table, relative
from benchmarks.cases.million import TINY_CELLS, write_survey
from benchmarks.media.experiment import gather
from benchmarks.processes import Run

WORKERS = 4
LIMIT = 0.45  # of what one process needs for the whole system
KILLED_AT = 40  # steps
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def measure(bench: Bench) -> Iterator[Row]:
    folder = bench.folder()
    cells = bench.size(1600, TINY_CELLS)  # fewer would leave a worker little beyond an idle process's memory

    bench.cem("run", write_survey(bench, folder, cells, regions=2))  # it stores the basis and the propagator
    whole = run_cem("solve", write_survey(bench, folder, cells, regions=1), overwrite=True, workers=1)
    reference = gather(cem.open_result(folder / "result.zarr"))
    memory = max(whole.client_bytes, whole.worker_bytes)
    yield {"run": "One process", "seconds": whole.seconds, "memory": memory}

    # A tiny system would fit in any worker, so it is split on request.
    limit = bench.size(int(LIMIT * memory), 2 * 10**9)
    workflow = write_survey(bench, folder, cells, **bench.size({}, {"regions": WORKERS}))

    def outcome(label: str, run: Run) -> Row:
        error = relative(gather(cem.open_result(folder / "result.zarr")), reference)
        return {"run": label, "seconds": run.seconds, "memory": limit, "error": error}

    with limited_workers(folder, limit) as (client, scheduler):
        regions = cem.load_workflow(workflow).plan_solve(client=client, overwrite=True).regions
        run, samples = solve_and_watch(bench, client, scheduler, workflow)
        yield outcome(f"{regions} regions on {WORKERS} workers", run)
        if not bench.is_timed:
            return
        steps, seconds, scheduling, sent = np.subtract(samples[-2], samples[2])
        yield {"step": seconds / steps, "scheduling": scheduling / steps / WORKERS, "halos": sent / steps}

        victims = [client.run(lambda: psutil.Process().pid).popitem()[1]]

        def kill_one(step: float) -> None:
            if step >= bench.size(KILLED_AT, 1) and victims:
                psutil.Process(victims.pop()).kill()

        run, _ = solve_and_watch(bench, client, scheduler, workflow, kill_one)
        if victims:
            raise RuntimeError("the solve ended before a worker was killed")
        yield outcome(f"The same, with one worker killed at step {KILLED_AT} and replaced", run)


@contextmanager
def limited_workers(folder: Path, limit: int) -> Iterator[tuple[Client, psutil.Popen]]:
    """A client, and the process of its scheduler."""
    file = folder / "scheduler.json"
    with ExitStack() as stack:
        scheduler = stack.enter_context(_dask("scheduler", "--port", 0, "--scheduler-file", file))
        for _ in range(WORKERS):
            stack.enter_context(_dask("worker", "--nthreads", 1, "--memory-limit", limit, "--scheduler-file", file))
        client = stack.enter_context(Client(scheduler_file=file, set_as_default=False))
        client.wait_for_workers(WORKERS, timeout=300)
        yield client, scheduler


def solve_and_watch(
    bench: Bench,
    client: Client,
    scheduler: psutil.Popen,
    workflow: Path,
    at_step: Callable[[float], None] = lambda step: None,
) -> tuple[Run, list[list[float]]]:
    """The run, and samples of the steps taken, the time, the scheduler's own time and the bytes sent."""
    samples = []
    has_ended = threading.Event()

    def steps_taken(dask_scheduler: Any) -> float:
        groups = [group for name, group in dask_scheduler.task_groups.items() if name.startswith("_advance")]
        return float(sum(group.states["memory"] + group.states["released"] for group in groups) / WORKERS)

    def watch() -> None:
        while not has_ended.wait(bench.size(1.0, 0.1)):
            steps = client.run_on_scheduler(steps_taken)
            if steps:
                sent = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total, on_error="ignore")
                samples.append([steps, time.perf_counter(), sum(scheduler.cpu_times()[:2]), sum(sent.values())])
                at_step(steps)

    with ThreadPoolExecutor(1) as thread:
        watcher = thread.submit(watch)
        try:
            run = run_cem("solve", workflow, overwrite=True, scheduler=client.scheduler.address)
        finally:
            has_ended.set()
    watcher.result()  # its error must fail the case, since the run would not be the one that its row describes
    return run, samples


@contextmanager
def _dask(*arguments: object) -> Iterator[psutil.Popen]:
    program = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK]
    process = psutil.Popen(program, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        for member in (process, *process.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                member.kill()


RUNS = Table(
    {
        "Run": "{run}",
        "Memory of the process, or the limit of each worker": "{memory:bytes}",
        "`cem solve`": "{seconds:time}",
        "Traces, against one process": "{error:.1e}",
    }
)
STEPS = Table(
    {
        "A step of all regions": "{step:time}",
        "The scheduler's time, for each region and step": "{scheduling:time}",
        "Halos sent in a step": "{halos:bytes}",
    }
)
CASE = Case(
    "regions", "A system split among small workers, of which one is lost", 14, measure, (RUNS, STEPS), {"error": 2e-3}
)
