"""What a newcomer to imaging is told: of scales that fit nothing, of a misplaced model, and nothing twice."""

import io
import re

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from support import ROOT, command, heeded, snippets, write_workflow

import cem_pipeline as cem
from cem_pipeline.online.outputs.correlations import Fit, Total

GRID = cem.Grid({"z": 12, "x": 24}, spacing=20.0)
SOURCES = cem.Point({"x": np.linspace(60, 420, 7), "z": 100.0})
SHOTS = cem.Shot(SOURCES, cem.Ricker(8.0))
SPREAD = cem.Receivers({"x": [50.0, 230.0, 400.0], "z": 130.0})
HOW = {"end": 0.4, "trace_interval": 0.004}
POOR = "of the data's energy"


def uniform(velocity):
    sides = dict.fromkeys(["z_min", "z_max", "x_min", "x_max"], "absorbing")
    return cem.assemble(cem.Medium.from_velocity(velocity, grid=GRID, boundary=sides, mass="blended"))


@pytest.fixture(scope="module")
def system():
    return uniform(2000.0)


@pytest.fixture(scope="module")
def data(system):
    return system.solve(SHOTS, SPREAD, **HOW)


def fitted(system, data, traces, shots=SHOTS, **options):
    observed = data.assign(traces=data.traces.copy(data=traces))
    return heeded(system.gradient, shots, SPREAD, observed, **HOW, fit_scale=True, **options)


def integrated(data):
    """What the same wavelet gives when it drives the second-order equation."""
    return cumulative_trapezoid(data.traces.values, data.trace_time.values, initial=0)


@pytest.mark.slow
def test_a_wavelet_out_of_phase_draws_a_warning_and_its_integral_fits(system, data):
    said = fitted(system, data, integrated(data))[1]
    assert f"{POOR} in 7 of the 7 shots" in said
    assert "time integral" in said
    integral = cem.Shot(SOURCES, cem.GaussianDerivative(8.0, delay=1.5 / 8))
    gradient, said = fitted(system, data, integrated(data), integral)
    assert POOR not in said
    assert gradient.scale.values == pytest.approx(1, rel=0.02)


def test_a_recorded_reference_does_not_hide_a_wavelet_out_of_phase(system, data):
    reference = data.assign(traces=data.traces.copy(data=integrated(data)))
    assert POOR in fitted(system, data, integrated(data), reference=reference)[1]


@pytest.mark.parametrize(("shot", "mute"), [(1, 0.0), (5, np.nan)])
def test_one_muted_shot_is_named_with_the_share_that_its_fit_explains(system, data, shot, mute):
    ours = data.traces.values[shot]
    traces = -300 * data.traces.values
    traces[shot] = ours + np.random.default_rng(shot).normal(size=ours.shape) * abs(ours).max() / 2
    arrivals = 1.5 / 8 + abs(np.array(SPREAD.at["x"]) - SOURCES.at["x"][shot]) / 2000
    traces[shot][data.trace_time.values < arrivals[:, None] + 0.04] = mute
    said = fitted(system, data, traces)[1]
    exists = ~np.isnan(traces[shot])
    theirs = traces[shot][exists]
    left = np.linalg.lstsq(ours[exists, None], theirs)[1][0]
    share = re.search(rf"in 1 of the 7 shots, and only ([\d.]+)% in shot {shot}\.", said)
    assert float(share[1]) == pytest.approx(100 * (1 - left / (theirs @ theirs)), abs=0.2)
    assert "muted" in said


def test_a_fit_of_the_direct_wave_draws_no_warning_even_if_a_shot_has_no_data(system, data):
    traces = -300 * uniform(2100.0).solve(SHOTS, SPREAD, **HOW).traces.values
    traces[2] = np.nan
    assert POOR not in fitted(system, data, traces)[1]


def test_the_log_gives_the_shares_that_the_fits_explain(system, data, caplog):
    traces = -300 * data.traces.values
    noise = np.random.default_rng(0).normal(size=traces[3].shape)
    noise -= traces[3] * np.vdot(noise, traces[3]) / np.vdot(traces[3], traces[3])
    traces[3] += noise * np.linalg.norm(traces[3]) / np.linalg.norm(noise)
    with caplog.at_level("INFO", "cem_pipeline"):
        fitted(system, data, traces)
    assert "explain 100% of the energy in the median shot, and 50% in the worst" in caplog.text


def test_an_interrupted_gradient_keeps_the_shares_and_one_without_them_resumes():
    total = Total()
    total.fits[3] = Fit(2.0, -5.0, None, 0.125)
    assert Total.from_bytes(total.to_bytes("stamp"), "stamp").fits == total.fits
    file = io.BytesIO()
    np.savez(file, count=0, fits=[(3, 2.0, -5.0)], stamp="stamp")
    fit = Total.from_bytes(file.getvalue(), "stamp").fits[3]
    assert (fit.misfit, fit.scale, np.isnan(fit.explained)) == (2.0, -5.0, True)


def test_sources_outside_the_domain_are_refused_with_its_range_and_the_key(data, tmp_path):
    cem.export_segy(data, tmp_path / "line.sgy")
    elsewhere = cem.Grid({"z": 12, "x": 24}, spacing=20.0, origin={"x": 511993.75})
    with pytest.raises(cem.InputError, match=r"spans z = 0 to 240, x = 511993\.75 to 512473\.75; .* origin"):
        cem.GatherFiles(tmp_path / "line.sgy").sources(elsewhere)


@pytest.mark.slow
def test_a_checked_gradient_gives_each_note_once(data, tmp_path):
    cem.export_segy(data, tmp_path / "line.sgy")
    at = {"file": "line.sgy"}
    workflow = write_workflow(
        tmp_path / "line.toml",
        grid={"dims": ["z", "x"], "cells": {"z": 12, "x": 24}, "spacing": 20.0, "mass": "blended"},
        medium={"velocity": 2000.0},
        basis=None,
        shots=[{"shape": {"kind": "point", "at": at}, "wavelet": {"kind": "ricker", "frequency": 8.0}}],
        receivers={"at": at},
        time=HOW,
        gradient={"observed": "line.sgy"},
    )
    outcome = command("gradient", workflow, "--check", 1)
    assert (outcome.exit_code, outcome.stderr.count("Some receivers lie within")) == (0, 1)


def test_the_code_of_the_seismic_guide_fits_its_page():
    lines = [line for _, code in snippets(ROOT / "docs" / "guide-seismic.md") for line in code.splitlines()]
    assert max(map(len, lines)) <= 85
