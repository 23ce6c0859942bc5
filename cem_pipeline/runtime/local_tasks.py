"""Running tasks in this process, in the same way as a `TaskGroup` runs them on workers."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import copy_context
from typing import Any, Self

from cem_pipeline.support.once import Once
from cem_pipeline.support.progress import progress
from cem_pipeline.support.threads import one_blas_thread


class LocalTasks:
    """Each task is `function(state, *arguments)`, where `state` is `prepare()`.

    With several `threads` the tasks run side by side, each with one BLAS thread.
    """

    def __init__(self, prepare: Callable[[], Any], threads: int = 1) -> None:
        self._state = Once(prepare)
        self._threads = threads
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._resources.close()

    def map(
        self, label: str, function: Callable[..., Any], arguments: Iterable[tuple[Any, ...]], count: int
    ) -> Iterator[Any]:
        """The results of `count` tasks. The first pays for what all share, and runs alone with its own bars."""
        waiting = iter(arguments)
        for first in itertools.islice(waiting, 1):
            yield function(self._state(), *first)
        if count < 2:
            return
        results: Iterator[Any] = (function(self._state(), *each) for each in waiting)
        with progress(label, count - 1) as advance:
            if self._threads > 1 and count > 2:
                self._resources.enter_context(one_blas_thread())
                executor = ThreadPoolExecutor(self._threads)
                self._resources.callback(executor.shutdown, cancel_futures=True)
                futures = [executor.submit(copy_context().run, function, self._state(), *each) for each in waiting]
                results = (future.result() for future in futures)
            for result in results:
                yield result
                advance(1)
