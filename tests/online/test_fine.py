"""The fine solver against analytic waves and dense matrices."""

import numpy as np
import plain
import pytest
from scipy import linalg
from support import LINE, PULSE, box_grid, relative, rough_medium, slope, slow_but, worst_error

import cem_pipeline as cem
from cem_pipeline.online.plans import leapfrog_plans
from cem_pipeline.physics.acoustic import grid_system


@pytest.mark.slow_but_first
@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parametrize(("axes", "sizes"), [(2, (8, 16, 32)), (3, (10, 20, 40))])
@pytest.mark.parametrize("free", [False, True])
def test_second_order_to_a_standing_wave(mass, axes, sizes, free):
    kappa, rho, start, end = 3.0, 2.0, 0.13, 0.4
    extent = (1.0, 1.3, 0.8)[:axes]
    numbers = np.pi * np.array([1.5 if free else 1, 2, 1][:axes]) / extent
    omega = np.sqrt(kappa / rho) * np.linalg.norm(numbers)

    def wave(grid, time, component=None):
        """p = cos ωt · Π cos kx and its velocity. With k = 1.5π, p is zero on the far side."""
        field = np.cos(omega * time) if component is None else kappa * numbers[component] / omega * np.sin(omega * time)
        for i, axis in enumerate(grid.dims):
            factor = (
                np.sin(numbers[i] * grid.faces(axis)) if i == component else np.cos(numbers[i] * grid.centres(axis))
            )
            field = np.multiply.outer(field, factor)
        return field

    errors = []
    for size in sizes:
        grid = box_grid((size,) * axes, extent)
        boundary = {f"{grid.dims[0]}_max": "free" if free else "rigid"}
        velocity = {axis: wave(grid, start, i) for i, axis in enumerate(grid.dims)}
        shot = cem.Shot(initial_pressure=wave(grid, start), initial_velocity=velocity)
        system = cem.assemble(cem.Medium(kappa, rho, grid=grid, mass=mass, boundary=boundary))
        result = system.solve(shot, end=end, step=0.08 / size).isel(shot=0, time=0)
        pressure_error = relative(result.pressure, wave(grid, start + end))
        errors.append([pressure_error, relative(result.velocity_x, wave(grid, start + end, axes - 1))])
    np.testing.assert_allclose(slope(sizes, errors), -2, atol=0.15)
    assert max(errors[-1]) < 0.03


@pytest.mark.parametrize("mass", ["consistent", "lumped", "blended"])
def test_stable_step_is_that_of_the_real_spectrum(mass):
    medium = rough_medium((14, 17), mass=mass)
    a, b, _ = plain.rt0(medium, plain.whole(medium), with_free_sides=True)
    top = linalg.eigvalsh(b @ np.linalg.solve(a, b.T), np.diag(medium.rho.ravel() * medium.grid.cell_volume))[-1]
    system, limit = cem.assemble(medium), 2 / np.sqrt(top)
    assert 0.998 * limit < system.stable_step < limit
    with pytest.raises(cem.InputError, match=f"unstable.*{system.stable_step:.4g}"):
        system.solve(PULSE, end=1.0, step=1.0001 * limit)
    noise = cem.Shot(initial_pressure=np.random.default_rng(0).standard_normal((14, 17)))
    assert abs(system.solve(noise, end=2000 * limit, step=0.997 * limit).pressure).max() < 50


def test_stable_step_where_the_top_of_the_spectrum_is_crowded():
    cells = 200
    system = cem.assemble(cem.Medium(1.0, grid=box_grid((cells, cells)), mass="lumped"))
    limit = 1 / (np.sqrt(2) * cells * np.cos(np.pi / (2 * cells)))
    assert 0.998 * limit < system.stable_step < limit


def test_a_constant_source_raises_the_mean_pressure_at_its_rate():
    medium = rough_medium((9, 11))
    box = cem.Box({"x": 0.13, "y": 0.21}, {"x": 0.52, "y": 0.9}, amplitude=2.0)
    shot = cem.Shot([box, cem.Point({"x": 0.0, "y": 0.33}, 0.5)], cem.Constant())
    result = cem.assemble(medium).solve(shot, end=0.7)
    stored = float((result.pressure * result.rho).sum()) * medium.grid.cell_volume
    assert stored == pytest.approx(0.7 * (2.0 * 0.39 * 0.69 + 0.5), rel=1e-12)


def test_a_medium_constant_along_one_axis_reproduces_two_dimensions():
    flat = rough_medium((10, 12))
    shape = cem.Field(np.random.default_rng(2).standard_normal((10, 12)))
    expected = cem.assemble(flat).solve(cem.Shot(shape, cem.Ricker(3.0)), end=0.6, step=1e-3)
    kappa, rho, source = (np.stack([field] * 4) for field in (flat.kappa, flat.rho, shape.values))
    solid = cem.Medium(kappa, rho, grid=box_grid((4, 10, 12), (0.7, 1.0, 1.2)))
    result = cem.assemble(solid).solve(cem.Shot(cem.Field(source), cem.Ricker(3.0)), end=0.6, step=1e-3)
    for name in ("pressure", "velocity_x", "velocity_y"):
        assert abs(result[name] - expected[name]).max() < 1e-12 * abs(expected[name]).max()
    assert abs(result.velocity_z).max() < 1e-12 * abs(expected.velocity_x).max()


