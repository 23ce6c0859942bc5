"""The multiscale schemes against the fine grid and against invariants."""

import numpy as np
import pytest
from support import LINE, PULSE, box_grid, relative, rough_medium, slow_but, worst_error

import cem_pipeline as cem

SCHEMES = ["standard", "enriched"]


def started_shot(shape, **source):
    rng = np.random.default_rng(3)
    velocity = {"x": rng.standard_normal((shape[0], shape[1] + 1)), "y": rng.standard_normal(shape)}
    return cem.Shot(**source, initial_pressure=rng.standard_normal(shape), initial_velocity=velocity)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("options", [{}, {"mass": "lumped"}, {"mass": "blended"}, {"boundary": {"x_min": "free"}}])
@pytest.mark.parametrize(("scheme", "penalty"), [("standard", "unit"), ("enriched", "unit"), ("enriched", "gap")])
def test_all_modes_and_whole_domain_patches_give_the_fine_solution(build, scheme, penalty, options):
    medium = rough_medium((9, 12), **options)
    basis = build(medium, (3, 3), modes=12, layers=2, penalty=penalty)
    # A divergence-free initial velocity lies outside any multiscale space, so take one that is a gradient.
    released = cem.assemble(medium).solve(cem.Shot(initial_pressure=medium.rho), end=0.1).isel(shot=0, time=0)
    velocity = {"x": released.velocity_x, "y": released.velocity_y}
    shot = cem.Shot(PULSE.shape, PULSE.wavelet, initial_pressure=medium.kappa / 50, initial_velocity=velocity)
    how = {"end": 0.5, "step": 1e-3, "snapshots": [0.0, 0.25, 0.5]}
    assert (
        worst_error(cem.assemble(basis, scheme).solve(shot, LINE, **how), cem.assemble(medium).solve(shot, LINE, **how))
        < 1e-7
    )


def test_the_penalty_changes_nothing_once_patches_cover_the_domain(build):
    medium = rough_medium((15, 18), boundary={"y_min": "free"})
    unit, gap = (build(medium, (3, 3), 7, penalty=penalty) for penalty in ("unit", "gap"))
    assert (unit.spectral_gaps > 3).all()
    assert unit.fingerprint != gap.fingerprint
    np.testing.assert_array_equal(unit.eigenvalues, gap.eigenvalues)
    shot = cem.Shot(cem.Point({"x": 0.4, "y": 0.25}), cem.Ricker(3.0))
    for scheme in SCHEMES:
        results = [cem.assemble(basis, scheme).solve(shot, LINE, end=0.5, snapshots=0.5) for basis in (unit, gap)]
        assert worst_error(*results) < 1e-8


@pytest.mark.parametrize("contrast", [1.0, 1e4])
@pytest.mark.slow
def test_the_gap_penalty_leaves_patches_less_to_cut_off(build, contrast):
    medium = cem.Medium(cem.channels((30, 30), contrast), grid=box_grid((30, 30)))
    shot = cem.Shot(cem.Gaussian({"x": 0.3, "y": 0.4}, 0.15), cem.Ricker(2.0))
    whole, unit, gap = (
        cem.assemble(build(medium, (6, 6), 8, layers, penalty=penalty)).solve(shot, end=1.0).compute()
        for layers, penalty in ((5, "unit"), (2, "unit"), (2, "gap"))
    )
    assert worst_error(gap, whole) < worst_error(unit, whole) / 5


@pytest.mark.slow
@pytest.mark.parametrize("layers", slow_but([2], [2, 4, 5, 7]))
@pytest.mark.parametrize("penalty", slow_but(["unit"], ["unit", "gap"]))
def test_energy_is_conserved_at_any_number_of_layers(build, layers, penalty):
    basis = build(rough_medium((24, 24)), (8, 8), 3, layers, penalty=penalty)
    for scheme in (*SCHEMES, "fine"):
        for integrator in ("leapfrog", "modal")[: 1 if scheme == "fine" else 2]:
            result = cem.assemble(basis, scheme).solve(
                started_shot((24, 24)), end=0.5, snapshots=[0, 0.1234, 0.3, 0.5], integrator=integrator
            )
            assert np.ptp(result.energy.values) < 1e-10 * result.energy.mean()


