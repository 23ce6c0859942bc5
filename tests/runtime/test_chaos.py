"""Random faults in builds and surveys. Each must end in the right answer, or in an error whose advice leads to it."""

import random
import shutil
import signal
from contextlib import suppress

import psutil
import pytest
from processes import finish, is_gone
from support import command, relative, shot_table, start_command, wait_until, write_workflow

import cem_pipeline as cem
from cem_pipeline.results.opening import reading_chunks

pytestmark = pytest.mark.slow

ROUNDS, DAMAGES_IN_EACH = 40, 4  # with each round's kill, 200 faults
TABLES = {
    "grid": {"extent": {"x": 3.0, "y": 1.0}, "cells": {"x": 48, "y": 16}},
    "basis": {"elements": {"x": 12, "y": 4}, "modes": 5, "layers": 3, "penalty": "gap", "batch": 4},
    "shots": [
        shot_table(x={"start": 0.2, "stop": 2.8, "count": 140}) | {"wavelet": {"kind": "ricker", "frequency": 1.5}}
    ],
    "receivers": {"at": {"x": {"start": 0.1, "stop": 2.9, "count": 150}, "y": 0.2}},
}
SOLVES = {
    "implicit": ({"integrator": "implicit"}, {}, "result.zarr"),
    "modal": ({"integrator": "modal"}, {}, "result.nc"),
    "leapfrog": ({}, {"step": 4e-3}, "result.zarr"),
}


def write(folder, kind):
    solve, step, path = SOLVES[kind]
    folder.mkdir(exist_ok=True)
    timing = {"end": 2.0, "trace_interval": 0.1, **step}
    return write_workflow(folder / "w.toml", **TABLES, solve=solve, time=timing, output={"path": path})


def chunks_in(folder):
    with suppress(FileNotFoundError):  # renamed by the run
        return sorted(path for path in folder.glob("**/c/**/*") if path.is_file() and "partial" not in path.name)
    return []


@pytest.fixture(scope="module")
def undisturbed(cluster, tmp_path_factory):
    folders = {kind: tmp_path_factory.mktemp(kind) for kind in SOLVES}
    return {kind: (cem.load_workflow(write(at, kind)).run(client=cluster).load(), at) for kind, at in folders.items()}


def is_right(path, expected):
    """False for a clear error. Wrong numbers fail the test."""
    try:
        with reading_chunks(), cem.open_result(path) as result:
            for name, values in expected.variables.items():
                assert relative(result[name], values) < 1e-4, name
    except cem.CemError:
        return False
    return True


def assert_clear(status, messages):
    assert status in (0, 1, 2), messages
    assert not status or messages.splitlines()[-1].startswith("error: "), messages
    assert "Traceback" not in messages, messages
    assert "CEM_DEBUG" not in messages, messages  # which marks an error that nobody foresaw


def recover(folder, kind, expected, cluster, first="run"):
    """Do as the messages say."""
    steps = [first]
    for _ in range(4):
        outcome = command(*steps, folder / "w.toml", "--scheduler", cluster.client.scheduler.address)
        assert_clear(outcome.exit_code, outcome.stderr)
        if not outcome.exit_code and is_right(folder / SOLVES[kind][2], expected):
            return
        steps = ["run", "--overwrite"] if not outcome.exit_code or "--overwrite" in outcome.stderr else ["run"]
    pytest.fail(f"no way back to the answer: {outcome.stderr}")


def kill_something(rng, folder, chunks):
    client = start_command("run", folder / "w.toml", "--workers", 1)
    awaited = rng.choice([rng.randrange(1, chunks), chunks - rng.randrange(min(30, chunks))])
    wait_until(lambda: len(chunks_in(folder)) >= awaited or client.poll() is not None)
    workers, how = [], rng.choice([None, None, signal.SIGKILL, signal.SIGINT])
    with suppress(psutil.NoSuchProcess):
        workers = psutil.Process(client.pid).children()
        workers[0].kill() if how is None and workers else client.send_signal(how or signal.SIGKILL)
    status, messages = finish(client)
    wait_until(lambda: all(map(is_gone, workers)))
    if status >= 0:
        assert_clear(status, messages)


def damage_a_chunk(rng, folder):
    by_array = {}
    for chunk in chunks_in(folder):
        by_array.setdefault(str(chunk).partition("/c/")[0], []).append(chunk)
    busy = [chunks for chunks in by_array.values() if len(chunks) > 1]
    chunk = rng.choice(rng.choice(busy if busy and rng.random() < 0.6 else list(by_array.values())))
    content = bytearray(chunk.read_bytes())
    content[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
    chunk.unlink() if rng.random() < 0.5 else chunk.write_bytes(content)


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_random_faults(seed, tmp_path, undisturbed, cluster):
    rng = random.Random(seed)
    kind = rng.choice(list(SOLVES))
    (expected, whole), killed = undisturbed[kind], tmp_path / "killed"
    write(killed, kind)
    kill_something(rng, killed, len(chunks_in(whole)))
    for number in range(DAMAGES_IN_EACH):
        folder = shutil.copytree(rng.choice([killed, killed, whole]), tmp_path / str(number))
        if (result := folder / "result.zarr").exists() and rng.random() < 0.5:
            shutil.rmtree(result)
        damage_a_chunk(rng, folder)
        recover(folder, kind, expected, cluster, rng.choice(["run", "solve"]))
    recover(killed, kind, expected, cluster)
