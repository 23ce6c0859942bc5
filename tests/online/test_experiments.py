"""Delays, towed receivers, velocities and attenuation, against exact waves in water."""

import math
import tracemalloc

import numpy as np
import pytest
import segyio
import xarray as xr
from exact import constant_q, open_space, radial_velocity
from support import LINE, PULSE, command, relative, rough_medium, worst_error, write_workflow

import cem_pipeline as cem
from cem_pipeline.online.outputs import stations

SPEED, DENSITY, WAVELET = 1500.0, 1000.0, cem.Ricker(10.0)  # the peak wavelength is 150 m
OPEN = {f"{axis}_{end}": "absorbing" for axis in "zx" for end in ("min", "max")}
WATER = cem.Medium.from_velocity(
    SPEED, DENSITY, grid=cem.Grid({"z": 50, "x": 150}, spacing=6.0), boundary=OPEN, mass="blended"
)
HOW = {"end": 0.85, "trace_interval": 0.004}
TIMES = 0.004 * np.arange(213)


@pytest.fixture(scope="module")
def water_basis(cluster, tmp_path_factory):
    return cem.build_basis(WATER, tmp_path_factory.mktemp("water") / "b", max_frequency=28.0, client=cluster)


@pytest.fixture(params=[("enriched", "implicit"), ("fine", "implicit"), ("fine", "leapfrog")], ids="-".join)
def solve(request, water_basis):
    scheme, integrator = request.param
    system = cem.assemble(water_basis, scheme)
    return lambda *survey, **how: system.solve(*survey, **HOW | how, integrator=integrator)


def pressure(distance, delay=0.0, wavelet=WAVELET):
    return open_space(wavelet, distance, TIMES - delay, SPEED, DENSITY)


@pytest.mark.parametrize("wavelet", [WAVELET, cem.ToneBurst(10.0, 3)], ids=["ricker", "burst"])
@pytest.mark.slow
def test_a_steered_array_is_the_sum_of_its_delayed_points(solve, wavelet):
    depths, delays, line = np.linspace(60, 240, 5), np.linspace(0, 0.06, 5), [(50.0, 600.0), (250.0, 450.0)]
    array = [cem.Point({"x": 100.0, "z": z}, delay=delay) for z, delay in zip(depths, delays, strict=True)]
    receivers = cem.Receivers(dict(zip("zx", zip(*line, strict=True), strict=True)))
    result = solve([cem.Shot(array, wavelet), cem.Shot(array[2], wavelet)], receivers)
    for (z, x), whole, one in zip(line, *result.traces.values, strict=True):
        parts = [pressure(math.hypot(x - 100, z - d), delay, wavelet) for d, delay in zip(depths, delays, strict=True)]
        assert max(relative(whole, sum(parts)), relative(one, parts[2])) < 0.03


@pytest.mark.slow
def test_a_towed_line_follows_its_shot_and_reads_nan_outside(solve):
    starts, offsets = np.array([203.0, 511.0, 850.0]), -np.arange(100.0, 560.0, 37.0)
    shots = cem.Shot(cem.Point({"x": starts, "z": 100.0}), WAVELET)
    result = solve(shots, cem.Receivers({"x": offsets, "z": 20.0}, follow=True))
    np.testing.assert_allclose(result.receiver_x.transpose("shot", "receiver"), starts[:, None] + offsets)
    np.testing.assert_array_equal(result.traces.isnull().all("trace_time"), result.receiver_x < 0)
    exact = np.array([pressure(math.hypot(offset, 20.0)) for offset in offsets])
    for gather, inside in zip(result.traces.values, result.receiver_x.values >= 0, strict=True):
        assert relative(gather[inside], exact[inside]) < 0.03


@pytest.mark.slow
def test_velocities_are_the_exact_ones(solve):
    x, z = np.array([250.0, 501.0, 800.0]), np.array([40.0, 263.0, 290.0])
    receivers = cem.Receivers({"x": x, "z": z}, record=["velocity_z", "pressure", "velocity_x"])
    result = solve(cem.Shot(cem.Point({"x": 100.0, "z": 150.0}), WAVELET), receivers).isel(shot=0)
    for number, (along, down) in enumerate(zip(x - 100, z - 150, strict=True)):
        trace, distance = result.isel(receiver=number), math.hypot(along, down)
        radial = radial_velocity(WAVELET, distance, TIMES, SPEED) / distance
        assert relative(trace.traces, pressure(distance)) < 0.03
        assert relative(trace.traces_velocity_x, along * radial) < 0.03
        assert relative(trace.traces_velocity_z, down * radial) < 0.05


