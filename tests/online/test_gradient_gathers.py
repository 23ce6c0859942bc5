"""Surveys and gradients from the gathers in files, end to end."""

import tracemalloc

import numpy as np
import pytest
from seismic_files import write_traces
from support import command, heeded, write_workflow

import cem_pipeline as cem

GRID = cem.Grid({"z": 12, "x": 24}, spacing=20.0)
HOW = {"end": 0.4, "trace_interval": 0.008}
WAVELET = {"kind": "ricker", "frequency": 8.0}
SHOTS = cem.Shot(cem.Point({"x": [100.0, 200.0, 300.0], "z": 20.0}), cem.Ricker(8.0))
STREAMER = cem.Receivers({"x": [50.0, 125.0, 200.0], "z": 30.0}, follow=True)


def system(velocity=2000.0):
    return cem.assemble(cem.Medium.from_velocity(velocity, grid=GRID, mass="blended"))


def workflow(folder, **tables):
    at = {"file": "line.sgy"}
    ours = {
        "grid": {"dims": ["z", "x"], "cells": {"z": 12, "x": 24}, "spacing": 20.0, "mass": "blended"},
        "medium": {"velocity": 2000.0},
        "basis": None,
        "shots": [{"shape": {"kind": "point", "at": at}, "wavelet": WAVELET}],
        "receivers": {"at": at},
        "time": HOW,
        "solve": {"scheme": "fine"},
        "gradient": {"observed": "line.sgy"},
    }
    return write_workflow(folder / "w.toml", **ours | tables)


@pytest.fixture(scope="module")
def data():
    return system(2050.0).solve(SHOTS, STREAMER, **HOW, integrator="implicit")


def test_a_survey_from_the_headers_has_the_gradient_of_the_typed_one(data, tmp_path):
    cem.export_segy(data, tmp_path / "line.sgy")
    expected = system().gradient(SHOTS, STREAMER, data, **HOW)
    files = cem.GatherFiles(tmp_path / "line.sgy")
    shots = cem.Shot(cem.Point(files.sources(GRID)), cem.Ricker(8.0))
    in_python = system().gradient(shots, files.receivers(GRID), files, **HOW)
    for gradient in (in_python, cem.load_workflow(workflow(tmp_path)).gradient()):
        np.testing.assert_allclose(gradient.receiver_x, data.receiver_x)
        np.testing.assert_allclose(gradient.misfit, expected.misfit, rtol=1e-5)
        peak = float(abs(expected.gradient_velocity).max())
        np.testing.assert_allclose(gradient.gradient_velocity, expected.gradient_velocity, atol=1e-4 * peak)
    other_times = workflow(tmp_path, gradient={"observed": {"file": "line.sgy", "interval": 0.009}})
    with pytest.raises(cem.InputError, match="other inputs"):
        cem.load_workflow(other_times).gradient()


def test_a_later_start_of_one_trace_makes_a_gradient_out_of_date(tmp_path):
    path = workflow(tmp_path, time=HOW | {"end": 0.2})
    headers = {117: 8000, 73: 100, 49: 20, 81: [200, 300], 41: -50}
    write_traces(tmp_path / "line.sgy", np.ones((2, 40)), headers)
    cem.load_workflow(path).gradient()
    write_traces(tmp_path / "line.sgy", np.ones((2, 40)), headers | {109: [0, 16]})
    with pytest.raises(cem.InputError, match="other inputs"):
        cem.load_workflow(path).gradient()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"gradient": {"observed": "line.sgy", "interval": 0.004}}, "goes in the table of the data"),
        ({"gradient": {"observed": {"file": "a.zarr", "depths": "none"}}}, "depths belongs to SEG-Y"),
        ({"gradient": {"observed": {"file": "line.sgy", "depths": "positiv"}}}, "did you mean 'positive'"),
        ({"shots": [{"wavelet": {"kind": "samples", "file": "line.sgy", "column": 0}}]}, "counted from 1"),
        ({"gradient": {"observed": "w.toml"}}, "Seismic Unix"),
        ({"receivers": {"at": {"file": "line.sgy", "columns": ["x", "z"]}}}, "belong to text tables"),
        ({"receivers": {"at": {"file": "line.sgy", "depths": "none"}}}, "positions need depths"),
        ({"receivers": {"at": {"file": "a.csv", "datum": 5.0}}}, "belong to SEG-Y"),
    ],
)
def test_keys_in_the_wrong_place_are_refused(data, tmp_path, tables, message):
    cem.export_segy(data, tmp_path / "line.sgy")
    with pytest.raises(cem.InputError, match=message):
        cem.load_workflow(workflow(tmp_path, **tables)).plan_gradient()


