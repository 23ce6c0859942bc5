"""Runs that would never end, and limits on memory that are not the machine's."""

import re
import resource
import sys

import pytest
from processes import finish
from support import command, start_command, write_workflow

import cem_pipeline as cem

YEARS = r"needs about [\d,]+ years, and the limit is a year"
GAP = {"elements": {"x": 4, "y": 4}, "modes": 3, "layers": 2, "penalty": "gap"}


@pytest.mark.parametrize(
    "tables",
    [
        {"time": {"end": 1.0, "step": 1e-14}},
        {"time": {"end": 1e12}, "solve": {"scheme": "fine"}},
        {"time": {"end": 1e12}, "solve": {"integrator": "implicit"}, "basis": GAP},
        {"medium": {"kappa": 1e28}, "solve": {"scheme": "fine", "integrator": "leapfrog"}},
    ],
)
def test_a_solve_of_years_is_refused_before_the_build(tmp_path, tables):
    outcome = command("run", write_workflow(tmp_path / "w.toml", **tables))
    assert (outcome.exit_code, bool(re.search(YEARS, outcome.stderr))) == (2, True), outcome.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["w.toml"]


def test_a_step_that_proves_far_shorter_than_projected_is_refused(tmp_path, cluster):
    tables = {
        "grid": {"extent": {"x": 1.0, "y": 1.0}, "cells": {"x": 40, "y": 40}},
        "medium": {"kappa": {"preset": "channels", "contrast": 1e10}},
        "basis": {"elements": {"x": 4, "y": 4}, "modes": 12, "layers": 2},
    }
    path = write_workflow(tmp_path / "w.toml", **tables, time={"end": 1e5}, solve={"integrator": "leapfrog"})
    with pytest.raises(cem.InputError, match=YEARS):
        cem.load_workflow(path).run(client=cluster)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["basis.zarr", "w.toml"]


@pytest.mark.slow
def test_a_build_of_years_is_refused(tmp_path):
    medium = cem.Medium(1.0, grid=cem.Grid({"x": 2400, "y": 2400}, extent={"x": 1, "y": 1}))
    with pytest.raises(cem.InputError, match=f"this build on 1 worker {YEARS}"):
        cem.build_basis(medium, tmp_path / "b", elements={"x": 1200, "y": 1200}, modes=1, layers=600, workers=1)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize(
    ("kind", "limit"),
    [(resource.RLIMIT_RSS, "3 GB;"), (resource.RLIMIT_AS, r"[12]\.?\d* GB \(what ulimit -v leaves\)")],
)
@pytest.mark.slow
def test_limits_of_the_process_are_heeded(tmp_path, kind, limit):
    """The first is one that only Dask's limit knows."""
    grid = {"extent": {"x": 1.0, "y": 1.0}, "cells": {"x": 10_000, "y": 10_000}}
    path = write_workflow(tmp_path / "w.toml", grid=grid)
    status, messages = finish(
        start_command("build", path, preexec_fn=lambda: resource.setrlimit(kind, [3 * 10**9] * 2))
    )
    assert (status, bool(re.search(f"of memory, and the limit is {limit}", messages))) == (2, True), messages
