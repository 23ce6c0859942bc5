"""A run without a warning is near the true wave, and a warning names its cause."""

import json
import logging
import re
import warnings

import numpy as np
import pytest
from exact import open_space
from support import LINE, PULSE, box_grid, heeded, relative, rough_medium, slope, write_workflow

import cem_pipeline as cem

RICKER = cem.Ricker(1.0)


def water(cells, step, mass="blended", **sides):
    dims = ("z", "y", "x")[-len(cells) :]
    grid = cem.Grid(dict(zip(dims, cells, strict=True)), spacing=dict.fromkeys(dims, step))
    boundary = {f"{axis}_{end}": "absorbing" for axis in dims for end in ("min", "max")} | sides
    return cem.Medium(1.0, grid=grid, mass=mass, boundary=boundary)


def along_a_line(mass, per_wavelength, distance, wavelet=RICKER, between=0.5, margin=1):
    step = 1 / per_wavelength
    system = cem.assemble(water((round(distance / step) + 2 * margin + 2,), step, mass))
    source, receiver = step * (margin + between), step * (margin + between + round(distance / step))
    survey = cem.Shot(cem.Point({"x": source}), wavelet), cem.Receivers({"x": receiver})
    result, said = heeded(system.solve, *survey, end=distance + 3.5, integrator="modal")
    exact = open_space(RICKER, receiver - source, result.trace_time.values, 1, 1, axes=1)
    return relative(result.traces[0, 0], exact), result.grid_error, said


def test_the_blended_mass_is_of_fourth_order_and_the_others_of_second():
    for mass, order in (("blended", 4), ("consistent", 2), ("lumped", 2)):
        sizes = [30, 45, 60]
        assert slope(sizes, [along_a_line(mass, size, 2.0, margin=2 * size)[0] for size in sizes]) == pytest.approx(
            -order, abs=0.15
        )


@pytest.mark.parametrize("mass", ["consistent", "lumped", "blended"])
@pytest.mark.parametrize(
    ("per_wavelength", "distance", "between"), [(13, 2, 0.5), (13, 10, 0.5), (20, 5, 0), (50, 1, 0.3)]
)
def test_the_grid_knows_its_own_error(mass, per_wavelength, distance, between):
    error, estimate, said = along_a_line(mass, per_wavelength, distance, between=between)
    assert 0.6 * error - 1e-3 < estimate < 1.5 * error + 1e-3
    assert (f"estimated at {estimate:.1%}" in said) == (estimate > 0.03)


@pytest.mark.parametrize("mass", ["consistent", "blended"])
def test_the_remedy_that_it_names_works(mass):
    error, _, said = along_a_line(mass, 13, 10.0)
    assert error > 0.04
    assert ('mass = "blended"' in said) == (mass != "blended")
    cells = int(re.search(r"(\d+) cells at the same extent", said)[1])
    assert f"multiply refine in [grid] by {cells / 134:g};" in said
    assert cells % 134 == 0
    error, _, said = along_a_line("blended", 13 * cells / 134, 10.0)
    assert (error < 0.02, said) == (True, "")


@pytest.mark.slow
def test_waves_that_ring_in_a_closed_box_count_the_whole_run():
    def solve(cells):
        medium = cem.Medium(1.0, grid=box_grid((cells, cells)), mass="blended")
        at = {"x": 0.3125, "y": 0.4375}  # a cell's centre on both grids
        return cem.assemble(medium).solve(
            cem.Shot(cem.Point(at), cem.Ricker(1.9)), cem.Receivers(at | {"x": 0.8125}), end=20.0
        )

    coarse, exact = solve(24), solve(72)
    assert 0.5 < coarse.grid_error / relative(coarse.traces, exact.traces) < 2


