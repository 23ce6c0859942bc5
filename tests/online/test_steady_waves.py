"""Steady waves against exact ones, and against the end of a long run."""

import warnings

import numpy as np
import pytest
from scipy import special
from support import relative, slow_but

import cem_pipeline as cem

SPACES = slow_but(["fine"], ["fine", "basis"])


def phasors(result, name="traces"):
    return result[f"{name}_amplitude"].values * np.exp(1j * result[f"{name}_phase"].values)


def system_of(medium, space, cluster, folder, top=1.74):
    store = folder / "basis.zarr"
    return cem.assemble(
        medium if space == "fine" else cem.build_basis(medium, store, max_frequency=top, client=cluster)
    )


def wavenumber(frequency, quality):
    """Kjartansson's, for a speed of 1 at a frequency of 1."""
    gamma = np.arctan(1 / quality) / np.pi
    return 2 * np.pi * frequency * np.cos(np.pi * gamma / 2) * (1j * frequency) ** -gamma


@pytest.mark.parametrize("space", SPACES)
def test_a_point_source_in_open_water(space, cluster, tmp_path):
    grid = cem.Grid({"z": 61, "x": 61}, spacing=1 / 12, origin=dict.fromkeys("zx", -61 / 24))
    sides = dict.fromkeys(["x_min", "x_max", "z_min", "z_max"], "absorbing")
    system = system_of(cem.Medium(1.0, grid=grid, mass="blended", boundary=sides), space, cluster, tmp_path)
    distances = np.hypot(*np.meshgrid(grid.centres("z"), grid.centres("x")))
    # The first four lie beside a coarse face, where a basis's velocity has a larger error of its own.
    z, x = np.array([[0, 0, 0, 0, 6, 6, 6], [3, 12, 20, 29, 12, 20, 29]]) / 12
    line = np.hypot(z, x)
    receivers = cem.Receivers({"z": z, "x": x}, record=["pressure", "velocity_x"])
    shot = cem.Shot(cem.Point({"z": 0.0, "x": 0.0}, 2.0, delay=0.2))
    for attenuation, quality in ((None, np.inf), (cem.Attenuation(15.0, 1.0), 15.0)):
        result = system.solve(shot, receivers, frequencies=[1.0, 0.6], attenuation=attenuation)
        assert result.pressure_amplitude.dims == ("shot", "frequency", "z", "x")
        for number, frequency in enumerate(result.frequency.values):
            k = wavenumber(frequency, quality)
            strength = 2.0 * np.exp(-0.4j * np.pi * frequency) * np.pi * frequency / 2
            field = phasors(result, "pressure")[0, number][distances > 0.7]
            assert relative(field, strength * special.hankel2(0, k * distances[distances > 0.7])) < 0.03
            assert relative(phasors(result)[0, :, number], strength * special.hankel2(0, k * line)) < 0.03
            velocity = strength * k * special.hankel2(1, k * line) / (2j * np.pi * frequency) * x / line
            assert relative(phasors(result, "traces_velocity_x")[0, 4:, number], velocity[4:]) < 0.05


@pytest.mark.parametrize("space", SPACES)
def test_a_closed_tube_and_its_resonances(space, cluster, tmp_path):
    grid = cem.Grid({"x": 200}, extent=2.0)
    system = system_of(cem.Medium(1.0, grid=grid, mass="blended"), space, cluster, tmp_path, top=3.0)
    shot = cem.Shot(cem.Point({"x": 0.505}))
    x = grid.centres("x")

    def exact(frequency, k):
        return (
            -2j
            * np.pi
            * frequency
            * np.cos(k * np.minimum(x, 0.505))
            * np.cos(k * (2 - np.maximum(x, 0.505)))
            / (k * np.sin(2 * k))
        )

    with warnings.catch_warnings():
        warnings.simplefilter("error", cem.AccuracyWarning)
        between = system.solve(shot, frequencies=0.87)
        damped = system.solve(shot, frequencies=1.0, attenuation=cem.Attenuation(40.0, 1.0))
    assert relative(phasors(between, "pressure")[0, 0], exact(0.87, 2 * np.pi * 0.87)) < 0.03
    assert relative(phasors(damped, "pressure")[0, 0], exact(1.0, wavenumber(1.0, 40.0))) < 0.03
    with pytest.warns(cem.AccuracyWarning, match="frequency 1 lies within 1% of a resonance"):
        system.solve(shot, frequencies=[0.87, 1.0])