def test_energy_is_that_of_the_fields(basis):
    result = cem.assemble(basis).solve(PULSE, end=0.7, integrator="modal").isel(shot=0, time=0)
    volume = basis.medium.grid.cell_volume
    energy = float((result.rho * result.pressure**2).sum())
    for axis, faces in enumerate((result.velocity_y.values, result.velocity_x.values)):
        low, high = np.delete(faces, -1, axis), np.delete(faces, 0, axis)
        energy += np.sum((low**2 + low * high + high**2) / 3 / basis.medium.kappa)
    assert result.energy.item() == pytest.approx(volume * energy / 2, rel=1e-8)


@pytest.mark.slow
def test_the_error_does_not_grow_with_the_contrast(build):
    shot, how = cem.Shot(cem.Gaussian({"x": 0.5, "y": 0.5}, 0.2), cem.Ricker(2.0)), {"end": 1.0, "integrator": "modal"}
    errors = []
    for contrast in (1e2, 1e6):
        medium = cem.Medium(cem.channels((48, 48), contrast), grid=box_grid((48, 48)))
        reference, basis = cem.assemble(medium).solve(shot, **how), build(medium, (6, 6), 20, 5, weight="wave")
        errors.append([worst_error(cem.assemble(basis, scheme).solve(shot, **how), reference) for scheme in SCHEMES])
        stepped = cem.assemble(basis).solve(started_shot((48, 48)), end=0.004, snapshots=[0, 0.004], step=1e-5)
        assert np.ptp(stepped.energy.values) < 1e-10 * stepped.energy.mean()
    (standard, enriched), at_high_contrast = errors
    assert enriched < min(standard, 0.02)
    assert (np.array(at_high_contrast) < 1.2 * np.array([standard, enriched])).all()


@pytest.mark.parametrize("scheme", [*SCHEMES, "fine"])
@pytest.mark.parametrize("integrator", ["leapfrog", "modal"])
@pytest.mark.slow
def test_si_scales_give_the_same_waves(build, basis, scheme, integrator):
    length, kappa, rho = 5000.0, 1e-3, 1e-10
    time, plain = length * np.sqrt(rho / kappa), basis.medium
    scaled = cem.Medium(kappa * plain.kappa, rho * plain.rho, grid=box_grid((22, 27), (length, 1.2 * length)))
    shot = cem.Shot(
        cem.Gaussian({"y": 0.4 * length, "x": 0.6 * length}, 0.15 * length, rho / time), cem.Ricker(3 / time)
    )
    line = cem.Receivers({axis: length * np.array(values) for axis, values in LINE.at.items()})
    result, expected = (
        cem.assemble(source, scheme).solve(
            *survey, end=0.8 * unit, snapshots=0.8 * unit, trace_interval=0.01 * unit, integrator=integrator
        )
        for source, survey, unit in ((build(scaled, (5, 6), 4), (shot, line), time), (basis, (PULSE, LINE), 1.0))
    )
    assert relative(result.pressure, expected.pressure) < 1e-6
    assert relative(result.traces, expected.traces) < 1e-6
    assert relative(result.velocity_x / np.sqrt(kappa * rho), expected.velocity_x) < 1e-6


@pytest.mark.slow_but_first
@pytest.mark.parametrize(("elements", "modes"), [((1, 1), 1), ((1, 1), 6), ((4, 5), 1), ((1, 5), 2)])
@pytest.mark.parametrize("integrator", ["leapfrog", "modal"])
def test_degenerate_coarse_grids_keep_a_constant_pressure(build, elements, modes, integrator):
    basis = build(rough_medium((4, 5)), elements, modes, layers=4)
    for scheme in SCHEMES:
        result = cem.assemble(basis, scheme).solve(cem.Shot(initial_pressure=2.0), LINE, end=1.0, integrator=integrator)
        np.testing.assert_allclose(result.traces, 2.0, rtol=1e-8)


def test_the_near_source_correction_restores_the_peak(build):
    medium = cem.Medium(1 + np.add.outer(np.linspace(0, 1, 60), np.linspace(0, 1, 60)), grid=box_grid((60, 60)))
    shot = cem.Shot(cem.Point({"x": 0.41, "y": 0.5}), cem.Ricker(2.5))
    line = cem.Receivers({"x": np.linspace(0.11, 0.91, 41), "y": 0.5})
    reference, system = cem.assemble(medium).solve(shot, line, end=1.0), cem.assemble(build(medium, (5, 5), 10, 3))
    assert worst_error(system.solve(shot, line, end=1.0, near_source=False), reference) > 0.1
    for integrator in ("modal", "leapfrog"):
        assert worst_error(system.solve(shot, line, end=1.0, integrator=integrator), reference) < 0.015
