"""A run leaves nothing on its workers that the next one would have to fit beside."""

import gc
import weakref

import pytest
from distributed import LocalCluster
from processes import LOOPBACK
from support import wait_until

import cem_pipeline as cem
from cem_pipeline.runtime.task_group import TaskGroup

alive = weakref.WeakSet()


class State:
    made = 0

    def __init__(self):
        alive.add(self)
        State.made += 1


class CyclicState(State):
    def __init__(self):
        super().__init__()
        self.itself = self


def count_states(state, *inputs):
    return len(alive)


@pytest.fixture
def pool():
    """Its one worker is a thread of this process, so that the test sees the states."""
    options = {"threads_per_worker": 1, "memory_limit": 0, "protocol": "tcp://", **LOOPBACK}
    alive.clear()
    State.made = 0
    gc.disable()  # or it might free a cycle by chance
    try:
        with (
            LocalCluster(n_workers=1, processes=False, **options) as local,
            cem.Cluster(scheduler=local.scheduler_address) as cluster,
        ):
            yield cluster._pool
    finally:
        gc.enable()


def states_seen_by(tasks):
    (count,) = tasks.gather([tasks.chain(count_states, inputs=[], worker=None)])
    return count


def test_a_task_that_arrives_after_the_end_of_its_run_prepares_nothing(pool):
    with TaskGroup(pool, State) as tasks:
        assert states_seen_by(tasks) == 1
    wait_until(tasks.chain(count_states, inputs=[], worker=None).done)
    assert (State.made, len(alive)) == (1, 0)


def test_a_new_run_drops_the_state_of_a_client_that_was_killed(pool):
    never_ended = TaskGroup(pool, State)
    assert states_seen_by(never_ended) == 1
    with TaskGroup(pool, State) as tasks:
        assert states_seen_by(tasks) == 1


def test_a_state_that_refers_to_itself_is_freed_before_the_next_is_prepared(pool):
    for _ in range(2):
        with TaskGroup(pool, CyclicState) as tasks:
            assert states_seen_by(tasks) == 1


def test_runs_that_share_a_worker_do_not_keep_dropping_each_others_states(pool):
    with TaskGroup(pool, State) as first, TaskGroup(pool, State) as second, TaskGroup(pool, State) as third:
        for tasks in [first, second, third] * 5:
            states_seen_by(tasks)
    assert State.made <= 5
