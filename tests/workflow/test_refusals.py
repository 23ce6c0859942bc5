"""What is far too large is refused with its need and the limit, before any of it is made."""

import itertools
import shutil
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
from support import LINE, PULSE, box_grid, shot_table, write_workflow

import cem_pipeline as cem
from cem_pipeline.support.limits import memory_limit

FINE = {"solve": {"scheme": "fine"}, "basis": None}
NEED_AND_LIMIT = r"needs about [\d.,]+ [GT]B of {}, and the limit is \d"


def line(count):
    return {"start": 0.1, "stop": 0.9, "count": count}


@contextmanager
def refused(message, within_bytes):
    tracemalloc.start()
    try:
        with pytest.raises(cem.InputError, match=message):
            yield
        assert tracemalloc.get_traced_memory()[1] < within_bytes
    finally:
        tracemalloc.stop()


@pytest.fixture
def system():
    return cem.assemble(cem.Medium(1.0, grid=box_grid((16, 16))))


def test_ten_million_shots(tmp_path, system):
    message = "has 10,000,000 shots, and the limit is 5,000,000"
    path = write_workflow(tmp_path / "w.toml", shots=[shot_table(x=line(10**7))])
    with pytest.raises(cem.InputError, match=message):
        cem.load_workflow(path).run()
    assert list(tmp_path.iterdir()) == [path]
    many = cem.Shot(cem.Point({"x": np.linspace(0, 1, 10**4), "y": 0.5}), cem.Constant())
    with refused(message, within_bytes=1e6):
        system.solve(itertools.repeat(many, 1000), end=1.0)


def test_a_million_snapshots(system):
    with pytest.raises(cem.InputError, match="has 1,000,000 snapshots, and the limit is 500,000"):
        system.solve(PULSE, end=1.0, snapshots=np.linspace(0, 1, 10**6))


def test_a_result_that_cannot_fit_is_refused_before_its_shots_are_listed(tmp_path, system):
    tables = {"receivers": {"at": {"x": line(100), "y": 0.5}}, "time": {"end": 1.0, "trace_interval": 1e-5}}
    path = write_workflow(tmp_path / "w.toml", shots=[shot_table(x=line(10**4))] * 200, **tables)
    with pytest.raises(cem.InputError, match="of 2,000,000 shots .*" + NEED_AND_LIMIT.format("disk")):
        cem.load_workflow(path).run()
    many = cem.Shot(cem.Point({"x": np.linspace(0, 1, 10**4), "y": 0.5}), cem.Constant())
    with refused(NEED_AND_LIMIT.format("memory"), within_bytes=5e7):
        system.solve([many] * 200, LINE, end=1.0, trace_interval=1e-5)


def test_a_netcdf_result_without_room_for_its_draft_is_refused_before_the_build(tmp_path):
    tables = {"receivers": {"at": {"x": line(100), "y": 0.5}}, "time": {"end": 1.0, "trace_interval": 1e-4}}
    count = int(0.7 * shutil.disk_usage(tmp_path).free / (8 * 100 * 10**4))
    path = write_workflow(tmp_path / "w.toml", shots=[shot_table(x=line(count))], output={"path": "r.nc"}, **tables)
    with pytest.raises(cem.InputError, match=r"the result at .*r\.nc needs about .* of disk"):
        cem.load_workflow(path).run()
    assert list(tmp_path.iterdir()) == [path]


def test_too_many_receivers(system):
    with pytest.raises(cem.InputError, match="100,000 receivers at 1,000,001 times " + NEED_AND_LIMIT.format("memory")):
        system.solve(PULSE, cem.Receivers({"x": np.linspace(0, 1, 10**5), "y": 0.5}), end=1.0, trace_interval=1e-6)
    with pytest.raises(cem.InputError, match=NEED_AND_LIMIT.format("memory")):
        cem.Receivers({"x": np.broadcast_to(0.5, 10**12), "y": 0.5})


@pytest.mark.parametrize("command", ["run", "solve", "plan_solve"])
def test_a_medium_that_fits_but_cannot_be_solved_is_never_made(tmp_path, command):
    side = int((memory_limit() / 175) ** 0.5)  # 12,000 with 25 GB
    grid = {"extent": {"x": 1.0, "y": 1.0}, "cells": {"x": side, "y": side}}
    workflow = cem.load_workflow(write_workflow(tmp_path / "w.toml", grid=grid, **FINE))
    with refused(f"{side} × {side} cells with the fine scheme " + NEED_AND_LIMIT.format("memory"), within_bytes=1e6):
        getattr(workflow, command)()


@pytest.mark.parametrize("preset", [cem.channels, cem.cracks, cem.trabecular_bone, cem.concrete])
def test_a_preset_that_cannot_fit(preset):
    with pytest.raises(cem.InputError, match=NEED_AND_LIMIT.format("memory")):
        preset((10**5,) * 3)


@pytest.mark.parametrize("depth", [40, 400, 100_000])
@pytest.mark.parametrize(
    "nest",
    [
        lambda depth: "a = " + "[" * depth + "]" * depth,
        lambda depth: "a = " + "{ a = " * depth + "1" + " }" * depth,
        lambda depth: "a" + ".a" * depth + " = 1",
        lambda depth: "[a" + ' . "a"' * depth + "]",
    ],
)
def test_deeply_nested_toml(tmp_path, nest, depth):
    (tmp_path / "w.toml").write_text(nest(depth))
    for load in (cem.load_workflow, cem.run_study):
        with pytest.raises(cem.InputError, match="more than 32 deep, which is the limit"):
            load(tmp_path / "w.toml")


@pytest.mark.parametrize("digits", [400, 5000])
def test_a_number_of_very_many_digits(tmp_path, digits):
    (tmp_path / "w.toml").write_text(f"grid.cells = {{ x = {'9' * digits} }}")
    with pytest.raises(cem.InputError, match=r"w\.toml.*(less than|limit)"):
        cem.load_workflow(tmp_path / "w.toml")
