"""The perfectly matched layer, against exact waves and much larger domains."""

import shutil

import numpy as np
import pytest
from exact import open_space
from scipy import linalg
from support import relative, slow_but, worst_error

import cem_pipeline as cem

WAVELET = cem.Ricker(1.0)  # in a medium of speed 1, so lengths are in peak wavelengths


def open_medium(speed, cells, step, free=(), density=1.0):
    dims = ("z", "y", "x")[-len(cells) :]
    grid = cem.Grid(dict(zip(dims, cells, strict=True)), spacing=dict.fromkeys(dims, step))
    sides = {side: "free" if side in free else "absorbing" for axis in dims for side in (f"{axis}_min", f"{axis}_max")}
    return cem.Medium.from_velocity(speed, density, grid=grid, boundary=sides, mass="blended")


def enlarged(medium, cells):
    """The same medium continued outward, so that nothing comes back in time."""
    grid = medium.grid
    pads = [
        [0 if medium.boundary[f"{axis}_{end}"] == "free" else cells for end in ("min", "max")] for axis in grid.dims
    ]
    larger = cem.Grid(
        {axis: n + sum(pad) for axis, n, pad in zip(grid.dims, grid.shape, pads, strict=True)},
        spacing=dict(zip(grid.dims, grid.spacing, strict=True)),
        origin={axis: -pad[0] * step for axis, pad, step in zip(grid.dims, pads, grid.spacing, strict=True)},
    )
    kappa, rho = (np.pad(field, pads, mode="edge") for field in (medium.kappa, medium.rho))
    return cem.Medium(kappa, rho, grid=larger, boundary=dict(medium.boundary), mass=medium.mass), pads


def worst_trace(result, reference):
    return max(map(relative, result.traces[0].values, reference))


@pytest.fixture(scope="module")
def open_basis(cluster, tmp_path_factory):
    def open_basis(medium, max_frequency=2.5):
        return cem.build_basis(
            medium, tmp_path_factory.mktemp("open") / "b", max_frequency=max_frequency, client=cluster
        )

    return open_basis


@pytest.mark.parametrize("scheme", slow_but(["fine"], ["fine", "enriched"]))
def test_grazing_traces_match_the_exact_ones_out_to_ten_wavelengths(open_basis, scheme):
    medium, offsets = open_medium(1.0, (10, 212), 0.05), np.array([2.0, 4.0, 6.0, 10.0])
    system = cem.assemble(medium if scheme == "fine" else open_basis(medium, 2.8))
    shot, line = (
        cem.Shot(cem.Point({"y": 0.075, "x": 0.275}), WAVELET),
        cem.Receivers({"y": 0.075, "x": 0.275 + offsets}),
    )
    result = system.solve(shot, line, end=13.0, integrator="implicit")
    assert (
        worst_trace(result, [open_space(WAVELET, offset, result.trace_time.values, 1, 1) for offset in offsets]) < 0.02
    )


@pytest.mark.slow
def test_what_is_dropped_from_a_layer_does_not_add_up_over_thirty_wavelengths(open_basis):
    system = cem.assemble(open_basis(open_medium(1.0, (8, 765), 0.04), 3.6))
    shot, far = cem.Shot(cem.Point({"y": 0.1, "x": 0.3}), WAVELET), cem.Receivers({"y": 0.1, "x": 30.3})
    result = system.solve(shot, far, end=33.0, integrator="implicit")
    assert worst_trace(result, [open_space(WAVELET, 30.0, result.trace_time.values, 1, 1)]) < 0.03


def layers(channel_speed):
    """Layers of other speeds and densities run into the sides, and so does a thin channel."""
    speed, density = np.ones((2, 24, 36))
    speed[9:16], density[9:16], speed[16:], density[16:] = 1.6, 2.0, 1.25, 1.3
    speed[5, 20:], density[5, 20:] = channel_speed, channel_speed**-2
    return open_medium(speed, (24, 36), 1 / 15, free=["y_min"], density=density)


@pytest.fixture(scope="module")
def layered(open_basis):
    return open_basis(layers(100.0))


SHOT, LINE = cem.Shot(cem.Point({"y": 0.5, "x": 0.9}), WAVELET), cem.Receivers({"y": 1.5, "x": [0.1, 1.2, 2.3]})
BUMP = np.exp(-((np.arange(24)[:, None] - 15) ** 2 + (np.arange(36) - 12) ** 2) / 3.5**2)


@pytest.mark.slow
def test_layers_and_a_channel_that_enter_it_match_a_much_larger_domain(open_basis):
    layered = open_basis(layers(4.0))
    how = {"end": 5.0, "snapshots": 2.5, "integrator": "implicit"}
    larger, pads = enlarged(layered.medium, 60)
    reference = cem.assemble(larger).solve(SHOT, LINE, **how)
    inside = reference.pressure.values[0, 0, :24, pads[1][0] : -pads[1][1]]
    for scheme, tolerance in (("fine", 0.01), ("enriched", 0.02)):
        result = cem.assemble(layered, scheme).solve(SHOT, LINE, **how)
        assert worst_trace(result, reference.traces[0].values) < tolerance
        assert relative(result.pressure[0, 0], inside) < tolerance


@pytest.mark.slow
def test_leapfrog_and_implicit_steps_have_the_same_layer_on_the_fine_grid():
    system = cem.assemble(open_medium(1 + np.arange(24)[:, None] / 40 * np.ones(36), (24, 36), 1 / 15))
    shots, how = [SHOT, cem.Shot(initial_pressure=BUMP, initial_velocity={"x": BUMP})], {"end": 4.0, "snapshots": 1.5}
    stepped, implicit = (
        system.solve(shots, LINE, **how, step=2e-3),
        system.solve(shots, LINE, **how, integrator="modal"),
    )
    assert worst_error(stepped, implicit) < 1e-3
    assert relative(stepped.energy, implicit.energy) < 1e-3


