"""What surrounds each task inside a worker: state shared by a run's tasks, one BLAS thread, and room in memory."""

import threading
from typing import Any

from cem_pipeline.runtime.code_version import CODE_VERSION, version_conflict
from cem_pipeline.support.limits import memory_limit
from cem_pipeline.support.threads import one_blas_thread

_KEPT_RUNS = 2  # a killed client never says that its run is over
_states: dict[str, Any] = {}
_states_lock = threading.Lock()


def run_task(task: Any, prepare: Any, predecessors: object) -> Any:
    version, run, function, arguments = task.content
    if version != CODE_VERSION:  # a worker that joined after the checks at the start
        raise version_conflict("a worker", CODE_VERSION, version)
    with one_blas_thread():
        with _states_lock:
            if run not in _states:
                for old in list(_states)[: 1 - _KEPT_RUNS]:
                    del _states[old]
                _states[run] = prepare.content()
            state = _states[run]
        return function(state, *arguments)


def hand_over(value: object) -> object:
    return value


def forget_run(run: str) -> None:
    _states.pop(run, None)


def memory_per_task(dask_worker: Any) -> float:
    manager, limit = dask_worker.memory_manager, float(memory_limit())
    if manager.memory_limit:
        limit = min(limit, manager.memory_limit * usable_share(manager.memory_pause_fraction, bool(dask_worker.nanny)))
    return limit / int(dask_worker.state.nthreads)


def usable_share(pause: float, has_nanny: bool) -> float:
    """How much of its limit a worker can use before it pauses, or its nanny kills it. Either may be off."""
    import dask

    return float(min(pause or 1, (has_nanny and dask.config.get("distributed.worker.memory.terminate")) or 1))
