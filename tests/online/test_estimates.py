"""The estimated errors against exact waves, and the measured one against cells of half the size."""

import json
import logging

import numpy as np
import pytest
from exact import open_space
from scipy.special import erf
from support import LINE, PULSE, box_grid, command, heeded, relative, write_workflow

import cem_pipeline as cem
from cem_pipeline.model.functions import continued
from cem_pipeline.online.diagnostics.corners import cornerness, excess_resistance

RICKER = cem.Ricker(1.0)
OPEN = {"x_min": "absorbing", "x_max": "absorbing"}
ALL_OPEN = OPEN | {"y_min": "absorbing", "y_max": "absorbing"}


def line(cells, step, mass="blended", velocity=1.0, density=1.0):
    grid = cem.Grid({"x": cells}, spacing=step)
    return cem.Medium.from_velocity(velocity, density, grid=grid, boundary=OPEN, mass=mass)


def plane(cells, step, velocity=1.0, density=1.0, boundary=ALL_OPEN):
    grid = cem.Grid(dict(zip("yx", cells, strict=True)), spacing=step)
    return cem.Medium.from_velocity(velocity, density, grid=grid, boundary=boundary, mass="blended")


@pytest.mark.slow
@pytest.mark.parametrize(("mass", "per_wavelength"), [("consistent", 40), ("blended", 12), ("blended", 40)])
def test_an_echo_off_steel_counts_its_whole_path(mass, per_wavelength):
    step = 1 / per_wavelength
    is_steel = np.arange(13 * per_wavelength) >= 12 * per_wavelength
    medium = line(len(is_steel), step, mass, np.where(is_steel, 4.0, 1.0), np.where(is_steel, 7.8, 1.0))
    source = 2.5 * step
    survey = cem.Shot(cem.Point({"x": source}), RICKER), cem.Receivers({"x": source + 4 * step})
    result, said = heeded(cem.assemble(medium).solve, *survey, end=27.0)
    direct, echo = (open_space(RICKER, way, result.trace_time.values, 1, 1, 1) for way in (4 * step, 24 - 9 * step))
    error = relative(result.traces[0, 0], direct + (31.2 - 1) / (31.2 + 1) * echo)
    assert result.grid_error == pytest.approx(error, rel=0.3)
    assert ("the grid's own error" in said, result.basis_error) == (error > 0.03, 0)


@pytest.mark.slow
def test_a_long_run_in_which_nothing_comes_late_is_not_blamed_except_by_its_dry_run(cluster, tmp_path):
    path = write_workflow(
        tmp_path / "w.toml",
        grid={"dims": ["x"], "cells": {"x": 600}, "extent": 40.0, "mass": "blended"},
        medium={"kappa": 1.0},
        boundary=OPEN,
        basis=None,
        shots=[{"shape": {"kind": "point", "at": {"x": 0.5}}, "wavelet": {"kind": "ricker", "frequency": 1.0}}],
        receivers={"at": {"x": 1.5}},
        time={"end": 60.0},
    )
    assert "if waves are heard all through the run" in heeded(cem.load_workflow(path).plan_solve, client=cluster)[1]
    result, said = heeded(cem.load_workflow(path).run, client=cluster)
    assert (said, 0 < result.grid_error < 0.01, 0 < result.basis_error < 0.01) == ("", True, True)


@pytest.mark.slow
def test_a_steady_tone_errs_by_its_path_and_not_by_how_long_it_lasts():
    times = np.linspace(0, 60.3, 6000)
    tone = cem.Samples(times, np.sin(2 * np.pi * times) * erf(times / 4) ** 2)
    survey = cem.Shot(cem.Point({"x": 0.525}), tone), cem.Receivers({"x": 3.525})
    result = cem.assemble(line(80, 0.05, "lumped")).solve(*survey, end=60.0)
    error = relative(result.traces[0, 0], open_space(tone, 3.0, result.trace_time.values, 1, 1, 1))
    assert 0.5 < result.grid_error / error < 2


def test_a_table_that_stops_after_the_run_is_no_jump():
    times = np.linspace(0, 9, 1801)
    step = cem.Samples(times, (1 + erf(3 * (times - 1.2))) / 2)
    survey = cem.Shot(cem.Point({"x": 0.525}), step), cem.Receivers({"x": 3.525})
    result, said = heeded(cem.assemble(line(80, 0.05)).solve, *survey, end=8.0, integrator="implicit")
    assert relative(result.traces[0, 0], open_space(step, 3.0, result.trace_time.values, 1, 1, 1)) < 2e-3
    assert said == ""