@pytest.mark.slow_but_first
@pytest.mark.parametrize("across", [1, 4])
@pytest.mark.parametrize("extent", [0.01, 1.0])
def test_a_thin_domain_is_judged_as_one_axis_is(across, extent):
    for width in (0.05, 0.005):
        pulse, estimates = np.exp(-((np.linspace(-0.5, 0.5, 400) / width) ** 2)), []
        for grid in (box_grid((400,)), box_grid((across, 400), (extent, 1.0))):
            shot = cem.Shot(initial_pressure=np.broadcast_to(pulse, grid.shape))
            line = cem.Receivers({axis: 0.9 if axis == "x" else extent / 2 for axis in grid.dims})
            estimates.append(cem.assemble(cem.Medium(1.0, grid=grid)).solve(shot, line, end=0.5).grid_error)
        assert (estimates[0] > 0.03, estimates[1] > 0.03) == (width < 0.01,) * 2


@pytest.mark.slow
def test_the_highest_of_many_wavelets_is_judged():
    system, point = cem.assemble(water((100,), 0.05)), cem.Point({"x": 0.525})
    shots = [cem.Shot(point, cem.Ricker(f)) for f in (0.5, 0.6, 0.7, 0.8, 3.0)] + [cem.Shot(initial_pressure=0.0)]
    everything, highest = (system.solve(some, cem.Receivers({"x": 4.525}), end=8.0) for some in (shots, shots[4]))
    assert highest.grid_error > 0.1
    assert everything.grid_error == pytest.approx(highest.grid_error, rel=1e-3)


def test_a_coarsely_sampled_wavelet_warns_with_its_error():
    for interval, is_warned in ((0.1, True), (0.02, False)):
        times = np.arange(0, 3.001, interval)
        error, _, said = along_a_line("blended", 40, 1.0, cem.Samples(times, RICKER(times)))
        assert (error > 0.03, "coarsely sampled" in said) == (is_warned, is_warned)
        if is_warned:
            assert float(re.search(r"about ([\d.]+)%", said)[1]) == pytest.approx(100 * error, rel=0.2)


@pytest.mark.slow
def test_a_sine_that_is_cut_off_is_judged_by_what_it_sends_during_the_run():
    times = np.arange(0, 20.2, 0.025)
    tone = cem.Samples(times, np.sin(2 * np.pi * times))
    assert "cells per wavelength" in along_a_line("blended", 2.5, 8.0, tone)[2]
    assert "mid-cycle" not in along_a_line("blended", 30, 8.0, tone)[2]
    assert "ends mid-cycle at 20.2" in along_a_line("blended", 30, 20.0, tone)[2]


@pytest.mark.parametrize(("delay", "expected"), [(150.0, "before its wavelet starts"), (-9.0, "after its wavelet has")])
def test_a_run_that_misses_its_wavelet_warns(delay, expected):
    assert expected in along_a_line("blended", 20, 1.0, cem.Ricker(1.0, delay))[2]


def test_a_point_astride_air_and_water_warns_and_one_in_the_water_is_right():
    air = np.broadcast_to(np.arange(40)[:, None] < 10, (40, 30))
    grid = cem.Grid({"z": 40, "x": 30}, spacing={"z": 2.0, "x": 2.0}, origin={"z": -20.0})
    medium = cem.Medium.from_velocity(np.where(air, 343.0, 1500.0), np.where(air, 1.2, 1e3), grid=grid, mass="blended")
    below = cem.Grid({"z": 30, "x": 30}, spacing={"z": 2.0, "x": 2.0})
    free = cem.Medium.from_velocity(1500.0, 1e3, grid=below, boundary={"z_min": "free"}, mass="blended")
    for depth, is_warned in ((0.1, True), (1.0, False)):
        survey = cem.Shot(cem.Point({"x": 21.0, "z": depth}), cem.Ricker(10.0)), cem.Receivers({"x": 41.0, "z": 31.0})
        result, said = heeded(cem.assemble(medium).solve, *survey, end=0.3)
        error = relative(result.traces, cem.assemble(free).solve(*survey, end=0.3).traces)
        assert (error > 0.2, f"z = {depth:g}, x = 21 straddles a contrast of 833" in said) == (is_warned, is_warned)


