"""Killed processes, full disks and races, with real processes."""

import os
import resource
import shutil
import signal
import subprocess
import sys

import psutil
import pytest
import xarray as xr
from distributed import Client
from processes import dask_cluster, finish, is_gone, listening_addresses
from support import changed_files, command, files_of, relative, shot_table, start_command, wait_until, write_workflow

import cem_pipeline as cem

TABLES = {
    "grid": {"extent": {"x": 1.0, "y": 1.0}, "cells": {"x": 48, "y": 48}},
    "basis": {"elements": {"x": 8, "y": 8}, "modes": 3, "layers": 2, "batch": 1},
    "shots": [shot_table(x={"start": 0.2, "stop": 0.8, "count": 300})],
    "receivers": {"at": {"x": [0.2, 0.7], "y": 0.2}},
    "time": {"end": 0.3, "step": 1e-3},
}


@pytest.fixture(scope="module")
def undisturbed(cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    cem.load_workflow(write_workflow(folder / "w.toml", **TABLES)).run(client=cluster)
    return folder


@pytest.fixture
def workflow(tmp_path):
    return write_workflow(tmp_path / "w.toml", **TABLES)


def assert_same_traces(folder, undisturbed):
    assert relative(*(xr.open_dataset(each / "result.zarr").traces for each in (folder, undisturbed))) < 1e-10


def wait_for(folder, pattern, count=1):
    wait_until(lambda: len(list(folder.glob(pattern))) >= count)


def records_of(store):
    return {name: file for name, file in files_of(store / "records").items() if file and name.endswith("/0")}


@pytest.mark.slow
@pytest.mark.parametrize("threads", [1, 2])
def test_workers_killed_in_a_build_and_in_a_survey(workflow, tmp_path, undisturbed, threads):
    with dask_cluster(tmp_path, workers=3, threads=threads) as (file, processes):
        client = start_command("run", workflow, "--scheduler", file, "--wait", 90)
        wait_for(tmp_path, "basis.zarr/records/elements/c/*/*/0", 30)
        processes[1].kill()
        assert not cem.open_basis(tmp_path / "basis.zarr").info()["complete"]
        wait_for(tmp_path, "result.zarr.partial/progress/[0-9]")
        processes[2].kill()
        assert not (tmp_path / "result.zarr").exists()
        assert finish(client)[0] == 0
    assert_same_traces(tmp_path, undisturbed)


@pytest.mark.slow
def test_the_embedded_cluster_is_on_loopback_and_replaces_its_workers(workflow, tmp_path):
    client = start_command("build", workflow, "--workers", 1)
    wait_for(tmp_path, "basis.zarr/records/elements/c/*/*/0", 5)
    assert {address.ip for address in listening_addresses(psutil.Process(client.pid))} == {"127.0.0.1"}
    (worker,) = psutil.Process(client.pid).children()
    worker.kill()
    assert finish(client)[0] == 0
    assert not cem.open_basis(tmp_path / "basis.zarr").verify()


@pytest.mark.slow
def test_a_lost_scheduler_is_reported(workflow, tmp_path):
    with dask_cluster(tmp_path, workers=1) as (file, processes):
        with Client(scheduler_file=file, set_as_default=False) as watcher:
            watcher.wait_for_workers(1)
        client = start_command("build", workflow, "--scheduler", file, "--wait", 3)
        wait_for(tmp_path, "basis.zarr/records/elements/c/*/*/0", 5)
        processes[0].kill()
        status, messages = finish(client)
    assert (status, "connection to the Dask scheduler was lost" in messages) == (1, True), messages


@pytest.mark.slow
def test_a_client_killed_again_and_again_only_ever_does_the_remaining_work(workflow, tmp_path, undisturbed):
    store, kept = tmp_path / "basis.zarr", {}
    for pattern, count, how in (
        ("basis.zarr/zarr.json", 1, signal.SIGKILL),
        ("basis.zarr/records/elements/c/*/*/0", 20, signal.SIGINT),
        ("basis.zarr/records/patches/c/*/*/0", 20, signal.SIGKILL),
        ("result.zarr.partial/progress/[0-9]", 1, signal.SIGKILL),
    ):
        client = start_command("run", workflow, "--workers", 1)
        wait_for(tmp_path, pattern, count)
        workers = psutil.Process(client.pid).children()
        client.send_signal(how)
        status, messages = finish(client)
        assert (status, "interrupted" in messages) == ((1, True) if how == signal.SIGINT else (-how, False))
        wait_until(lambda workers=workers: all(map(is_gone, workers)), seconds=20)
        assert kept.items() <= records_of(store).items()
        kept = records_of(store)
        assert not (tmp_path / "result.zarr").exists()
    outcome = command("run", workflow)
    assert (outcome.exit_code, "Resuming" in outcome.stderr) == (0, True)
    assert records_of(store) == kept
    assert_same_traces(tmp_path, undisturbed)


@pytest.mark.slow
def test_an_implicit_survey_killed_in_its_assembly_and_in_its_shots_resumes(tmp_path, cluster):
    tables = TABLES | {
        "grid": {"extent": {"x": 6.0, "y": 1.0}, "cells": {"x": 192, "y": 16}},
        "basis": {"elements": {"x": 48, "y": 4}, "modes": 6, "layers": 3, "penalty": "gap"},
        "shots": [
            shot_table(x={"start": 0.2, "stop": 5.8, "count": 400}) | {"wavelet": {"kind": "ricker", "frequency": 1.5}}
        ],
        "receivers": {"at": {"x": {"start": 0.1, "stop": 5.9, "count": 400}, "y": 0.2}},
        "time": {"end": 6.0, "trace_interval": 0.2},
        "solve": {"integrator": "implicit"},
    }
    (tmp_path / "whole").mkdir()
    whole = write_workflow(tmp_path / "whole" / "w.toml", **tables)
    cem.load_workflow(whole).build(client=cluster)
    store = shutil.copytree(tmp_path / "whole/basis.zarr", tmp_path / "basis.zarr")
    assert command("solve", whole, "--workers", 1).exit_code == 0  # as many as below, so that the plan is the same
    workflow, kept = write_workflow(tmp_path / "w.toml", **tables), {}
    for pattern in ("basis.zarr/cache/tile_*/zarr.json", "result.zarr.partial/progress/[0-9]"):
        client = start_command("solve", workflow, "--workers", 1)
        wait_for(tmp_path, pattern)
        client.kill()
        assert finish(client)[0] == -signal.SIGKILL
        kept = kept or {mark.parent: files_of(mark.parent) for mark in store.glob("cache/tile_*/zarr.json")}
    assert 0 < len(kept) < 6
    outcome = command("solve", workflow, "--workers", 2)
    assert (outcome.exit_code, "Resuming" in outcome.stderr) == (0, True)
    assert {tile: files_of(tile) for tile in kept} == kept
    assert relative(*(xr.open_dataset(each / "result.zarr").traces for each in (tmp_path, tmp_path / "whole"))) < 1e-4


def with_file_size_limit(limit):
    """Writes then fail in the kernel part-way, as they do on a full disk."""
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))}


