"""Settings chosen from the frequency, warnings, and checks on the fine grid."""

import json
import re

import numpy as np
import pytest
import xarray as xr
from support import LINE, PULSE, box_grid, command, files_of, relative, shot_table, worst_error, write_workflow

import cem_pipeline as cem
from cem_pipeline.offline.settings import Request, make_manifest

# This grid is coarse, and its points lie anywhere.
OF_THE_BASIS = pytest.mark.filterwarnings(
    "error::cem_pipeline.AccuracyWarning", "ignore:the grid's own error", "ignore:the point at .* straddles"
)
GRID = box_grid((64, 64))
SHOT = cem.Shot(cem.Point({"x": 0.4, "y": 0.45}), cem.Ricker(2.5))
MEDIA = {
    "layers": cem.Medium.from_velocity(np.repeat([[0.8], [1.6], [1.1], [2.5]], 16, 0) * np.ones(64), grid=GRID),
    "channels": cem.Medium(cem.channels((64, 64), 1e4, seed=3), grid=GRID),
}


@pytest.fixture(scope="module", params=MEDIA)
def chosen(request, cluster, tmp_path_factory):
    return cem.build_basis(
        MEDIA[request.param], tmp_path_factory.mktemp("auto") / "b", max_frequency=6.25, client=cluster
    )


@OF_THE_BASIS
def test_max_frequency_alone_gives_three_percent_without_a_warning(chosen):
    result = cem.assemble(chosen).solve(SHOT, LINE, end=2.0, check=1)
    error = worst_error(result, cem.assemble(chosen.medium).solve(SHOT, LINE, end=2.0))
    assert error < 0.03
    assert result.check_error == pytest.approx(error)


def test_the_standard_scheme_warns_on_a_basis_chosen_for_the_enriched(chosen):
    with pytest.warns(cem.AccuracyWarning, match="standard scheme needs"):
        cem.assemble(chosen, "standard").solve(SHOT, LINE, end=0.1)


def test_a_wavelet_beyond_the_basis_or_the_grid_warns_and_says_what_to_change(chosen):
    with pytest.warns(cem.AccuracyWarning) as caught:
        cem.assemble(chosen).solve(cem.Shot(SHOT.shape, cem.Ricker(8.0)), LINE, end=0.1)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "rebuild with max_frequency = 20" in messages
    assert "cells per wavelength" in messages


@pytest.mark.filterwarnings("ignore:.* lies before time 0")
@OF_THE_BASIS
@pytest.mark.slow
def test_a_jump_warns_only_with_a_source_too_narrow_for_the_basis(chosen):
    system, cut_off = cem.assemble(chosen), cem.Ricker(2.5, delay=0.1)
    for shape, wavelet in ((SHOT.shape, cut_off), (cem.Gaussian({"x": 0.4, "y": 0.45}, 0.02), cem.Constant())):
        with pytest.warns(cem.AccuracyWarning, match="jump"):
            system.solve(cem.Shot(shape, wavelet), LINE, end=0.1)
    assert (
        system.solve(cem.Shot(cem.Gaussian({"x": 0.4, "y": 0.45}, 0.12), cut_off), LINE, end=1.0, check=1).check_error
        < 0.03
    )


def test_chosen_modes_take_the_gap_penalty_and_a_store_of_another_is_refused(chosen, basis):
    assert (chosen.info()["penalty"], basis.info()["penalty"]) == ("gap", "unit")
    with pytest.raises(cem.InputError, match="the gap penalty"):
        cem.build_basis(chosen.medium, chosen.path, max_frequency=6.25, penalty="unit")


def test_settings_that_are_left_out_agree_with_any_store(cluster, tmp_path):
    medium, how = cem.Medium(1.0, grid=box_grid((9,))), {"client": cluster}
    first = cem.build_basis(medium, tmp_path / "b", max_frequency=1.0, layers=2, penalty="unit", **how)
    assert cem.build_basis(medium, tmp_path / "b", max_frequency=1.0, **how).fingerprint == first.fingerprint


def test_slow_elements_get_more_modes_and_each_channel_its_own():
    modes = make_manifest(MEDIA["layers"], Request({"y": 4, "x": 4}, max_frequency=6.0)).coarse.modes[:, 0]
    assert list(np.argsort(modes)) == [3, 1, 2, 0]
    kappa = np.ones((64, 64))
    kappa[1:32:3, :32] = 1e5
    modes = make_manifest(cem.Medium(kappa, grid=GRID), Request({"y": 2, "x": 2}, max_frequency=0.5)).coarse.modes
    assert modes[0, 0] > 11 > modes[1, 1]