def test_initial_data_that_the_basis_cannot_hold_warns_with_the_share_that_is_lost(cluster, tmp_path):
    medium = cem.Medium(1.0, grid=box_grid((48, 48)), mass="blended")
    system = cem.assemble(cem.build_basis(medium, tmp_path / "b", max_frequency=6.0, client=cluster))
    radius = np.hypot(*np.ix_(medium.grid.centres("y") - 0.5, medium.grid.centres("x") - 0.45))
    result, said = heeded(system.solve, cem.Shot(initial_pressure=radius < 0.09), end=0.3, snapshots=0.0)
    share = float(re.search(r"loses about ([\d.]+)% of the initial pressure", said)[1])
    assert share / 100 == pytest.approx(relative(result.pressure[0, 0], 1.0 * (radius < 0.09)), rel=0.35)
    result, said = heeded(system.solve, cem.Shot(initial_pressure=np.exp(-((radius / 0.12) ** 2))), end=0.5, check=1)
    assert (said, result.check_error < 0.01) == ("", True)


@pytest.mark.slow
def test_a_tone_burst_gets_a_larger_basis_and_a_store_that_is_too_small_for_one_warns(cluster, tmp_path):
    def run(frequency, path):
        times = np.arange(1201) / (40 * frequency)
        burst = np.sin(2 * np.pi * frequency * times) * np.hanning(len(times))
        np.savetxt(tmp_path / "burst.csv", np.c_[times, burst], delimiter=",")
        shot = {
            "shape": {"kind": "point", "at": {"x": 1.3, "y": 0.9}},
            "wavelet": {"kind": "samples", "file": "burst.csv"},
        }
        workflow = write_workflow(
            tmp_path / "w.toml",
            grid={"extent": {"x": 4.0, "y": 4.0}, "cells": {"x": 60, "y": 60}, "mass": "blended"},
            medium={"kappa": 1.0},
            basis=None,
            shots=[shot],
            receivers={"at": {"x": {"start": 0.5, "stop": 3.5, "count": 6}, "y": 3.1}},
            time={"end": 45.0},
            output={"path": path},
        )
        result, said = heeded(cem.load_workflow(workflow).run, check=1, client=cluster)
        return result.check_error, said

    error, said = run(1.0, "first.zarr")
    assert (error < 0.03, "basis" in said) == (True, False)
    error, said = run(1.4, "second.zarr")
    assert (error > 0.03, "ebuild with max_frequency" in said) == (True, True)


@pytest.mark.slow
def test_points_just_under_a_free_side_keep_three_percent(cluster, tmp_path):
    medium = water((30, 75), 0.04, y_min="free")
    system = cem.assemble(cem.build_basis(medium, tmp_path / "b", max_frequency=2.5, client=cluster))
    shot, xs = cem.Shot(cem.Point({"y": 0.02, "x": 0.42}), RICKER), 0.02 + 0.04 * np.arange(25, 70, 5)
    result, said = heeded(system.solve, shot, cem.Receivers({"y": 0.02, "x": xs}), end=6.0, check=1)
    times = result.trace_time.values
    exact = [
        open_space(RICKER, x - 0.42, times, 1, 1) - open_space(RICKER, np.hypot(x - 0.42, 0.04), times, 1, 1)
        for x in xs
    ]
    assert (result.check_error < 0.03, said) == (True, "")
    assert relative(result.traces[0], exact) < 0.03 + result.grid_error


