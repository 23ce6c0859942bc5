"""Submitting tasks and collecting their results, without ever waiting in silence."""

import asyncio
import itertools
import pickle
import queue
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, wait
from contextlib import suppress
from typing import Any, Self

from cem_pipeline.runtime.code_version import CODE_VERSION
from cem_pipeline.runtime.in_worker import forget_run, hand_over, run_task
from cem_pipeline.runtime.pools import CONNECTION_LOST, Pool
from cem_pipeline.runtime.workers import free_stranded_tasks, wait_for_workers
from cem_pipeline.support.errors import HOW_TO_RESUME, ClusterError
from cem_pipeline.support.progress import progress

_QUIET_SECONDS = 2.0
_LIFETIMES = 3
_INLINE_BYTES = 50_000
_AHEAD = 2  # tasks for each worker


class TaskGroup:
    """The tasks of one run. Each is `function(state, *arguments)`, and must be safe to repeat.

    `state` is `prepare()`, called once in each worker process. The worker's threads share it, so a task must not
    change it, other than through caches that are safe for threads. Leaving the block cancels what is unfinished.
    """

    def __init__(self, pool: Pool, prepare: Callable[[], Any]) -> None:
        self._pool = pool
        self._prepare: Any = _Opaque(prepare)
        self._run = uuid.uuid4().hex  # Dask would answer a key that it has seen with the old result
        self._numbers = itertools.count()
        self._futures: list[Any] = []
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._collected = 0
        self._quiet = 0.0  # seconds with workers since the last result
        if len(pickle.dumps(prepare)) > _INLINE_BYTES:
            # One copy, as a task: unlike scattered data, it comes back if its worker is lost.
            self._prepare = pool.client.submit(hand_over, self._prepare, key=f"prepare-{self._run}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        client = self._pool.client
        with suppress(Exception):  # the cluster may be gone, and the first failure is the one to report
            if client.status == "running":
                client.cancel([future for future in self._futures if not future.done()])
                client.run(forget_run, self._run, on_error="ignore")

    def submit(self, function: Callable[..., Any], *arguments: object, after: list[Any] | None = None) -> Any:
        """Returns a future, which later tasks can name in `after`."""
        future = self._submitted(function, arguments, [after or []])
        future.add_done_callback(self._finished.put)
        self._futures.append(future)
        return future

    def chain(self, function: Callable[..., Any], *arguments: object, inputs: Sequence[Any], worker: str | None) -> Any:
        """Submit a task whose last arguments are the results of the futures `inputs`.

        It runs on `worker`, unless that has paused or gone.
        Its result stays on the cluster for as long as the future that is returned, or a later task, needs it.
        """
        # With `allow_other_workers`, any idle worker could steal the task, and would load the chain's data for it.
        return self._submitted(function, arguments, [[], *inputs], workers=[worker] if worker else None)

    def map(
        self, label: str, function: Callable[..., Any], arguments: Iterable[tuple[Any, ...]], count: int
    ) -> Iterator[Any]:
        """The results of `count` tasks, as they arrive.

        Arguments in a list are all submitted at once. Those from a generator may be large, and so may their results,
        so only a few of them are out at a time.
        """
        waiting = iter(arguments)
        with progress(label, count) as advance:
            while True:
                outstanding = len(self._futures) - self._collected
                room = count if isinstance(arguments, list) else _AHEAD * self._pool.slots() - outstanding
                for each in itertools.islice(waiting, max(room, 0)):
                    self.submit(function, *each)
                if self._collected == len(self._futures):
                    return
                for result in self._next_results():
                    yield result
                    advance(1)

    def results(self) -> Iterator[Any]:
        """The results not yet collected, as they arrive. No later task can name their futures."""
        while self._collected < len(self._futures):
            yield from self._next_results()

    def _submitted(
        self, function: Callable[..., Any], arguments: tuple[object, ...], futures: list[Any], **where: object
    ) -> Any:
        task = _Opaque((CODE_VERSION, self._run, function, arguments))
        key = f"{function.__name__}-{self._run}", next(self._numbers)
        with self._pool.talking() as client, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # scattered data would die with its worker
            return client.submit(run_task, task, self._prepare, *futures, key=key, **where)

    def _next_results(self) -> list[Any]:
        try:
            ready = [self._finished.get(timeout=_QUIET_SECONDS)]
        except queue.Empty:
            self._attend()
            return []
        while not self._finished.empty():
            ready.append(self._finished.get())
        self._collected += len(ready)
        results = self.gather(ready)
        for future in ready:
            future.release()  # or Dask would run it again whenever its worker leaves
        return results

    def gather(self, ready: list[Any]) -> list[Any]:
        """A result that has just left with its worker is computed again, so this may wait as long as any task."""
        from distributed import KilledWorker
        from distributed.comm.core import CommClosedError

        with self._pool.talking() as client:
            request = client.gather(ready, asynchronous=True)
            gathering = asyncio.run_coroutine_threadsafe(request, client.loop.asyncio_loop)
        try:
            while not wait([gathering], _QUIET_SECONDS).done:
                self._attend()
            return list(gathering.result())
        except KilledWorker as error:
            raise ClusterError(
                f"workers died repeatedly on one task, perhaps short of memory. {HOW_TO_RESUME}"
            ) from error
        except (CancelledError, CommClosedError) as error:
            raise ClusterError(CONNECTION_LOST) from error

    def _attend(self) -> None:
        """When nothing happens, make sure that something can."""
        self._quiet += _QUIET_SECONDS
        if self._quiet > _LIFETIMES * self._pool.worker_lifetime:
            raise ClusterError(
                f"no task has ended in {_LIFETIMES} lifetimes of a worker, so one is too short for them; "
                f"raise the walltime and the lifetime in [cluster]. {HOW_TO_RESUME}"
            )
        wait_for_workers(self._pool)
        with self._pool.talking() as client:
            client.run_on_scheduler(free_stranded_tasks, run=self._run)


class _Opaque:
    """Keeps Dask from searching a task's arguments for futures and nested tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content
