"""What surrounds each task inside a worker: state shared by a run's tasks, and one BLAS thread."""

import threading
from typing import Any

from cem_pipeline.support.errors import ClusterError
from cem_pipeline.support.threads import one_blas_thread
from cem_pipeline.version import __version__

_KEPT_RUNS = 2  # a killed client never says that its run is over
_states: dict[str, Any] = {}
_states_lock = threading.Lock()


def run_task(task: Any, prepare: Any, predecessors: object) -> Any:
    version, run, function, arguments = task.content
    if version != __version__:  # a worker that joined after the checks at the start
        raise ClusterError(f"a worker has version {__version__} of cem-pipeline, and the client has {version}")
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