@pytest.mark.parametrize("scheme", ["fine", "enriched"])
@pytest.mark.slow
def test_an_initial_pressure_leaves_as_it_would_a_much_larger_domain(open_basis, scheme):
    medium, how = open_medium(1.0, (24, 36), 1 / 15), {"end": 6.0, "trace_interval": 0.02}
    larger, pads = enlarged(medium, 50)
    reference = cem.assemble(larger).solve(cem.Shot(initial_pressure=np.pad(BUMP, pads)), LINE, **how)
    result = cem.assemble(medium if scheme == "fine" else open_basis(medium, 3.0)).solve(
        cem.Shot(initial_pressure=BUMP), LINE, **how
    )
    assert worst_trace(result, reference.traces[0].values) < 0.02


@pytest.mark.parametrize("scheme", ["fine", "enriched"])
@pytest.mark.slow
def test_a_long_run_stays_quiet(layered, scheme):
    shots = [SHOT, cem.Shot(SHOT.shape, cem.Samples(np.linspace(0, 2, 200), np.hanning(200) ** 2))]
    result = cem.assemble(layered, scheme).solve(shots, LINE, end=150.0, snapshots=[1.5, 150.0], integrator="implicit")
    late = abs(result.traces.sel(trace_time=slice(120, None))).max(["receiver", "trace_time"])
    assert (late < 1e-3 * abs(result.traces).max(["receiver", "trace_time"])).all()
    assert result.energy[0, 1] < 1e-6 * result.energy[0, 0]


@pytest.mark.slow
def test_leapfrog_stays_quiet_at_its_longest_step():
    system = cem.assemble(open_medium(1 + np.arange(24)[:, None] // 8 / 2 * np.ones(36), (24, 36), 1 / 15))
    traces = system.solve(SHOT, LINE, end=150.0, step=0.99 * system.stable_step).traces
    assert abs(traces.sel(trace_time=slice(100, None))).max() < 1e-4 * abs(traces).max()


@pytest.mark.parametrize("scheme", ["fine", "enriched"])
@pytest.mark.slow
def test_three_axes(open_basis, scheme):
    """A corner of three absorbing sides. The three others are rigid, which makes eight images of the source."""
    step, sides = 1 / 13, {f"{axis}_max": "absorbing" for axis in "zyx"}
    grid = cem.Grid(dict.fromkeys("zyx", 6), spacing=dict.fromkeys("zyx", step))
    medium, wavelet = cem.Medium(1.0, grid=grid, boundary=sides, mass="blended"), cem.Ricker(0.8)
    source, receivers = step * np.array([0.5, 1.5, 0.5]), step * np.array([[5.5, 5.5, 5.5], [0.5, 2.5, 5.5]])
    system = cem.assemble(medium if scheme == "fine" else open_basis(medium, 2.0))
    shot = cem.Shot(cem.Point(dict(zip("zyx", source, strict=True))), wavelet)
    result = system.solve(
        shot, cem.Receivers(dict(zip("zyx", receivers.T, strict=True))), end=25.0, integrator="implicit"
    )
    images = source * (1 - 2 * np.indices((2, 2, 2)).reshape(3, -1).T)
    distances = np.linalg.norm(receivers[:, None] - images, axis=-1)
    exact = open_space(wavelet, distances[..., None], result.trace_time.values, 1, 1, axes=3).sum(axis=1)
    assert worst_trace(result, exact) < 0.02


@pytest.mark.slow
def test_one_axis_lets_a_steady_flow_out(open_basis):
    medium = open_medium(1.0, (60,), 1 / 20)
    shot = cem.Shot(cem.Gaussian({"x": 1.0}, 0.3), cem.Constant())
    for system in (cem.assemble(medium), cem.assemble(open_basis(medium))):
        result = system.solve(shot, cem.Receivers({"x": [0.1, 2.9]}), end=60.0)
        np.testing.assert_allclose(result.traces[0, :, -1], np.sqrt(np.pi) * 0.3 / 2, rtol=5e-3)


@pytest.mark.slow
def test_source_and_receiver_can_be_swapped(layered):
    points = {"y": [0.1, 1.6, 0.8], "x": [0.0, 2.4, 1.0]}
    for scheme in ("fine", "enriched"):
        survey = cem.Shot(cem.Point(points), WAVELET), cem.Receivers(points)
        traces = cem.assemble(layered, scheme).solve(*survey, end=5.0, integrator="implicit").traces.values
        assert relative(traces, traces.transpose(1, 0, 2)) < 1e-4


def test_modal_is_served_by_implicit_steps(layered):
    assert cem.assemble(layered).solve(SHOT, LINE, end=4.0, integrator="modal").band > 2.5


def test_tiles_from_a_machine_with_other_eigenvectors_fit(cluster, tmp_path, monkeypatch):
    def other_signs(*matrices, eigh=linalg.eigh):
        values, vectors = eigh(*matrices)
        return values, vectors * (-1.0) ** np.arange(len(values))

    wide = open_medium(1.0, (600,), 1 / 20)
    basis = cem.build_basis(wide, tmp_path / "b", elements={"x": 70}, max_frequency=2.5, client=cluster)
    survey = cem.Shot(cem.Point({"x": 15.0}), WAVELET), cem.Receivers({"x": [1.0, 29.0]})
    expected = cem.assemble(basis).solve(*survey, end=20.0)
    shutil.rmtree(sorted((tmp_path / "b" / "cache").glob("tile_*"))[1])
    monkeypatch.setattr(linalg, "eigh", other_signs)
    assert worst_error(cem.assemble(basis).solve(*survey, end=20.0), expected) < 1e-4
