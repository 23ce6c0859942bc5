"""Random faults in builds and surveys. Each must end in the right answer, or in an error whose advice leads to it."""

import random
import re
import shutil
import signal
from contextlib import suppress

import psutil
import pytest
from processes import finish, is_gone
from support import command, flip_a_bit_of_json, relative, shot_table, start_command, wait_until, write_workflow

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
    "regions": ({"regions": 2}, {}, "result.zarr"),
}
# Face modes, a propagator, and the tiles of a PML and of a Q that varies.
IN_REGIONS = {
    "boundary": {"x_max": "absorbing"},
    "attenuation": {"quality": {"value": 50.0, "regions": [{"min": {"x": 1.5}, "value": 20.0}]}, "frequency": 1.5},
    "basis": {"elements": {"x": 14, "y": 2}, "max_frequency": 3.75, "batch": 4},
    "shots": [shot_table(x=[0.5, 1.5, 2.5]) | {"wavelet": {"kind": "ricker", "frequency": 1.5}}],
}


def write(folder, kind):
    solve, step, path = SOLVES[kind]
    folder.mkdir(exist_ok=True)
    timing = {"end": 2.0, "trace_interval": 0.1, **step}
    tables = TABLES | IN_REGIONS if kind == "regions" else TABLES
    return write_workflow(folder / "w.toml", **tables, solve=solve, time=timing, output={"path": path})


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
    result = folder / SOLVES[kind][2]
    for _ in range(4):
        outcome = command(*steps, folder / "w.toml", "--scheduler", cluster.client.scheduler.address)
        assert_clear(outcome.exit_code, outcome.stderr)
        if not outcome.exit_code and is_right(result, expected):
            return
        advice = outcome.stderr.splitlines()[-1] if outcome.exit_code else "--overwrite"
        steps = ["run", *(flag for flag in ("--overwrite", "--rebuild") if flag in advice)]
        if re.search("choose another path|remove it", advice):  # what can no longer be known as ours is never deleted
            shutil.rmtree(re.search(rf"{folder}/[\w.]+\w", advice)[0])
    pytest.fail(f"no way back to the answer: {outcome.stderr}")


def kill_something(rng, folder, chunks, workers):
    client = start_command("run", folder / "w.toml", "--workers", workers)
    awaited = rng.choice([rng.randrange(1, chunks), chunks - rng.randrange(min(30, chunks))])
    wait_until(lambda: len(chunks_in(folder)) >= awaited or client.poll() is not None)
    children, how = [], rng.choice([None, None, signal.SIGKILL, signal.SIGINT])
    with suppress(psutil.NoSuchProcess):
        children = psutil.Process(client.pid).children()
        children[0].kill() if how is None and children else client.send_signal(how or signal.SIGKILL)
    status, messages = finish(client)
    wait_until(lambda: all(map(is_gone, children)))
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


def damage_metadata(rng, folder):
    """The cache has most of the files, so the folder is drawn first."""
    by_part = {}
    for file in sorted(folder.glob("*/**/*.json")):
        part = re.match(r"[^/]+(/cache/[a-z]+)?", file.relative_to(folder).as_posix())[0]
        by_part.setdefault(part, []).append(file)
    flip_a_bit_of_json(rng.choice(rng.choice(list(by_part.values()))), rng)


def test_the_faults_can_reach_every_kind_of_cache(undisturbed):
    names = {entry.name for _, folder in undisturbed.values() for entry in folder.glob("basis.zarr/cache/*")}
    for kind in (r"tile_\w{12}_-?\d", r"tile_\w{12}_loss", "propagator", "modes"):
        assert any(re.search(kind, name) for name in names), kind


@pytest.mark.parametrize("seed", range(ROUNDS))
def test_random_faults(seed, tmp_path, undisturbed, cluster):
    rng = random.Random(seed)
    kind = list(SOLVES)[seed % len(SOLVES)]
    (expected, whole), killed = undisturbed[kind], tmp_path / "killed"
    write(killed, kind)
    kill_something(rng, killed, len(chunks_in(whole)), 2 if kind == "regions" else 1)
    for number in range(DAMAGES_IN_EACH):
        folder = shutil.copytree(rng.choice([killed, killed, whole]), tmp_path / str(number))
        if (result := folder / "result.zarr").exists() and rng.random() < 0.5:
            shutil.rmtree(result)
        rng.choice([damage_a_chunk, damage_metadata])(rng, folder)
        recover(folder, kind, expected, cluster, rng.choice(["run", "solve"]))
    recover(killed, kind, expected, cluster)
