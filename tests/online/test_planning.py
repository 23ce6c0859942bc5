"""The choice of an integrator, and dry runs. Nothing here is timed: benchmarks/ checks the projections."""

import logging
import threading
import time

import numpy as np
import pytest
from support import LINE, PULSE, command, files_of, rough_medium, shot_table, write_workflow

import cem_pipeline as cem


def workflow(folder, elements, shots=1, receivers=2, **tables):
    """Cracks with 30 unknowns in each of `elements`² elements."""
    side = elements / 10
    defaults = {
        "grid": {"extent": {"x": side, "y": side}, "cells": {"x": 10 * elements, "y": 10 * elements}},
        "medium": {"kappa": {"preset": "cracks", "contrast": 1e4}},
        "basis": {"elements": {"x": elements, "y": elements}, "modes": 30, "layers": 3, "penalty": "gap"},
        "shots": [shot_table({"start": 0.1, "stop": 0.2, "count": shots} if shots > 1 else 0.1, 0.1, 5.0)],
        "receivers": {"at": {"x": {"start": 0.1, "stop": 0.2, "count": receivers}, "y": 0.2}},
        "time": {"end": 2.0},
    }
    defaults["shots"][0]["wavelet"].pop("delay")
    return cem.load_workflow(write_workflow(folder / "w.toml", **defaults | tables))


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("elements", "shots", "receivers", "expected"),
    [(3, 1, 2, "modal"), (13, 1, 2, "implicit"), (13, 20_000, 3000, "modal"), (60, 20_000, 50, "implicit")],
)
def test_modes_are_found_only_where_the_shots_repay_them(tmp_path, elements, shots, receivers, expected):
    assert workflow(tmp_path, elements, shots, receivers).plan_solve().integrator == expected


def test_modes_are_refused_beyond_what_lapack_can_index(tmp_path):
    with pytest.raises(cem.InputError, match=r"cannot diagonalise 34,680 unknowns.*32,766.*implicit"):
        workflow(tmp_path, 34, solve={"integrator": "modal"}).plan_solve()
    assert workflow(tmp_path, 34, solve={"scheme": "standard"}).plan_solve().integrator == "leapfrog"


def test_the_choice_is_logged_and_a_step_means_leapfrog(basis, caplog):
    system = cem.assemble(basis)
    caplog.set_level(logging.INFO, "cem_pipeline")
    assert system.solve(PULSE, LINE, end=0.2).integrator == "modal"
    assert "Integrator: modal" in caplog.text
    assert system.solve(PULSE, end=0.2, step=1e-3).integrator == "leapfrog"


def test_a_dry_run_writes_nothing_and_knows_what_is_done(tmp_path, cluster):
    basis = {"elements": {"x": 4, "y": 4}, "modes": 3, "layers": 2, "penalty": "gap"}
    path = write_workflow(tmp_path / "w.toml", basis=basis, solve={"integrator": "implicit"})
    before = files_of(tmp_path)
    printed = command("run", path, "--dry-run").stdout
    assert files_of(tmp_path) == before
    assert [line.split()[0] for line in printed.splitlines() if line] == [
        *("build", "tasks", "memory", "disk", "time"),
        *("solve", "tasks", "memory", "disk", "time"),
    ]
    assert "tasks   2 (implicit integrator)" in printed  # a tile, and a block of shots
    cem.load_workflow(path).run(client=cluster)
    before = files_of(tmp_path)
    assert "up to date" in command("solve", path, "--dry-run").stdout
    assert "tasks   1 (implicit" in command("solve", path, "--dry-run", "--overwrite").stdout
    assert files_of(tmp_path) == before


def test_other_threads_run_while_the_modes_are_found(build, monkeypatch):
    """A batch scheduler lives in such a thread."""
    system = cem.assemble(build(rough_medium((40, 40)), (8, 8), 12))
    ticks, during, done = [], [], threading.Event()

    def tick():
        while not done.is_set():
            ticks.append(time.sleep(0.001))

    def watched(matrix, eigh=np.linalg.eigh):
        before, found = len(ticks), eigh(matrix)
        during.append(len(ticks) - before)
        return found

    monkeypatch.setattr(np.linalg, "eigh", watched)
    threading.Thread(target=tick, daemon=True).start()
    system.solve(PULSE, end=0.1, integrator="modal")
    done.set()
    assert max(during) > 3


@pytest.mark.parametrize(
    ("basis", "solve", "integrator", "is_wide"),
    [
        ({}, {}, "implicit", False),
        ({"layers": 1}, {}, "implicit", True),
        ({"penalty": "unit"}, {}, "leapfrog", True),
        ({}, {"scheme": "standard"}, "leapfrog", True),
        ({}, {"integrator": "leapfrog"}, "leapfrog", True),
    ],
)
def test_the_pads_are_wide_wherever_a_run_may_get_a_sponge(tmp_path, basis, solve, integrator, is_wide):
    """A sponge is 1.5 wavelengths wide, which is 30 cells here, and a PML less than half of that."""
    tables = {"medium": {"kappa": 1.0}, "boundary": {"x_max": "absorbing"}, "solve": solve}
    basis = {"elements": {"x": 6, "y": 4}, "modes": 12, "layers": 3, "penalty": "gap"} | basis
    planned = workflow(tmp_path, 4, basis=basis, **tables)
    assert planned.plan_solve().integrator == integrator
    pad = planned._build(rebuild=False).store.manifest.padding[1][1]
    assert pad == 30 if is_wide else pad < 15
