"""Workers that are small, that pause, or that leave."""

import asyncio
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster, Status, get_worker
from processes import LOOPBACK, dask_cluster, dask_worker
from support import command, wait_until, write_workflow

import cem_pipeline as cem
from cem_pipeline.runtime.task_group import TaskGroup


@pytest.fixture
def local():
    """A scheduler whose workers are threads of this process. It starts with none."""
    options = {"threads_per_worker": 1, "memory_limit": 0, "protocol": "tcp://", **LOOPBACK}
    with LocalCluster(n_workers=0, processes=False, **options) as cluster:
        yield cluster


def add_workers(local, count):
    local.scale(total := len(local.workers) + count)
    wait_until(lambda: len(local.scheduler.running) == len(local.workers) == total)
    return list(local.workers.values())[-count:]


@pytest.mark.slow
def test_work_is_admitted_only_up_to_where_a_worker_pauses(tmp_path, caplog):
    """Both stages would fit in all of the worker's memory. It arrives only after the survey was planned."""
    grid = {"extent": {"x": 1.0, "y": 1.0}, "cells": {"x": 300, "y": 300}}
    path = write_workflow(tmp_path / "survey.toml", grid=grid, solve={"scheme": "fine", "integrator": "leapfrog"})
    survey, build = cem.load_workflow(path), cem.load_workflow(write_workflow(tmp_path / "build.toml"))
    assert all(240e6 < plan.worker_memory < 300e6 for plan in (survey.plan_solve(), build.plan()))
    with (
        dask_cluster(tmp_path, workers=0) as (file, _),
        cem.Cluster(scheduler=file, wait=90) as cluster,
        ThreadPoolExecutor() as pool,
    ):
        solving = pool.submit(survey.solve, client=cluster)
        wait_until(lambda: "has no workers" in caplog.text)
        with dask_worker(file, "--memory-limit", "300MB"):
            with pytest.raises(cem.InputError, match=r"each worker of this survey .* limit is 240 MB.*80%"):
                solving.result()
            with pytest.raises(cem.InputError, match=r"each worker of this build .* limit is 240 MB"):
                build.build(client=cluster)
    assert not list(tmp_path.glob("*.zarr*"))


@pytest.mark.slow
def test_a_paused_worker_is_reported_and_its_tasks_go_to_another(tmp_path, caplog):
    def fill_memory(state):
        worker = get_worker()
        worker.ballast = b"x" * int(0.85 * worker.memory_manager.memory_limit - worker.monitor.get_process_memory())
        while worker.status.name != "paused":
            time.sleep(0.01)
        return "filled"

    def add(state, first, second):
        return first + second

    with (
        ThreadPoolExecutor() as pool,
        dask_cluster(tmp_path, workers=0) as (file, _),
        dask_worker(file, "--memory-limit", "600MB"),
    ):
        with Client(scheduler_file=file, set_as_default=False) as watcher:
            watcher.wait_for_workers(1)
        with cem.Cluster(scheduler=file, wait=2) as cluster, TaskGroup(cluster._pool, dict) as tasks:
            tasks.submit(fill_memory)
            tasks.submit(add, 1, 2)
            results = tasks.results()
            assert next(results) == "filled"
            with pytest.raises(cem.ClusterError, match=r"every worker is paused.* of its 600 MB"):
                next(results)
            assert caplog.text.count("Dask has paused 1 of 1 workers") == 1
            with dask_worker(file):
                cluster.client.wait_for_workers(1)  # it counts only those that run
                assert pool.submit(list, tasks.results()).result(timeout=90) == [3]


@pytest.mark.parametrize("question", [b"imported_version", b"_sees"])
def test_a_worker_may_leave_during_the_first_checks(tmp_path, local, question):
    leaving, _ = add_workers(local, 2)
    answer, left = leaving.handlers["run"], []

    async def leave_when_asked(comm, function, **arguments):
        if question not in function:
            return await answer(comm, function, **arguments)
        left.append(asyncio.ensure_future(leaving.close_gracefully()))
        return comm.abort()

    leaving.handlers["run"] = leave_when_asked
    outcome = command("build", write_workflow(tmp_path / "w.toml"), "--scheduler", local.scheduler_address)
    assert (outcome.exit_code, bool(left)) == (0, True), outcome.stderr


def test_a_worker_that_stays_but_never_answers_is_named(tmp_path, local):
    (worker,) = add_workers(local, 1)
    worker.handlers["run"] = lambda comm, **_: comm.abort()
    outcome = command("build", write_workflow(tmp_path / "w.toml"), "--scheduler", local.scheduler_address)
    assert (outcome.exit_code, f"worker {worker.address} does not answer" in outcome.stderr) == (1, True)


def address_after_a_while(state, *inputs):
    time.sleep(0.1)
    return get_worker().address


def test_an_idle_worker_does_not_steal_from_a_chain(local):
    """It would have to hold the chain's region beside its own."""
    home, _ = add_workers(local, 2)
    with cem.Cluster(scheduler=local.scheduler_address) as cluster, TaskGroup(cluster._pool, dict) as tasks:
        futures = [tasks.chain(address_after_a_while, inputs=[], worker=home.address) for _ in range(20)]
        assert set(tasks.gather(futures)) == {home.address}


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["leaves", "pauses"])
def test_a_chain_goes_on_elsewhere_when_its_worker_cannot(local, fault):
    home, other = add_workers(local, 2)
    with cem.Cluster(scheduler=local.scheduler_address) as cluster, TaskGroup(cluster._pool, dict) as tasks:
        first = tasks.chain(address_after_a_while, inputs=[], worker=home.address)
        assert tasks.gather([first]) == [home.address]
        if fault == "leaves":
            local.sync(home.close)
        else:
            local.loop.add_callback(setattr, home, "status", Status.paused)
        wait_until(lambda: len(local.scheduler.running) == 1)
        second = tasks.chain(address_after_a_while, inputs=[first], worker=home.address)
        assert tasks.gather([second]) == [other.address]


def test_collected_tasks_are_not_repeated_when_their_worker_leaves(local):
    add_workers(local, 1)
    with cem.Cluster(scheduler=local.scheduler_address) as cluster, TaskGroup(cluster._pool, dict) as tasks:
        tasks.submit(len)
        assert list(tasks.results()) == [0]
        wait_until(lambda: not local.scheduler.tasks, seconds=30)


@pytest.mark.slow
def test_a_result_that_is_lost_with_the_last_worker_is_not_awaited_for_ever(local):
    add_workers(local, 1)
    with cem.Cluster(scheduler=local.scheduler_address, wait=1) as cluster, TaskGroup(cluster._pool, dict) as tasks:
        wait_until(tasks.submit(len).done)
        local.scale(0)
        wait_until(lambda: not local.scheduler.workers)
        with pytest.raises(cem.ClusterError, match="has had no workers"):
            list(tasks.results())


def test_no_thread_of_an_embedded_worker_waits_on_standard_input(cluster):
    """On Windows, one that does makes the import of NumPy hang."""
    cluster.client.wait_for_workers(2)
    is_empty = cluster.client.run(lambda: os.path.samestat(os.fstat(0), os.stat(os.devnull)))  # noqa: PTH116
    assert list(is_empty.values()) == [True, True]
