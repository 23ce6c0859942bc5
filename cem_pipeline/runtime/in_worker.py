"""What surrounds each task inside a worker: state shared by a run's tasks, one BLAS thread, and room in memory."""

import threading
from typing import Any

from cem_pipeline.runtime.code_version import CODE_VERSION, version_conflict
from cem_pipeline.support.limits import memory_limit
from cem_pipeline.support.threads import one_blas_thread

_KEPT_RUNS = 2  # a killed client never says that its run is over
_states: dict[str, Any] = {}
_states_lock = threading.Lock()


def run_task(task: Any, prepare: Any, predecessors: object, *inputs: object) -> Any:
    """Run a task with the state of its run. `predecessors` is there only to make Dask wait for those tasks."""
    version, run, function, arguments = task.content
    if version != CODE_VERSION:  # a worker that joined after the checks at the start
        raise version_conflict("a worker", CODE_VERSION, version)
    with one_blas_thread():
        return function(_state_of(run, prepare), *arguments, *inputs)


def _state_of(run: str, prepare: Any) -> Any:
    """The state that a run's tasks share. The first of them prepares it, after dropping those of the oldest runs."""
    with _states_lock:
        if run not in _states:
            for old in list(_states)[: 1 - _KEPT_RUNS]:
                del _states[old]
            _states[run] = prepare.content()
        return _states[run]


def hand_over(value: object) -> object:
    """Return the value. As a task, this puts it on the cluster in a form that survives the loss of a worker."""
    return value


def forget_run(run: str) -> None:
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