@pytest.mark.slow
def test_points_just_under_a_free_boundary_hold_on_both_sides_of_a_coarse_face(cluster, tmp_path):
    medium = water((30, 75), 0.04, y_min="free")
    basis = cem.build_basis(medium, tmp_path / "b", max_frequency=2.5, client=cluster)
    face = 0.04 * (basis._store.manifest.coarse.edges[1][2] - basis._store.manifest.padding[1][0])
    shots = [cem.Shot(cem.Point({"y": 0.02, "x": face + offset}), RICKER) for offset in (-0.02, 0.02)]
    receivers = cem.Receivers({"y": 0.02, "x": 0.02 + 0.04 * np.arange(25, 72, 3)})
    ours, plain = (cem.assemble(space).solve(shots, receivers, end=6.0).traces for space in (basis, medium))
    plain = plain.interp(trace_time=ours.trace_time, method="cubic")
    errors = np.linalg.norm(ours - plain, axis=-1) / np.linalg.norm(plain, axis=-1)
    assert np.median(errors) < 0.03
    assert errors.max() < 0.08


@pytest.mark.slow
def test_a_sponge_warns_of_grazing_waves_and_not_of_steep_ones(cluster, tmp_path):
    medium = water((6, 60), 1 / 14, y_max="rigid", x_min="rigid", x_max="rigid")
    basis = cem.build_basis(medium, tmp_path / "b", max_frequency=2.5, modes=24, client=cluster)
    shot, far = cem.Shot(cem.Point({"y": 0.1, "x": 0.1}), RICKER), cem.Receivers({"y": 0.1, "x": 4.1})
    result, said = heeded(cem.assemble(basis).solve, shot, far, end=7.0, step=0.01)
    error = relative(result.traces[0, 0], cem.assemble(medium).solve(shot, far, end=7.0).traces[0, 0])
    assert float(re.search(r"graze the absorbing boundary y_min.* about (\d+)%", said)[1]) == pytest.approx(
        100 * error, rel=0.4
    )
    assert (
        "graze"
        not in heeded(cem.assemble(basis).solve, shot, cem.Receivers({"y": 0.4, "x": 0.3}), end=7.0, step=0.02)[1]
    )


def test_a_fast_channel_that_runs_into_a_pad_warns():
    kappa = np.ones((20, 20))
    survey = cem.Shot(cem.Point({"y": 0.3, "x": 0.3}), RICKER), cem.Receivers({"y": 0.9, "x": 0.9})
    for last, is_warned in ((19, False), (20, True)):
        kappa[9, 5:last] = 1e4
        medium = cem.Medium(kappa, grid=water((20, 20), 1 / 15).grid, boundary={"x_max": "absorbing"})
        assert (
            "runs into the absorbing boundary x_max" in heeded(cem.assemble(medium).solve, *survey, end=2.0)[1]
        ) == is_warned


@pytest.mark.slow
def test_check_names_the_worst_trace_which_a_loud_one_hides(cluster, tmp_path, caplog):
    kappa = np.ones((32, 32))
    kappa[14:18] = np.where(np.random.default_rng(0).random((4, 32)) < 0.7, 300.0, 1.0)
    medium = cem.Medium(kappa, grid=box_grid((32, 32)))
    basis = cem.build_basis(medium, tmp_path / "b", elements={"x": 4, "y": 4}, modes=10, client=cluster)
    survey = (
        cem.Shot(cem.Gaussian({"y": 0.15, "x": 0.3}, 0.08), cem.Ricker(2.0)),
        cem.Receivers({"y": [0.2, 0.9], "x": 0.4}),
    )
    with caplog.at_level(logging.INFO, "cem_pipeline"):
        result = cem.assemble(basis).solve(*survey, end=1.8, check=1)
    error = relative(result.traces[0, 1], cem.assemble(medium).solve(*survey, end=1.8).traces[0, 1])
    assert json.loads(result.check_worst_trace) == {"error": pytest.approx(error), "shot": 0, "receiver": 1}
    assert error > 1.3 * result.check_error
    assert f"worst single trace is {error:.2%} off: shot 0, receiver 1" in caplog.text
    assert f"The grid's own error is estimated at {result.grid_error:.2%}" in caplog.text