@pytest.mark.slow
@pytest.mark.parametrize("mass", slow_but(["lumped"], ["consistent", "lumped", "blended"]))
def test_modal_on_the_fine_grid_agrees_with_small_leapfrog_steps(mass):
    medium = rough_medium((30, 32), contrast=300.0, mass=mass, boundary={"y_min": "free"})
    system, bump = cem.assemble(medium), np.outer(np.hanning(30), np.hanning(32))
    shots = [
        PULSE,
        cem.Shot(cem.Box({"x": 0.1, "y": 0.2}, {"x": 0.5, "y": 0.5}), cem.Constant()),
        cem.Shot(initial_pressure=bump * (medium.kappa < 10), initial_velocity={"x": bump}),
    ]
    for shot, tolerance in zip(shots, (2e-5, 2e-3), strict=False):
        modal = system.solve(shot, LINE, end=0.6, snapshots=[0.3, 0.6], integrator="modal")
        stepped = system.solve(shot, LINE, end=0.6, snapshots=[0.3, 0.6], step=1e-4)
        assert worst_error(modal, stepped) < tolerance
    gentle = cem.assemble(rough_medium((30, 32), contrast=1.0, mass=mass))
    modal, stepped = (
        gentle.solve(shots[2], LINE, end=0.3, snapshots=0.3, **how) for how in ({"integrator": "modal"}, {"step": 5e-5})
    )
    assert worst_error(modal, stepped) < 2e-3


@pytest.mark.slow_but_first
@pytest.mark.parametrize("mass", ["lumped", "blended", "consistent"])
@pytest.mark.parametrize("shape", [(30,), (13, 17), (5, 7, 6)])
def test_compiled_steps_equal_the_plain_ones(shape, mass, monkeypatch):
    dims, rng = box_grid(shape).dims, np.random.default_rng(2)
    sides = {"x_max": "free", f"{dims[0]}_min": "absorbing"} | ({"y_max": "absorbing"} if len(shape) > 1 else {})
    system = cem.assemble(rough_medium(shape, mass=mass, boundary=sides))
    shots = [
        cem.Shot(cem.Point(dict.fromkeys(dims, 0.4)), cem.Ricker(4.0, delay=0.1)),
        cem.Shot(initial_pressure=rng.random(shape), initial_velocity={"x": 0.3}),
    ]
    survey = shots, cem.Receivers(dict.fromkeys(dims, (0.2, 0.7)))
    how = {"end": 0.4, "snapshots": [0.0, 0.1234, 0.4], "integrator": "leapfrog"}
    plainly = system.solve(*survey, **how)
    monkeypatch.setattr(leapfrog_plans, "repays_compiling", lambda *_: True)
    monkeypatch.setattr(leapfrog_plans, "Leapfrog", None)
    for name, values in system.solve(*survey, **how).data_vars.items():
        assert relative(values, plainly[name]) < 1e-11


@pytest.mark.parametrize("mass", ["lumped", "blended", "consistent"])
@pytest.mark.parametrize("contrast", [1.0, 1e4])
def test_the_cheap_bound_of_a_large_grid_is_safe_and_close(mass, contrast, monkeypatch):
    monkeypatch.setattr(grid_system, "_LARGE", 0)
    kappa = np.where(np.arange(24) == 7, contrast, 1.0) * np.ones((20, 1))
    system = cem.assemble(cem.Medium(kappa, grid=box_grid(kappa.shape), mass=mass, boundary={"x_min": "free"}))
    coupling = system.coupling.toarray()
    stiffness = coupling.T @ np.linalg.solve(system.velocity_mass.toarray(), coupling)
    top = np.sqrt(np.linalg.eigvalsh(stiffness / system.pressure_mass[0, 0])[-1])
    assert top <= system._space.system.frequency_bound * (1 + 1e-12) <= 1.06 * top


@pytest.mark.parametrize(("side", "tolerance"), [("rigid", 2e-4), ("absorbing", 1e-3)])
def test_long_warped_steps_have_no_error_in_time(side, tolerance, monkeypatch):
    monkeypatch.setattr(leapfrog_plans, "_WARPED_CELLS", 0)
    system = cem.assemble(rough_medium((30, 36), contrast=1.5, mass="lumped", boundary={"x_max": side}))
    survey = [PULSE, cem.Shot(PULSE.shape, cem.GaussianDerivative(2.0, delay=3.9))], LINE
    exact, warped = (system.solve(*survey, end=4.0, integrator=name) for name in ("modal", "auto"))
    assert (warped.integrator, warped.step > 0.7 * system.stable_step) == ("leapfrog", True)
    assert max(cem.compare(warped, exact).traces_by_shot) < tolerance
    assert relative(system.solve(*survey, end=4.0, step=warped.step).traces, exact.traces) > 0.02
