"""Leapfrog in the normal modes: that its steps are the paper's, and where it is taken."""

import math

import numpy as np
import pytest
from support import LINE, PULSE, relative, rough_medium, write_workflow

import cem_pipeline as cem
from cem_pipeline.online.plans import leapfrog_plans

STEP = 1e-3


def step_in_the_modes(monkeypatch):
    monkeypatch.setattr(leapfrog_plans, "_DIAGONAL_SAVING_SECONDS", -math.inf)


def forbid_plain_steps(monkeypatch):
    monkeypatch.setattr(leapfrog_plans, "Leapfrog", None)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("scheme", ["standard", "enriched"])
@pytest.mark.parametrize(("boundary", "layers"), [({}, 2), ({}, 4), ({"x_min": "free"}, 2)])
def test_steps_in_the_modes_equal_the_plain_ones(build, scheme, boundary, layers, monkeypatch):
    shape = (12, 15)
    system = cem.assemble(build(rough_medium(shape, boundary=boundary), (4, 5), 3, layers), scheme)
    rng = np.random.default_rng(0)
    shots = [
        PULSE,
        cem.Shot(PULSE.shape, cem.Constant()),
        cem.Shot(initial_pressure=rng.random(shape), initial_velocity={"x": rng.standard_normal(shape)}),
    ]
    how = {"end": 0.4, "step": STEP, "snapshots": [0.0, 0.1234, 0.4]}
    plainly = system.solve(shots, LINE, **how)
    step_in_the_modes(monkeypatch)
    forbid_plain_steps(monkeypatch)
    for name, values in system.solve(shots, LINE, **how).data_vars.items():
        for shot in range(len(shots)):
            assert relative(values[shot], plainly[name][shot]) < 1e-9


def test_an_unstable_step_is_refused_in_the_modes_too(basis, monkeypatch):
    step_in_the_modes(monkeypatch)
    with pytest.raises(cem.InputError, match="unstable"):
        cem.assemble(basis).solve(PULSE, LINE, end=1.0, step=0.1)


def test_a_sponge_keeps_the_plain_steps(build, monkeypatch):
    system = cem.assemble(build(rough_medium((12, 15), boundary={"x_min": "absorbing"}), (4, 5), 3))
    plainly = system.solve(PULSE, LINE, end=0.4, step=STEP)
    step_in_the_modes(monkeypatch)
    monkeypatch.setattr(leapfrog_plans, "DiagonalLeapfrog", None)
    assert relative(system.solve(PULSE, LINE, end=0.4, step=STEP).traces, plainly.traces) < 1e-12


@pytest.mark.parametrize(
    ("elements", "steps", "memory", "finds_modes"),
    [(20, 4000, 8e9, True), (20, 100, 8e9, False), (20, 4000, 5e8, False), (80, 4000, 1e12, False)],
)
def test_modes_are_found_only_where_the_steps_repay_them(tmp_path, elements, steps, memory, finds_modes, monkeypatch):
    monkeypatch.setattr(leapfrog_plans, "memory_limit", lambda: memory)
    chosen = []
    choose = leapfrog_plans.BasisLeapfrogPlan.choose

    def note_the_choice(workload):
        chosen.append(choose(workload))
        return chosen[-1]

    monkeypatch.setattr(leapfrog_plans.BasisLeapfrogPlan, "choose", note_the_choice)
    path = write_workflow(
        tmp_path / "w.toml",
        grid={"extent": {"x": 1.0, "y": 1.0}, "cells": {"x": 400, "y": 400}},
        medium={"kappa": 1.0},
        basis={"elements": {"x": elements, "y": elements}, "modes": 5, "layers": 3},
        time={"end": steps * 1e-4, "step": 1e-4},
    )
    assert cem.load_workflow(path).plan_solve().integrator == "leapfrog"
    assert isinstance(chosen[-1], leapfrog_plans.DiagonalLeapfrogPlan) == finds_modes