@pytest.mark.slow
@pytest.mark.parametrize("space", SPACES)
def test_a_lossy_solid_settles_to_its_steady_wave(space, cluster, tmp_path):
    grid = cem.Grid({"z": 10, "x": 20}, spacing=0.1)
    density = np.ones(grid.shape)
    density[4, 5:12] = 0.0
    solid = cem.Solid(vp=2.0, vs=1.0, density=density, grid=grid, boundary={"x_min": "rigid", "x_max": "absorbing"})
    receivers = cem.Receivers({"z": [0.0, 0.72], "x": 1.5}, record=["velocity_z", "displacement_x", "pressure"])

    def tone(time):
        return special.erfc((7 - time) / 2) / 2 * np.cos(2 * np.pi * 0.7 * time)

    shot = cem.Shot(cem.Point({"z": 1.0, "x": 0.9}, force={"z": 1.0}), tone)
    how = {"end": 30.0, "snapshots": [30.0], "attenuation": cem.Attenuation(6.0, 0.7, quality_p=9.0)}
    result = system_of(solid, space, cluster, tmp_path, top=1.2).solve(shot, receivers, frequencies=0.7, **how)
    late = result.sel(trace_time=slice(27, 30))
    turning = np.exp(2j * np.pi * 0.7 * late.trace_time.values)
    for name in ("traces_velocity_z", "traces_displacement_x", "traces"):
        assert relative((phasors(late, name) * turning).real, late[name].values) < 0.02
    assert relative((phasors(result, "velocity_x") * turning[-1]).real, result.velocity_x.values) < 0.02


def test_steady_waves_are_stored_and_found_up_to_date(tmp_path):
    system = cem.assemble(cem.Medium(1.0, grid=cem.Grid({"x": 50}, extent=1.0), boundary={"x_max": "absorbing"}))
    survey = cem.Shot(cem.Point({"x": [0.2, 0.4, 0.5]})), cem.Receivers({"x": [0.7, 0.9]})
    stored = system.solve(*survey, frequencies=[1.0, 2.0], path=tmp_path / "steady.zarr")
    assert stored.traces_phase.dims == ("shot", "receiver", "frequency")
    assert "trace_time" not in stored.dims
    assert relative(phasors(stored), phasors(system.solve(*survey, frequencies=[2.0, 1.0]))) < 1e-12
    with pytest.raises(cem.InputError, match="from other inputs"):
        system.solve(*survey, frequencies=[1.0, 3.0], path=tmp_path / "steady.zarr")


@pytest.mark.parametrize(
    ("shot", "how", "message"),
    [
        (cem.Shot(cem.Point({"x": 0.5})), {"frequencies": [0.0]}, "positive numbers"),
        (cem.Shot(cem.Point({"x": 0.5})), {"frequencies": 1.0, "maps": "peak"}, "needs an end"),
        (cem.Shot(cem.Point({"x": 0.5}), cem.Ricker(1.0)), {}, "needs an end"),
        (cem.Shot(initial_pressure=1.0), {"frequencies": 1.0}, "no signals or initial data"),
    ],
)
def test_mistakes_are_named(shot, how, message):
    with pytest.raises(cem.InputError, match=message):
        cem.assemble(cem.Medium(1.0, grid=cem.Grid({"x": 20}, extent=1.0))).solve(shot, **how)