@pytest.mark.parametrize("depth", [150.0, 15.0], ids=["deep", "grazing"])
@pytest.mark.slow
def test_a_constant_q_gives_the_exact_wave_at_five_wavelengths(solve, depth):
    survey = cem.Shot(cem.Point({"x": 70.0, "z": depth}), WAVELET), cem.Receivers({"x": 820.0, "z": depth})
    trace = solve(*survey, attenuation=cem.Attenuation(30.0, 10.0)).traces[0, 0]
    assert relative(trace, constant_q(WAVELET, 750.0, TIMES, SPEED, DENSITY, 30.0, 10.0)) < 0.03
    assert relative(trace, pressure(750.0)) > 0.4


def test_a_field_of_q_attenuates_only_where_it_is_low(build):
    """A wave that crosses a lossy slab loses what that length of it takes."""
    grid = cem.Grid({"x": 600}, spacing=2.5)
    medium = cem.Medium.from_velocity(SPEED, DENSITY, grid=grid, mass="blended")
    lossy = cem.Attenuation(np.where(abs(grid.centres("x") - 800) < 150, 20.0, 1e9), 10.0)
    survey = cem.Shot(cem.Point({"x": 600.0}), WAVELET), cem.Receivers({"x": 1000.0})
    exact = constant_q(WAVELET, 300.0, TIMES, SPEED, DENSITY, 20.0, 10.0, axes=1)
    exact = np.interp(TIMES - 100 / SPEED, TIMES, exact)
    for source in (medium, build(medium, (23,), 8, 3, penalty="gap", weight="wave")):
        trace = cem.assemble(source).solve(*survey, **HOW, attenuation=lossy).traces[0, 0]
        assert relative(trace[:190], exact[:190]) < 0.03


@pytest.fixture(scope="module")
def rough(build):
    return build(rough_medium((22, 27), 3.0, boundary={"x_max": "free"}), (5, 6), 12, 3, penalty="gap", weight="wave")


@pytest.mark.slow
def test_one_store_serves_any_q(rough):
    how = {"end": 1.2, "snapshots": [0.8]}
    for seed in (0, 1):
        losses = cem.Attenuation(np.random.default_rng(seed).uniform(8, 60, (22, 27)), 3.0)
        result = cem.assemble(rough).solve(PULSE, LINE, **how, attenuation=losses, check=1)
        assert result.check_error < 0.02
        np.testing.assert_allclose(result.quality, losses.quality)
    assert worst_error(result, cem.assemble(rough).solve(PULSE, LINE, **how)) > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"integrator": "modal"}, 'needs integrator = "implicit"'),
        ({"step": 1e-3}, "and no step"),
        ({"attenuation": cem.Attenuation(0.02, 3.0)}, "not 1/Q"),
        ({"attenuation": cem.Attenuation(5.0, 1e-4)}, "within the wavelets' band"),
    ],
)
def test_what_cannot_have_attenuation_is_refused(rough, basis, options, message):
    how = {"end": 1.0, "attenuation": cem.Attenuation(30.0, 3.0)}
    with pytest.raises(cem.InputError, match=message):
        cem.assemble(rough).solve(PULSE, LINE, **how | options)
    for system in (cem.assemble(basis), cem.assemble(rough, "standard")):
        with pytest.raises(cem.InputError, match="attenuation on a basis needs implicit steps"):
            system.solve(PULSE, LINE, **how)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("integrator", ["modal", "implicit", "leapfrog"])
def test_delayed_shapes_add_up_in_every_integrator(rough, integrator):
    first, second = cem.Gaussian({"y": 0.3, "x": 0.3}, 0.15), cem.Box({"y": 0.5, "x": 0.6}, {"y": 0.7, "x": 0.9})
    later = cem.Box(second.min, second.max, delay=0.2)
    shots = [cem.Shot([first, later], cem.Ricker(2.0)), cem.Shot(first, cem.Ricker(2.0))]
    shots.append(cem.Shot(second, cem.Ricker(2.0, delay=0.95)))
    result = cem.assemble(rough).solve(shots, LINE, end=1.5, snapshots=[1.2], integrator=integrator)
    for name in ("traces", "pressure", "velocity_x"):
        assert relative(result[name][0], result[name][1] + result[name][2]) < 1e-4


