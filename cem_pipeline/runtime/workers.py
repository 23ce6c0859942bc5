"""Waiting for workers and asking them questions, while they come, pause and go."""

import time
import uuid
from collections.abc import Callable
from typing import Any

from cem_pipeline.runtime.pools import Pool
from cem_pipeline.support.errors import HOW_TO_RESUME, ClusterError
from cem_pipeline.support.limits import format_bytes
from cem_pipeline.support.progress import log

_EMBEDDED_START_SECONDS = 120.0  # a first import on a busy machine or a network disk is slow
_PAUSED_SECONDS = 30.0  # an idle worker has nothing more to free
_SILENT_SECONDS = 1.0  # a shorter wait for workers is not worth a warning
_POLL_SECONDS = 0.05


def wait_for_workers(pool: Pool) -> None:
    """Wait until some worker can take a task, or is still busy with one."""
    since = time.monotonic()
    was_paused = False
    has_warned = False
    while True:
        info = pool.scheduler_info()
        workers = info["workers"].values()
        where = f"the Dask scheduler at {info['address']}"
        paused = [worker for worker in workers if worker["status"] == "paused"]
        if paused and not pool.has_told_of_pause:
            pool.has_told_of_pause = True
            log.warning("Dask has paused %d of %d workers, %s", len(paused), len(workers), _memory_of(paused[0]))
        if any(worker["status"] == "running" for worker in workers) or any(map(_is_busy, paused)):
            return
        if was_paused != bool(paused):  # waiting for paused workers and for absent ones are timed apart
            since = time.monotonic()
            was_paused = bool(paused)
        waited = time.monotonic() - since
        if paused and waited > min(pool.wait, _PAUSED_SECONDS):
            raise ClusterError(
                f"every worker is paused, {_memory_of(paused[0])}; restart them with more. {HOW_TO_RESUME}"
            )
        patience = max(pool.wait, _EMBEDDED_START_SECONDS) if pool.is_embedded else pool.wait
        if waited > patience:
            raise ClusterError(f"{where} has had no workers for {patience:g} s; start some, or allow a longer wait")
        if not (has_warned or paused or pool.is_embedded) and waited > _SILENT_SECONDS:
            log.warning("%s has no workers; waiting up to %g s for one", where, pool.wait)
            has_warned = True
        time.sleep(_POLL_SECONDS)


def ask_workers(pool: Pool, question: Callable[..., Any], *arguments: object) -> dict[str, Any]:
    """Every worker's answer, by its address. A worker that leaves meanwhile is no fault."""
    suspects: set[str] = set()
    while True:
        wait_for_workers(pool)
        with pool.talking() as client:
            answers: dict[str, Any] = client.run(question, *arguments, on_error="return")
        failed = {address for address, answer in answers.items() if isinstance(answer, Exception)}
        if answers and not failed:
            return answers
        still_present = set(pool.scheduler_info()["workers"])
        failed_twice = failed & suspects & still_present
        if failed_twice:
            address = min(failed_twice)
            raise ClusterError(f"worker {address} does not answer the scheduler: {answers[address]}")
        suspects = failed


def free_stranded_tasks(dask_scheduler: Any, run: str) -> None:
    """Let a run's tasks go elsewhere if they wait for a worker that has paused or gone. It runs on the scheduler."""
    running = {worker.address for worker in dask_scheduler.running}
    for task in dask_scheduler.tasks.values():
        if task.worker_restrictions and running.isdisjoint(task.worker_restrictions) and run in str(task.key):
            task.loose_restrictions = True
    waiting = list(dask_scheduler.unrunnable)
    for worker in dask_scheduler.workers.values():
        if worker.status.name == "paused":
            waiting += [task for task in worker.processing if task not in worker.executing]
    stranded = [task.key for task in waiting if run in str(task.key)]
    dask_scheduler.transitions(dict.fromkeys(stranded, "released"), f"cem-free-{uuid.uuid4().hex}")


def _is_busy(worker: dict[str, Any]) -> bool:
    return bool(worker["metrics"].get("task_counts", {}).get("executing"))


def _memory_of(worker: dict[str, Any]) -> str:
    used = worker["metrics"]["memory"]
    limit = worker["memory_limit"]
    return f"for lack of memory: one holds {format_bytes(used)} of its {format_bytes(limit)}"