@pytest.mark.parametrize(
    ("factor", "words"),
    [(3000, "has 3,000 times the amplitude"), (0.01, "has 0.01 times"), (-1, "polarity"), (2, None)],
)
def test_data_in_other_units_draws_a_warning_with_the_ratio_and_the_key(data, factor, words):
    scaled = data.assign(traces=factor * data.traces)
    said = heeded(system(2050.0).gradient, SHOTS, STREAMER, scaled, **HOW)[1]
    assert ("fit_scale = true" in said) == bool(words)
    assert (words or "") in said
    if factor == 3000:
        assert "fit_scale" not in heeded(system(2050.0).gradient, SHOTS, STREAMER, scaled, **HOW, fit_scale=True)[1]


@pytest.mark.slow
def test_a_solids_exported_components_find_their_quantities(tmp_path):
    true, guess = (cem.assemble(cem.Solid(vp=3000.0, vs=vs, density=1.0, grid=GRID)) for vs in (1800.0, 1750.0))
    shot = cem.Shot(cem.Point({"x": 100.0, "z": 20.0}, force={"z": 1.0}), cem.Ricker(8.0))
    records = ["velocity_x", "velocity_z", "displacement_z", "pressure"]
    line = cem.Receivers({"x": [250.0, 350.0], "z": 30.0}, record=records)
    data = true.solve(shot, line, **HOW)
    for record in records:
        cem.export_segy(data, tmp_path / f"{record}.sgy", record=record)
    from_files, expected = (guess.gradient(shot, line, each, **HOW) for each in (tmp_path / "*.sgy", data))
    np.testing.assert_allclose(from_files.misfit, expected.misfit, rtol=1e-5)


def wide_survey(shots, receivers):
    along = {"start": 20.0, "stop": 460.0}
    return {
        "shots": [{"shape": {"kind": "point", "at": {"x": along | {"count": shots}, "z": 20.0}}, "wavelet": WAVELET}],
        "receivers": {"at": {"x": along | {"count": receivers}, "z": 90.0}},
    }


def test_a_huge_survey_is_refused_before_its_data_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr("cem_pipeline.support.limits.machine_memory", lambda: 2 * 10**9)
    outcome = command("gradient", workflow(tmp_path, **wide_survey(6000, 50_000)))
    assert (outcome.exit_code, "pairing 6,000 shots of 50,000 traces" in outcome.stderr) == (2, True)
    long_traces = workflow(tmp_path, **wide_survey(3, 20_000), time={"end": 0.4, "trace_interval": 2e-4})
    outcome = command("gradient", long_traces)
    assert (outcome.exit_code, "of memory" in outcome.stderr) == (2, True)


@pytest.mark.slow
def test_a_gradient_of_many_receivers_stays_within_its_projected_memory(tmp_path):
    time = {"end": 0.4, "trace_interval": 4e-4}
    path = workflow(tmp_path, **wide_survey(4, 2000), time=time, gradient={"observed": "result.zarr"})
    cem.load_workflow(path).run()
    projected = cem.load_workflow(path).plan_gradient(client=cem.Cluster(workers=1))
    tracemalloc.start()
    try:
        cem.load_workflow(path).gradient(client=cem.Cluster(workers=1))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert projected.worker_memory / 4 < peak < projected.worker_memory
