"""Maps of the peak and of the root mean square, against exact waves and against very many snapshots."""

import tracemalloc

import numpy as np
import pytest
from support import relative, slow_but

import cem_pipeline as cem
from cem_pipeline.online.integrators import integrator as integrators

GRID = cem.Grid({"z": 16, "x": 24}, spacing=0.1)
RANDOM = np.random.default_rng(0)
MEDIA = {
    "fluid": cem.Medium(RANDOM.uniform(1, 2, GRID.shape), grid=GRID, mass="blended"),
    "solid": cem.Solid(vp=2.0, vs=1.0, density=1.0 * (RANDOM.uniform(size=GRID.shape) > 0.03), grid=GRID),
}
PROBE = cem.Transducer({"x": 1.2, "z": 0.0}, {"z": 1.0}, count=3, width=0.4)
CASES = ["fluid fine leapfrog", "fluid fine implicit", "solid fine implicit", "fluid basis leapfrog"]
CASES += [f"{medium} basis {integrator}" for medium in MEDIA for integrator in ("implicit", "modal")]


def test_a_pulse_in_a_tube_has_half_the_wavelets_peak_and_energy():
    ends = dict.fromkeys(["x_min", "x_max"], "absorbing")
    tube = cem.Medium(1.0, grid=cem.Grid({"x": 300}, extent=3.0), mass="blended", boundary=ends)
    burst = cem.ToneBurst(3.0)
    result = cem.assemble(tube).solve(cem.Shot(cem.Point({"x": 0.505}), burst), end=5.0, maps=["peak", "rms"])
    sent = burst(np.linspace(0, 5.0, 20_001)) / 2
    away = result.sel(x=slice(0.7, None))
    assert abs(away.pressure_peak / np.abs(sent).max() - 1).max() < 0.015
    assert abs(away.pressure_rms / np.sqrt(np.mean(sent**2)) - 1).max() < 0.01
    assert "pressure" not in result


@pytest.mark.slow
@pytest.mark.parametrize("case", slow_but(CASES[:2], CASES))
def test_maps_are_those_of_many_snapshots(case, cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(integrators, "STRETCH_VALUES", 1)  # so that the run takes several stretches
    name, space, integrator = case.split()
    source = medium = MEDIA[name]
    if space == "basis":
        source = cem.build_basis(medium, tmp_path / "basis.zarr", max_frequency=1.2, client=cluster)
    shots = cem.Shot(PROBE, cem.ToneBurst(0.6, cycles=3), steer=[0.0, 30.0], speed=1.0)
    how = {"end": 12.0, "integrator": integrator}
    maps = cem.assemble(source).solve(shots, **how, maps=["rms", "peak"], path=tmp_path / "maps.zarr")
    many = cem.assemble(source).solve(shots, **how, snapshots=np.linspace(0, 12, 241), path=tmp_path / "many.zarr")
    if name == "fluid":
        sizes = abs(many.pressure.values)
    else:
        nodes = np.array([many.velocity_x, many.velocity_z])
        centres = (nodes[..., 1:, 1:] + nodes[..., 1:, :-1] + nodes[..., :-1, 1:] + nodes[..., :-1, :-1]) / 4
        sizes = np.linalg.norm(centres, axis=0) * (medium.fields["density"] > 0)
    field = "pressure" if name == "fluid" else "velocity"
    assert relative(maps[f"{field}_peak"], sizes.max(axis=1)) < 0.01
    assert relative(maps[f"{field}_rms"], np.sqrt(np.trapezoid(sizes**2, axis=1) / 240)) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("integrator", ["leapfrog", "implicit"])
def test_the_memory_does_not_grow_with_the_run(integrator, monkeypatch):
    monkeypatch.setattr(integrators, "STRETCH_VALUES", 1)
    system = cem.assemble(cem.Medium(1.0, grid=cem.Grid({"x": 20_000}, spacing=0.1), mass="lumped"))
    peaks = []
    for end in (40.0, 10.0, 40.0):  # the first run also imports and compiles
        tracemalloc.start()
        system.solve(cem.Shot(cem.Point({"x": 9.0}), cem.Ricker(0.4)), end=end, maps="peak", integrator=integrator)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]