@pytest.mark.slow
def test_the_wave_of_a_smooth_initial_pressure_is_not_taken_for_noise(cluster, tmp_path):
    medium = plane((40, 40), 0.1)
    bump = np.exp(-((np.hypot(*np.ix_(medium.grid.centres("y") - 2, medium.grid.centres("x") - 2)) / 0.6) ** 2))
    system = cem.assemble(cem.build_basis(medium, tmp_path / "b", max_frequency=1.5, client=cluster))
    survey = cem.Shot(initial_pressure=bump), cem.Receivers({"y": 0.35, "x": [0.55, 2.05]})
    result, said = heeded(system.solve, *survey, end=6.0, check=1)
    assert (said, result.check_error < 0.02) == ("", True)


@pytest.mark.parametrize("count", [1, 5])
def test_points_between_centres_count_alone_and_in_an_array(count):
    step = 1 / 16
    places = 3 * step + step * np.arange(count)
    shot = cem.Shot([cem.Point({"x": x}, delay=x) for x in places], RICKER)
    result = cem.assemble(line(32, step)).solve(shot, cem.Receivers({"x": 16.5 * step}), end=5.0)
    exact = count * open_space(RICKER, 16.5 * step, result.trace_time.values, 1, 1, 1)
    assert result.grid_error == pytest.approx(relative(result.traces[0, 0], exact), rel=0.3)


def test_the_corners_of_a_checkerboard_are_measured():
    """By Keller's theorem its resistance is that of the geometric mean."""
    board = np.roll(np.kron([[1.0, 2.0], [2.0, 1.0]], np.ones((2, 2))), 1, (0, 1))
    assert cornerness(np.array([[1.0, 1.0], [9.0, 9.0]])) == 0
    system = cem.assemble(cem.Medium(np.tile(board, (1, 100)), grid=box_grid((4, 400), (0.01, 1.0)), mass="blended"))
    on_grid = (0.5 * 2**0.25 / float(system.modes(2).frequency[1])) ** 2 - 1
    assert excess_resistance(np.tile(board, (5, 1)), "blended") == pytest.approx(on_grid, rel=0.3)


@pytest.mark.slow
def test_a_microstructure_is_judged_as_finer_cells_find_it():
    is_bone = np.kron(np.random.default_rng(0).random((16, 16)) < 0.3, np.ones((3, 3))) > 0
    is_bone[:6] = is_bone[-6:] = False
    medium = plane(is_bone.shape, 1 / 24, np.where(is_bone, 2.3, 1.0), np.where(is_bone, 2.0, 1.0), boundary=None)
    receivers = cem.Receivers({"y": 45.5 / 24, "x": np.arange(5.5, 45, 6) / 24})
    shot = cem.Shot(cem.Point({"y": 2.5 / 24, "x": 20.5 / 24}), RICKER)
    result, said = heeded(cem.assemble(medium).solve, shot, receivers, end=12.0, check=1, finer=True)
    assert result.check_finer_error > 0.04
    assert 0.7 < result.grid_error / result.check_finer_error < 2.5
    assert "finer=True" in said
    assert f"the check finds the traces {result.check_finer_error:.1%} from those of cells of half the size" in said


@pytest.mark.slow
def test_gas_pores_raise_no_alarm_of_their_own():
    is_gas = np.zeros((80, 80), bool)
    is_gas[30:38, 20:28] = is_gas[44:52, 50:58] = True
    medium = plane(is_gas.shape, 1 / 40, np.where(is_gas, 0.08, 1.0), np.where(is_gas, 5e-4, 1.0))
    receivers = cem.Receivers({"y": 70.5 / 40, "x": np.arange(5.5, 75, 10) / 40})
    shot = cem.Shot(cem.Point({"y": 10.5 / 40, "x": 40.5 / 40}), RICKER)
    result, said = heeded(cem.assemble(medium).solve, shot, receivers, end=5.0, check=1, finer=True)
    assert (said, result.check_finer_error < 0.02) == ("", True)


@pytest.mark.slow
def test_finer_cells_measure_the_error_of_the_grid():
    medium = line(120, 1 / 12)
    survey = cem.Shot(cem.Point({"x": 6.5 / 12}), RICKER), cem.Receivers({"x": 114.5 / 12})
    result = cem.assemble(medium).solve(*survey, end=12.0, check=1, finer=True)
    error = relative(result.traces[0, 0], open_space(RICKER, 9.0, result.trace_time.values, 1, 1, 1))
    assert result.check_finer_error == pytest.approx(error, rel=0.15)
    assert "check" not in result.attrs
    for how, message in (({"check": 1}, "needs finer too"), ({"finer": True}, "finer goes with check")):
        with pytest.raises(cem.InputError, match=message):
            cem.assemble(medium).solve(*survey, end=12.0, **how)


