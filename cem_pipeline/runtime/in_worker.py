"""What surrounds each task inside a worker: state shared by a run's tasks, one BLAS thread, and room in memory."""

import gc
import threading
from typing import Any

from cem_pipeline.runtime.code_version import CODE_VERSION, version_conflict
from cem_pipeline.support.limits import memory_limit
from cem_pipeline.support.once import Once
from cem_pipeline.support.threads import one_blas_thread

_states: dict[str, Once[Any]] = {}
_begun: set[str] = set()
_ended: set[str] = set()
_lock = threading.Lock()


def run_task(task: Any, prepare: Any, predecessors: object, *inputs: object) -> Any:
    """Run a task with the state of its run. `predecessors` is there only to make Dask wait for those tasks."""
    version, run, function, arguments = task.content
    if version != CODE_VERSION:  # a worker that joined after the checks at the start
        raise version_conflict("a worker", CODE_VERSION, version)
    state = _state_of(run, prepare)
    if state is None:  # nobody waits for this task, and a state that it prepared would stay
        return None
    with one_blas_thread():
        return function(state(), *arguments, *inputs)


def _state_of(run: str, prepare: Any) -> Once[Any] | None:
    """The state that a run's tasks share, or None if the run has ended.

    A run is planned for the worker's whole memory, and a killed client never says that its run is over.
    So a new run drops the states of all others, and one that is still going prepares its own again.
    """
    with _lock:
        if run in _ended:
            return None
        if run not in _begun:
            _begun.add(run)
            _states.clear()
            gc.collect()  # a state may refer to itself
        return _states.setdefault(run, Once(prepare.content))


def hand_over(value: object) -> object:
    """Return the value. As a task, this puts it on the cluster in a form that survives the loss of a worker."""
    return value


def forget_run(run: str) -> None:
    with _lock:
        _ended.add(run)
        _states.pop(run, None)


def memory_per_task(dask_worker: Any) -> float:
    """The bytes that each thread of this worker may use."""
    manager = dask_worker.memory_manager
    limit = float(memory_limit())
    if manager.memory_limit:
        share = usable_share(manager.memory_pause_fraction, has_nanny=bool(dask_worker.nanny))
        limit = min(limit, manager.memory_limit * share)
    return limit / int(dask_worker.state.nthreads)


def usable_share(pause: float, has_nanny: bool) -> float:
    """How much of its limit a worker can use before it pauses, or its nanny kills it. Either may be off."""
    import dask

    terminate = dask.config.get("distributed.worker.memory.terminate") if has_nanny else None
    return float(min(pause or 1, terminate or 1))