@pytest.mark.parametrize("scheme", ["enriched", "fine"])
def test_recorded_velocities_are_those_of_the_snapshots(rough, scheme):
    """At the faces, on free and rigid sides too, and with an initial flow."""
    grid = rough.medium.grid
    x, y = grid.faces("x")[[0, 9, 27]], grid.centres("y")[[3, 11, 16]]
    flow = np.sin(np.pi * grid.centres("x") / 1.2) ** 2 * np.ones((22, 1))
    shot = cem.Shot(PULSE.shape, PULSE.wavelet, initial_velocity={"x": 0.005 * flow} if scheme == "fine" else None)
    receivers = cem.Receivers({"x": x, "y": y}, record="velocity_x")
    how = {"end": 1.0, "snapshots": [0.5, 0.75, 1.0], "trace_interval": 0.25, "near_source": False}
    result = cem.assemble(rough, scheme).solve(shot, receivers, **how).isel(shot=0)
    at_faces = result.velocity_x.sel(x_face=result.receiver_x, y=result.receiver_y)
    assert "traces" not in result
    assert relative(result.traces_velocity_x[:, 2:], at_faces.T) < 0.005


@pytest.mark.slow
def test_towed_gathers_are_fixed_ones_in_any_batches(rough, cluster, tmp_path, monkeypatch):
    system, starts, offsets = cem.assemble(rough), np.linspace(0.1, 1.1, 6), np.array([-0.21, 0.0, 0.13])
    shots = cem.Shot(cem.Point({"x": starts, "y": 0.4}), cem.Ricker(2.0))
    towed = cem.Receivers({"x": offsets, "y": 0.3}, follow=True, record=["pressure", "velocity_y"])
    how = {"end": 1.0, "trace_interval": 0.01}
    whole = system.solve(shots, towed, **how, path=tmp_path / "r.nc", client=cluster.client, check=2)
    fixed = system.solve(shots, cem.Receivers({"x": starts[3] + offsets, "y": 0.7}), **how)
    assert relative(whole.traces[3], fixed.traces[3]) < 1e-5
    assert whole.check_error < 0.2
    monkeypatch.setattr(stations, "CHANNEL_VALUES", 5000)
    assert worst_error(system.solve(shots, towed, **how), whole) < 1e-5

    cem.export_segy(whole, tmp_path / "r.sgy")
    with segyio.open(tmp_path / "r.sgy", ignore_geometry=True) as file:
        groups, codes = (file.attributes(key)[:] for key in (81, 29))
    np.testing.assert_allclose(groups / 100, (starts[:, None] + offsets).ravel())
    assert codes.tolist() == [2] + [1] * 16 + [2]
    assert cem.plot(whole, kind="gather", shot=5).axes[0].get_xlabel() == "receiver x"


@pytest.mark.slow
def test_memory_does_not_grow_with_shots_times_towed_receivers(rough, tmp_path):
    towed, peaks = cem.Receivers({"x": np.linspace(-0.1, 0.1, 600), "y": 0.0}, follow=True), []
    for count in (512, 2048):
        shots = cem.Shot(cem.Point({"x": np.linspace(0.2, 1.0, count), "y": 0.4}), cem.Ricker(2.0))
        tracemalloc.start()
        how = {"end": 1.0, "trace_interval": 0.5, "client": cem.Cluster(workers=1)}
        cem.assemble(rough).solve(shots, towed, **how, path=tmp_path / f"{count}.zarr")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 8 * 600 * (2048 - 512)


@pytest.mark.parametrize(("wavelet", "delays"), [(cem.Constant(), [0.51]), (cem.ToneBurst(2.0, 2), [-1.1, 0.1])])
def test_delays_hide_no_frequency_from_implicit_steps(wavelet, delays):
    fine = cem.assemble(rough_medium((16, 16), 1.0))
    shots = [cem.Shot(cem.Gaussian({"x": 0.4, "y": 0.4}, 0.2, delay=delay), wavelet) for delay in delays]
    implicit, leapfrog = (
        fine.solve(shots, LINE, end=1.5, **how).traces for how in ({"integrator": "implicit"}, {"step": 1e-3})
    )
    assert relative(implicit, leapfrog) < 0.01


