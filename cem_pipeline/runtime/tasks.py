"""Submitting tasks and collecting their results, without ever waiting in silence."""

import pickle
import queue
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, Self

from cem_pipeline.runtime.cluster import Cluster
from cem_pipeline.runtime.in_worker import forget_run, hand_over, run_task
from cem_pipeline.runtime.preflight import wait_for_workers
from cem_pipeline.support.errors import HOW_TO_RESUME, ClusterError
from cem_pipeline.version import __version__

_QUIET_SECONDS = 2.0
_INLINE_BYTES = 50_000


class TaskGroup:
    """The tasks of one run. Each is `function(state, *arguments)`, and must be safe to repeat.

    `state` is `prepare()`, called once in each worker process. Leaving the block cancels what is unfinished.
    """

    def __init__(self, cluster: Cluster, prepare: Callable[[], Any]) -> None:
        self._cluster = cluster
        self._prepare: Any = _Opaque(prepare)
        self._run = uuid.uuid4().hex  # Dask would answer a key that it has seen with the old result
        self._futures: list[Any] = []
        self._finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._collected = 0
        if len(pickle.dumps(prepare)) > _INLINE_BYTES:
            # One copy, as a task: unlike scattered data, it comes back if its worker is lost.
            self._prepare = cluster.client.submit(hand_over, self._prepare, key=f"prepare-{self._run}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        client = self._cluster.client
        with suppress(Exception):  # the cluster may be gone, and the first failure is the one to report
            if client.status == "running":
                client.cancel([future for future in self._futures if not future.done()])
                client.run(forget_run, self._run, on_error="ignore")

    def submit(self, function: Callable[..., Any], *arguments: object, after: list[Any] | None = None) -> Any:
        """Returns a future, which later tasks can name in `after`."""
        future = self._cluster.client.submit(
            run_task,
            _Opaque((__version__, self._run, function, arguments)),
            self._prepare,
            after or [],
            key=(f"{function.__name__}-{self._run}", len(self._futures)),
        )
        future.add_done_callback(self._finished.put)
        self._futures.append(future)
        return future

    def results(self) -> Iterator[Any]:
        """The results not yet collected, as they arrive."""
        while self._collected < len(self._futures):
            try:
                ready = [self._finished.get(timeout=_QUIET_SECONDS)]
            except queue.Empty:
                self._ask(wait_for_workers, self._cluster)
                continue
            while not self._finished.empty():
                ready.append(self._finished.get())
            self._collected += len(ready)
            yield from self._ask(self._cluster.client.gather, ready)

    def _ask(self, request: Callable[[Any], Any], argument: object) -> Any:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker
        from distributed.comm.core import CommClosedError

        if self._cluster.client.status != "running":
            raise ClusterError(f"the connection to the Dask scheduler was lost. {HOW_TO_RESUME}")
        try:
            return request(argument)
        except KilledWorker as error:
            raise ClusterError(
                f"workers died repeatedly on one task, perhaps short of memory. {HOW_TO_RESUME}"
            ) from error
        except (CancelledError, CommClosedError) as error:
            raise ClusterError(f"the connection to the Dask scheduler was lost. {HOW_TO_RESUME}") from error


class _Opaque:
    """Keeps Dask from searching a task's arguments for futures and nested tasks."""

    def __init__(self, content: Any) -> None:
        self.content = content
