import numpy as np
import pytest
from exact import open_space
from support import relative, worst_error

import cem_pipeline as cem

OPEN = {f"{axis}_{end}": "absorbing" for axis in "zx" for end in ("min", "max")}
SPEED, DENSITY, WAVELET = 2000.0, 1800.0, cem.Ricker(5.0)


def analytic_trace(distance, times):
    return open_space(WAVELET, distance, times, SPEED, DENSITY)


@pytest.mark.parametrize("top", ["absorbing", "free"])
@pytest.mark.slow
def test_a_point_source_matches_the_analytic_solution(cluster, tmp_path, top):
    grid = cem.Grid({"z": 56, "x": 70}, spacing={"z": 12.5, "x": 12.5}, origin={"x": 1000.0})
    medium = cem.Medium.from_velocity(SPEED, DENSITY, grid=grid, boundary=OPEN | {"z_min": top})
    shot = cem.Shot(cem.Point({"z": 306.25, "x": 1306.25}), WAVELET)
    z, x = np.array([306.25, 106.25, 606.25, 656.25, 331.25]), np.array([1706.25, 1406.25, 1106.25, 1831.25, 1356.25])
    for scheme in ("fine", "enriched")[: 2 if top == "free" else 1]:
        source = (
            medium if scheme == "fine" else cem.build_basis(medium, tmp_path / "b", max_frequency=12.5, client=cluster)
        )
        result = cem.assemble(source).solve(shot, cem.Receivers({"z": z, "x": x}), end=1.3, snapshots=0.8)
        assert result.pressure.shape == (1, 1, 56, 70)
        assert result.velocity_x.shape == (1, 1, 56, 71)
        for trace, depth, offset in zip(result.traces[0], z, x - 1306.25, strict=True):
            expected = analytic_trace(np.hypot(offset, depth - 306.25), result.trace_time.values)
            if top == "free":
                expected -= analytic_trace(np.hypot(offset, depth + 306.25), result.trace_time.values)
            assert relative(trace, expected) < 0.05


@pytest.mark.parametrize("side", ["z_min", "z_max"])
@pytest.mark.parametrize(("kind", "image"), [("free", -1), ("rigid", 1), ("absorbing", 0)])
@pytest.mark.slow
def test_points_within_half_a_cell_of_a_side_match_the_analytic_solution(side, kind, image):
    grid = cem.Grid({"z": 10, "x": 16}, spacing={"z": 16.0, "x": 16.0})
    medium = cem.Medium.from_velocity(SPEED, DENSITY, grid=grid, boundary=OPEN | {side: kind})
    depths = np.array([1.0, 4.0, 8.0])
    near, far = (depths, 152.0) if side == "z_min" else (160 - depths, 8.0)
    system, ends = cem.assemble(medium), [{"z": near, "x": 120.0}, {"z": far, "x": 120.0}]
    for source, receiver in (ends, ends[::-1]):
        result = system.solve(cem.Shot(cem.Point(source), WAVELET), cem.Receivers(receiver), end=0.6)
        for trace, depth in zip(result.traces.values.reshape(3, -1), depths, strict=True):
            direct, mirrored = (analytic_trace(152 + s * depth, result.trace_time.values) for s in (-1, 1))
            assert relative(trace, direct + image * mirrored) < 0.05


def test_a_receiver_on_a_free_side_hears_nothing_and_warns():
    grid = cem.Grid({"z": 6, "x": 6}, spacing={"z": 16.0, "x": 16.0})
    system = cem.assemble(cem.Medium.from_velocity(SPEED, grid=grid, boundary={"z_max": "free"}))
    shot, line = cem.Shot(cem.Point({"z": 40.0, "x": 40.0}), WAVELET), cem.Receivers({"z": [96.0, 90.0], "x": 20.0})
    with pytest.warns(cem.AccuracyWarning, match="free boundary at z = 96"):
        on_side, inside = system.solve(shot, line, end=0.4).traces[0].values
    assert (on_side.any(), inside.any()) == (False, True)


@pytest.fixture(scope="module")
def layered(cluster, tmp_path_factory):
    grid = cem.Grid({"z": 12, "x": 18}, spacing={"z": 50.0, "x": 50.0})
    velocity = 1500 + 80 * np.arange(12)[:, None] + 300 * np.random.default_rng(0).random((12, 18))
    medium = cem.Medium.from_velocity(velocity, velocity, grid=grid, boundary=OPEN | {"z_min": "free"})
    return cem.build_basis(medium, tmp_path_factory.mktemp("layered") / "b", max_frequency=10.0, client=cluster)


LINE = cem.Receivers({"z": 60.0, "x": [100.0, 420.0, 880.0]})


@pytest.mark.slow
def test_modal_keeps_working_where_only_a_sponge_is_to_be_had(layered):
    pulse, how = cem.Shot(cem.Point({"z": 200.0, "x": 400.0}), cem.Ricker(2.0)), {"end": 1.2, "integrator": "modal"}
    standard, enriched = (cem.assemble(layered, name).solve(pulse, LINE, **how) for name in ("standard", "enriched"))
    assert standard.integrator == "leapfrog"
    assert worst_error(standard, enriched) < 0.3


@pytest.mark.slow
def test_stepping_the_receivers_equals_stepping_the_shots(layered):
    system, xs = cem.assemble(layered), np.linspace(50, 850, 8)
    survey = system.solve(cem.Shot(cem.Point({"z": 200.0, "x": xs}), cem.Ricker(4.0)), LINE, end=1.5)
    for number in (0, 5):
        alone = system.solve(cem.Shot(cem.Point({"z": 200.0, "x": xs[number]}), cem.Ricker(4.0)), LINE, end=1.5)
        assert relative(survey.traces[number], alone.traces[0]) < 1e-3


@pytest.mark.slow_but_first
@pytest.mark.parametrize("scheme", ["enriched", "fine"])
def test_the_energy_leaves(layered, scheme):
    shot = cem.Shot(cem.Point({"z": 200.0, "x": 400.0}), cem.Ricker(4.0))
    result = cem.assemble(layered, scheme).solve(shot, end=4.0, snapshots=[0.6, 1.0, 2.0, 4.0], step=4e-3)
    energy = result.energy.values[0]
    assert (np.diff(energy) < 0).all()
    assert energy[-1] < 1e-4 * energy[0]


def test_pads_that_are_too_thin_for_a_wavelet_warn(layered):
    with pytest.warns(cem.AccuracyWarning, match="too thin"):
        cem.assemble(layered).solve(cem.Shot(cem.Point({"z": 200.0, "x": 400.0}), cem.Ricker(1.0)), end=0.1)


def test_another_max_frequency_means_other_pads(cluster, tmp_path):
    medium = cem.Medium(1.0, grid=cem.Grid({"x": 8}, extent={"x": 1.0}), boundary={"x_max": "absorbing"})
    settings = {"elements": {"x": 2}, "modes": 2, "client": cluster}
    cem.build_basis(medium, tmp_path / "b", **settings, max_frequency=4.0)
    with pytest.raises(cem.InputError, match="max_frequency = 4"):
        cem.build_basis(medium, tmp_path / "b", **settings, max_frequency=2.0)