@pytest.mark.slow
def test_an_initial_pressure_stays_what_it_is_under_attenuation(rough):
    y, x = np.ix_(*map(rough.medium.grid.centres, "yx"))
    how = {"end": 1.0, "snapshots": [0.0, 1.0], "attenuation": cem.Attenuation(10.0, 2.0)}
    bump, level = (cem.Shot(initial_pressure=p) for p in (np.exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / 0.05), 1.0))
    reference = cem.assemble(rough, "fine").solve(bump, LINE, **how, step=5e-4)
    assert relative(reference.pressure[0, 0], bump.initial_pressure) < 0.002
    for scheme in ("fine", "enriched"):
        assert (
            relative(
                cem.assemble(rough, scheme).solve(bump, LINE, **how, integrator="implicit").traces, reference.traces
            )
            < 0.03
        )
    np.testing.assert_allclose(cem.assemble(rough_medium((8, 8))).solve(level, LINE, **how, step=1e-3).traces, 1, 0.003)


@pytest.mark.slow
def test_a_wavelet_may_be_a_function(rough):
    system, ricker = cem.assemble(rough), PULSE.wavelet
    expected = system.solve(PULSE, LINE, end=1.0).traces

    def shifting(time):
        time -= 1.0
        return ricker(time + 1.0)

    for function in (shifting, lambda t: float(ricker(math.fabs(t)))):
        assert relative(system.solve(cem.Shot(PULSE.shape, function), LINE, end=1.0).traces, expected) < 2e-4
    with pytest.raises(cem.InputError, match="must be finite"):
        system.solve(cem.Shot(PULSE.shape, lambda t: np.where(t > 0.5, np.nan, t)), end=1.0)


@pytest.mark.slow
def test_the_same_in_a_workflow(tmp_path):
    shapes = [{"kind": "point", "at": {"x": [0.4, 0.6], "y": y}, "delay": y / 4} for y in (0.2, 0.4)]
    path = write_workflow(
        tmp_path / "w.toml",
        grid={"cells": {"x": 16, "y": 16}, "spacing": 0.0625},
        basis={"elements": 4, "max_frequency": 3.0},
        attenuation={"quality": {"value": 50.0, "regions": [{"min": {"y": 0.5}, "value": 10.0}]}, "frequency": 1.5},
        shots=[{"shape": shapes, "wavelet": {"kind": "tone-burst", "frequency": 1.5, "cycles": 2}}],
        receivers={"at": {"x": [-0.2, 0.5], "y": 0.3}, "follow": True, "record": ["pressure", "velocity_x"]},
        time={"end": 1.0, "snapshots": {"start": 0.1, "stop": 1.0, "count": 10}},
    )
    for flags in (("--dry-run",), ("--workers", 1), ("--overwrite",)):
        assert command("run", path, *flags).exit_code == 0
    stored, medium = xr.load_dataset(tmp_path / "result.zarr"), cem.load_workflow(path).medium
    shot = cem.Shot([cem.Point({"x": [0.4, 0.6], "y": y}, delay=y / 4) for y in (0.2, 0.4)], cem.ToneBurst(1.5, 2))
    receivers = cem.Receivers({"x": [-0.2, 0.5], "y": 0.3}, follow=True, record=["pressure", "velocity_x"])
    losses = cem.Attenuation(np.repeat([50.0, 10.0], 8)[:, None] * np.ones(medium.grid.shape), 1.5)
    system = cem.assemble(cem.open_basis(tmp_path / "basis.zarr"))
    expected = system.solve(shot, receivers, end=1.0, snapshots=np.arange(1, 11) / 10, attenuation=losses)
    assert stored.fingerprint == expected.fingerprint
    assert worst_error(stored, expected) < 1e-5
    assert all("long_name" in variable.attrs for variable in stored.variables.values())
    assert "traces_velocity_x: 0.00%" in command("compare", *[tmp_path / "result.zarr"] * 2).stdout
