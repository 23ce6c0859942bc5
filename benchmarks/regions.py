"""The bone of million.py on four workers that can each hold less than half of it, against one large process.

An argument names a folder in which to keep the store.
Dask's scheduler and workers are processes of their own, on loopback.
"""

import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil
from common import relative, report, scratch, timed_cem
from distributed import Client
from million import write_survey

import cem_pipeline as cem

CELLS = 1600  # fewer would leave a worker little beyond an idle process's memory
WORKERS = 4
LIMIT = 0.45  # of what one process needs for the whole system
KILLED_AT = 40  # steps
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def dask(*arguments):
    program = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK]
    process = psutil.Popen(program, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        for member in (*process.children(recursive=True), process):
            with suppress(psutil.NoSuchProcess):
                member.kill()


def steps_taken(dask_scheduler):
    groups = [group for name, group in dask_scheduler.task_groups.items() if name.startswith("_advance")]
    return sum(group.states["memory"] + group.states["released"] for group in groups) / WORKERS


def processor_seconds(process):
    return sum(sum(member.cpu_times()[:2]) for member in (process, *process.children(recursive=True)))


def solve_and_watch(client, scheduler, workflow, at_step=lambda step: None):
    """The run, and for each second of stepping: the steps, the time, the scheduler's time and the bytes sent."""
    samples = []
    has_ended = threading.Event()

    def watch():
        while not has_ended.wait(1.0):
            steps = client.run_on_scheduler(steps_taken)
            if steps:
                sent = client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total, on_error="ignore")
                samples.append((steps, time.perf_counter(), processor_seconds(scheduler), sum(sent.values())))
                at_step(steps)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        return timed_cem("solve", workflow, "--overwrite", "--scheduler", client.scheduler.address), samples
    finally:
        has_ended.set()
        watcher.join()


def main(folder):
    def traces():
        return cem.open_result(folder / "result.zarr").traces.values

    timed_cem("run", write_survey(folder, CELLS, regions=2), "--overwrite")  # it stores the basis and the propagator
    report("unknowns", f"{cem.open_basis(folder / 'basis.zarr').dimension:,}")
    whole = timed_cem("solve", write_survey(folder, CELLS, regions=1), "--overwrite", "--workers", 1)
    reference = traces()
    size = max(whole.client_bytes, whole.worker_bytes)
    report("one process", f"{whole.seconds:.0f} s", f"{size / 1e9:.2f} GB")

    workflow, file = write_survey(folder, CELLS), folder / "scheduler.json"
    file.unlink(missing_ok=True)
    with ExitStack() as stack:
        scheduler = stack.enter_context(dask("scheduler", "--port", 0, "--scheduler-file", file))
        options = ["--nthreads", 1, "--memory-limit", int(LIMIT * size), "--scheduler-file", file]
        for _ in range(WORKERS):
            stack.enter_context(dask("worker", *options))
        client = stack.enter_context(Client(scheduler_file=file))
        client.wait_for_workers(WORKERS)
        plan = cem.load_workflow(workflow).plan_solve(client=client, overwrite=True)
        report(f"{plan.regions} regions on workers limited to", f"{LIMIT * size / 1e9:.2f} GB")

        run, samples = solve_and_watch(client, scheduler, workflow)
        report("  solve", f"{run.seconds:.0f} s", f"{relative(traces(), reference):.1e} off; at most 2e-3")
        steps, seconds, scheduling, sent = (last - first for first, last in zip(samples[2], samples[-2], strict=True))
        report("  a step of all regions", f"{1e3 * seconds / steps:.0f} ms")
        report("  the scheduler's time for each region and step", f"{1e3 * scheduling / steps / WORKERS:.1f} ms")
        report("  halos that are sent in a step", f"{sent / steps / 1e6:.2f} MB")

        victims = [client.run(lambda: psutil.Process().pid).popitem()[1]]

        def kill_one(step):
            if step >= KILLED_AT and victims:
                psutil.Process(victims.pop()).kill()

        run, _ = solve_and_watch(client, scheduler, workflow, kill_one)
        if victims:
            sys.exit("the solve ended before a worker was killed")
        report(
            "  with a worker killed, which its nanny replaces",
            f"{run.seconds:.0f} s",
            f"{relative(traces(), reference):.1e} off",
        )


if __name__ == "__main__":
    with scratch() as temporary:
        main(Path(sys.argv[1]) if len(sys.argv) > 1 else temporary)