@pytest.mark.slow
def test_failing_writes_lose_nothing(workflow, tmp_path, undisturbed, cluster):
    store = shutil.copytree(undisturbed / "basis.zarr", tmp_path / "basis.zarr")
    shutil.copytree(undisturbed / "result.zarr", tmp_path / "result.zarr")
    (store / "records/elements/c/5/5/0").unlink()
    before = files_of(store)
    status, messages = finish(start_command("build", workflow, "--workers", 1, **with_file_size_limit(2000)))
    assert (status, "cannot write to" in messages, "File too large" in messages) == (1, True, True)
    assert files_of(store) == before

    cem.load_workflow(workflow).build(client=cluster)
    before = files_of(tmp_path / "result.zarr")
    status, messages = finish(start_command("solve", workflow, "--overwrite", **with_file_size_limit(100_000)))
    assert (status, "cannot write to" in messages) == (1, True)
    assert files_of(tmp_path / "result.zarr") == before


def without_privilege(*arguments):
    """Root ignores file permissions unless it gives that power up."""
    prefix = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.geteuid() == 0 else []
    program = [*prefix, sys.executable, "-m", "cem_pipeline", *map(str, arguments)]
    return finish(subprocess.Popen(program, stderr=subprocess.PIPE, text=True))


@pytest.mark.skipif(os.geteuid() == 0 and not shutil.which("setpriv"), reason="root can write anywhere")
@pytest.mark.slow
def test_a_read_only_store_solves_but_cannot_be_repaired(tmp_path, undisturbed):
    workflow = write_workflow(tmp_path / "w.toml", **TABLES | {"time": {"end": 0.3}})
    store = shutil.copytree(undisturbed / "basis.zarr", tmp_path / "basis.zarr")
    before = files_of(store)
    subprocess.run(["chmod", "-R", "a-w", store], check=True)
    try:
        status, messages = without_privilege("run", workflow)
        assert (status, "Cannot cache" in messages) == (0, True)
        (store / "records/patches/c/0/0").chmod(0o755)
        (store / "records/patches/c/0/0/0").unlink()
        (store / "records/patches/c/0/0").chmod(0o555)
        status, messages = without_privilege("build", workflow, "--workers", 1)
        assert (status, "Permission denied" in messages) == (1, True)
    finally:
        subprocess.run(["chmod", "-R", "u+w", store], check=True)
    assert changed_files(before, files_of(store)) == {"records/patches/c/0/0/0"}


@pytest.mark.slow
def test_a_second_build_of_one_store_is_refused(workflow, tmp_path, undisturbed):
    first = start_command("build", workflow, "--workers", 1)
    wait_for(tmp_path, "basis.zarr/zarr.json")
    first.send_signal(signal.SIGSTOP)
    try:
        outcomes = [command("build", workflow), command("build", workflow, "--rebuild")]
    finally:
        first.send_signal(signal.SIGCONT)
    assert all(outcome.exit_code == 1 and "another build is writing" in outcome.stderr for outcome in outcomes)
    assert finish(first)[0] == 0
    assert command("solve", workflow).exit_code == 0
    assert_same_traces(tmp_path, undisturbed)