def test_a_dry_run_warns_before_anything_is_built(cluster, tmp_path):
    shot = {"shape": {"kind": "point", "at": {"x": 0.5, "y": 0.5}}, "wavelet": {"kind": "ricker", "frequency": 40.0}}
    speeds = np.full((16, 16), 40.0)
    speeds[3, 8] = 2.0
    np.save(tmp_path / "kappa.npy", speeds**2)
    path = write_workflow(tmp_path / "w.toml", medium={"kappa": {"file": "kappa.npy"}}, shots=[shot])
    said = heeded(cem.load_workflow(path).plan_solve, client=cluster)[1]
    assert "only 0.32 cells per wavelength" in said
    assert "where the speed is 2, as at y = 0.21875, x = 0.53125" in said
    assert not list(tmp_path.glob("*.zarr"))


def test_a_run_warns_once_and_before_it_builds(cluster, tmp_path):
    shot = {"shape": {"kind": "point", "at": {"x": 0.5, "y": 0.5}}, "wavelet": {"kind": "ricker", "frequency": 4.0}}
    workflow = cem.load_workflow(write_workflow(tmp_path / "w.toml", shots=[shot]))
    with warnings.catch_warnings():
        warnings.simplefilter("error", cem.AccuracyWarning)
        with pytest.raises(cem.AccuracyWarning, match="straddles"):
            workflow.run(client=cluster)
    assert not list(tmp_path.glob("*.zarr"))
    assert heeded(workflow.run, client=cluster)[1].count("cells per wavelength") == 1


@pytest.mark.parametrize(("of_kappa", "of_rho"), [(1, 0), (0, 1), (1, 1), (1, -1)])
@pytest.mark.slow
def test_any_contrast_is_right_or_blames_rounding(build, of_kappa, of_rho):
    def traces(contrast, scheme, integrator):
        cells = np.ones((20, 20))
        cells[3, 2:18] = cells[3:17, 4] = contrast
        medium = cem.Medium(cells**of_kappa, cells**of_rho, grid=box_grid(cells.shape))
        source = medium if scheme == "fine" else build(medium, (2, 2), 40, weight="wave", penalty="gap")
        result, said = heeded(cem.assemble(source).solve, PULSE, LINE, end=1.0, integrator=integrator)
        return result.traces, "rounding may swamp" in said

    limit = traces(1e5, "fine", "implicit")[0]
    for scheme, integrator in [("fine", "implicit"), ("enriched", "implicit"), ("enriched", "modal")]:
        found, is_warned = traces(1e7, scheme, integrator)
        assert (relative(found, limit) < 0.02, is_warned) == (True, False)
    assert traces(1e9, "enriched", "modal")[1]
    found, is_warned = traces(1e9, "fine", "implicit")
    assert is_warned if of_rho < 0 else relative(found, limit) < 1e-3


def test_a_basis_that_rounding_has_swamped_is_refused(build):
    system = cem.assemble(build(rough_medium((32, 32), 1e14), (4, 4), 4))
    with pytest.raises(cem.InputError, match="rounding has swamped"):
        system.solve(PULSE, end=1e-6, integrator="leapfrog")


@pytest.mark.parametrize(("interval", "offset"), [(0.1, 0.2), (0.5, 0.2), (0.1, 0.6)])
def test_aliased_traces_and_receivers_that_leave_are_mentioned(caplog, interval, offset):
    survey = cem.Shot(cem.Point({"x": [0.2, 0.6]}), RICKER), cem.Receivers({"x": offset}, follow=True)
    with caplog.at_level(logging.INFO, "cem_pipeline"):
        cem.assemble(water((40,), 1 / 40)).solve(*survey, end=3.0, trace_interval=interval)
    assert ("alias the wavelet" in caplog.text, "leave the domain" in caplog.text) == (interval > 0.2, offset > 0.4)


def test_an_end_in_the_wrong_unit_is_blamed():
    with pytest.raises(cem.InputError, match=r"end = 16 is 2e\+07 periods"):
        cem.assemble(water((40,), 1)).solve(
            cem.Shot(cem.Point({"x": 2}), cem.Ricker(5e5)), cem.Receivers({"x": 9}), end=16
        )