def test_too_few_modes_for_the_channels_warn(build):
    kappa = np.ones((16, 16))
    kappa[1:8:2] = 1e5
    with pytest.warns(cem.AccuracyWarning, match="modes = 5"):
        cem.assemble(build(cem.Medium(kappa, grid=box_grid((16, 16))), (2, 2), 2)).solve(
            cem.Shot(initial_pressure=1.0), end=0.1
        )


def test_a_grid_in_km_beside_a_velocity_in_m_per_s_warns():
    medium = cem.Medium.from_velocity(2000.0, grid=box_grid((4, 4)))
    with pytest.warns(cem.AccuracyWarning, match="dwarfs the domain"):
        cem.assemble(medium).solve(PULSE, end=1e-3)


def test_the_wavelets_choose_a_new_store_but_never_invalidate_one(tmp_path, cluster):
    def workflow(frequency, **basis):
        return write_workflow(
            tmp_path / "w.toml", basis={"store": "b.zarr", **basis}, shots=[shot_table(frequency=frequency)]
        )

    announced = command("build", workflow(1.0), "--dry-run").stderr
    built = cem.load_workflow(workflow(1.0)).build(client=cluster)
    projected = re.search(rf"{built.layers} layers; about (\d+) unknowns", announced)
    assert int(projected[1]) == pytest.approx(built.dimension, rel=0.5)
    before = files_of(tmp_path / "b.zarr")
    assert command("build", workflow(5.0)).exit_code == 0
    assert command("build", workflow(1.0, max_frequency=2.5)).exit_code == 0
    assert command("build", workflow(1.0, max_frequency=9.0)).exit_code == 2
    assert files_of(tmp_path / "b.zarr") == before
    assert (
        "max_frequency" in command("build", write_workflow(tmp_path / "w.toml", basis={"layers": 2}, shots=None)).stderr
    )


@pytest.mark.slow_but_first
@pytest.mark.parametrize("output", ["r.zarr", "r.nc"])
def test_check_records_the_error_in_a_finished_result(basis, tmp_path, output):
    tables = {
        "grid": None,
        "medium": None,
        "basis": {"store": basis.path},
        "receivers": {"at": {"x": [0.2, 0.9], "y": 0.7}},
    }
    tables["shots"] = [shot_table(x=[0.2, 0.4, 0.6, 0.8])]
    workflow = write_workflow(tmp_path / "w.toml", **tables, output={"path": output})
    assert command("solve", workflow).exit_code == 0
    assert "Checking shots 1, 3" in command("solve", workflow, "--check", 2).stderr
    assert "Checking" not in command("solve", workflow, "--check", 2).stderr
    fine = cem.load_workflow(write_workflow(tmp_path / "f.toml", **tables, solve={"scheme": "fine"})).solve()
    with xr.open_dataset(tmp_path / output) as result:
        errors = [relative(result.traces[shot], fine.traces[shot]) for shot in (1, 3)]
        assert json.loads(result.check)["traces"] == pytest.approx(errors, rel=1e-6)
        assert result.check_error == pytest.approx(max(errors), rel=1e-6)


@pytest.mark.slow
def test_three_axes_with_every_setting_chosen(cluster, tmp_path):
    grid = box_grid((12, 12, 12))
    speed = 1 + np.random.default_rng(0).random((12, 12, 12)) / 2
    medium = cem.Medium.from_velocity(speed, grid=grid, boundary={"z_min": "free"})
    shot = cem.Shot(cem.Point({"x": 0.4, "y": 0.45, "z": [0.3, 0.6]}), cem.Ricker(0.8))
    line, how = cem.Receivers({"x": np.linspace(0.1, 0.9, 5), "y": 0.45, "z": 0.3}), {"end": 5.0}
    system = cem.assemble(cem.build_basis(medium, tmp_path / "b", max_frequency=2.0, client=cluster))
    reference = cem.assemble(medium).solve(shot, line, **how)
    for integrator in ("modal", "leapfrog"):
        assert worst_error(system.solve(shot, line, **how, integrator=integrator), reference) < 0.03