@pytest.mark.slow
def test_finer_cells_take_fields_initial_data_and_attenuation_along():
    grid = box_grid((36, 40))
    bump = np.exp(-((np.hypot(*np.ix_(grid.centres("y") - 0.5, grid.centres("x") - 0.4)) / 0.15) ** 2))
    shots = [
        cem.Shot(initial_pressure=bump, initial_velocity={"x": bump}),
        cem.Shot(cem.Field(bump, delay=0.1), cem.Ricker(2.0)),
    ]
    how = {"end": 1.2, "snapshots": [1.2], "attenuation": cem.Attenuation(20 + 30 * bump, 2.0)}
    receivers = cem.Receivers({"y": 0.3, "x": 0.7}, record=["pressure", "velocity_y"])
    result = cem.assemble(cem.Medium(1.0, grid=grid, mass="blended")).solve(
        shots, receivers, **how, check=2, finer=True
    )
    assert set(json.loads(result.check_finer)) == {"shots", "traces", "traces_velocity_y", "pressure"}
    assert 1e-4 < result.check_finer_error < 0.03


@pytest.mark.slow
def test_the_command_records_both_checks_and_the_result_stays_up_to_date(tmp_path):
    path = write_workflow(tmp_path / "w.toml", output={"path": "result.nc"})
    assert "against cells of half the size" in command("run", path, "--check", "1", "--finer").stderr
    assert {"check_error", "check_finer_error", "grid_error"} <= set(cem.open_result(tmp_path / "result.nc").attrs)
    again = command("solve", path, "--check", "1", "--finer").stderr
    assert ("nothing to compute" in again, "Checking shot" in again) == (True, False)


def test_a_receiver_next_to_the_source_is_mentioned(caplog):
    survey = cem.Shot(cem.Point({"y": 0.5, "x": 0.5}), RICKER), cem.Receivers({"y": 0.5, "x": [0.55, 0.9]})
    with caplog.at_level(logging.INFO, "cem_pipeline"):
        cem.assemble(plane((20, 20), 0.05, boundary=None)).solve(*survey, end=2.0)
    assert "within 3 cells of a point source" in caplog.text


@pytest.mark.slow_but_first
@pytest.mark.parametrize("depth", [9.55, 9.99, 10.0, 10.3, 14.9, 15.2, 15.8])
def test_a_velocity_along_an_interface_is_that_of_the_receivers_own_side(depth):
    """Layers of one speed pass a plane wave unchanged, and its velocity is the pressure over their impedance."""
    density = np.ones((20, 120))
    density[10:] = 2.0
    density[15] = 5.0
    step = 1 / 40
    sheet = np.zeros(density.shape)
    sheet[:, 10] = 1 / (density[:, 10] * step)
    receivers = cem.Receivers({"y": depth * step, "x": 60 * step}, record="velocity_x")
    system = cem.assemble(plane(density.shape, step, 1.0, density, OPEN))
    result, said = heeded(system.solve, cem.Shot(cem.Field(sheet), RICKER), receivers, end=4.5)
    exact = open_space(RICKER, 49.5 * step, result.trace_time.values, 1, 1, 1) / density[int(depth), 0]
    assert relative(result.traces_velocity_x[0, 0], exact) < 0.01
    assert ("lies on an interface" in said) == (depth == 10.0)


def test_traces_that_alias_initial_data_do_not_hide_its_error():
    medium = line(100, 0.01, "consistent")
    survey = (
        cem.Shot(initial_pressure=np.exp(-(((medium.grid.centres("x") - 0.1) / 0.02) ** 2))),
        cem.Receivers({"x": 0.9}),
    )
    dense, sparse = (cem.assemble(medium).solve(*survey, end=1.0, trace_interval=each) for each in (0.002, 0.5))
    assert 0.5 < sparse.grid_error / dense.grid_error < 2


def test_receivers_that_no_wave_has_reached_raise_no_alarm():
    survey = cem.Shot(cem.Point({"x": 0.525}), RICKER), cem.Receivers({"x": np.arange(1.025, 30)})
    assert heeded(cem.assemble(line(600, 0.05)).solve, *survey, end=5.0, integrator="implicit")[1] == ""


@pytest.mark.parametrize(("start", "samples"), [(0.0, 140), (0.0, 9), (0.999, 101)])
def test_a_continued_table_is_the_same_during_the_run_and_then_fades_out(start, samples):
    times = np.linspace(start, 1, samples)
    table = cem.Samples(times, np.linspace(0, 1, samples) ** 2)
    longer = continued(table, 1.0)
    during = np.linspace(0, 1, 5000)
    np.testing.assert_allclose(longer(during), table(during), atol=1e-12)
    assert (longer._is_abrupt(), np.abs(longer.value).max() <= 2) == (False, True)


def test_a_check_warns_of_a_basis_that_it_finds_far_off(basis):
    """The standard scheme has no estimate that could."""
    result, said = heeded(cem.assemble(basis, "standard").solve, PULSE, LINE, end=0.6, check=1)
    assert f"the check finds the traces {result.check_error:.1%} from those of the fine grid" in said
