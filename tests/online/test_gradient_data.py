"""Gradients of weak residuals and of data in other units, and their dry run."""

import numpy as np
import pytest
from support import box_grid, command, heeded, relative, write_workflow

import cem_pipeline as cem

GRID = box_grid((36, 44), (1.0, 1.2))
SURVEY = (
    cem.Shot(cem.Point({"y": 0.15, "x": [0.3, 0.9]}), cem.Ricker(2.0)),
    cem.Receivers({"y": 0.85, "x": np.linspace(0.1, 1.1, 7)}),
)
HOW = {"end": 2.0, "trace_interval": 0.02}
BUMP = np.exp(-((np.hypot(*np.ix_(GRID.centres("y") - 0.5, GRID.centres("x") - 0.6)) / 0.12) ** 2))
AWAY = {"y": slice(0.35, 0.65)}


def medium(strength):
    return cem.Medium.from_velocity(1 + strength * BUMP, grid=GRID, mass="blended")


def fine(strength):
    return cem.assemble(medium(strength))


def data(system):
    return system.solve(*SURVEY, **HOW, integrator="implicit")


def difference(gradient, expected):
    return relative(gradient.gradient_velocity.sel(AWAY), expected.gradient_velocity.sel(AWAY))


@pytest.fixture(scope="module")
def reduced(build):
    return cem.assemble(build(medium(0), (3, 3), None, 2, max_frequency=5.0))


@pytest.mark.slow
def test_a_residual_as_weak_as_the_basiss_error_warns_and_a_reference_mends_it(reduced):
    weak = data(fine(0.004))
    expected = fine(0).gradient(*SURVEY, weak, **HOW)
    plain, said = heeded(reduced.gradient, *SURVEY, weak, **HOW)
    assert (difference(plain, expected) > 0.1, "the residual is only" in said) == (True, True)
    mended, said = heeded(reduced.gradient, *SURVEY, weak, **HOW, reference=data(fine(0)))
    assert (difference(mended, expected) < 0.03, "residual" in said) == (True, False)
    assert relative(mended.misfit, expected.misfit) < 0.01
    strong = weak.assign(traces=-weak.traces)
    assert "residual" not in heeded(reduced.gradient, *SURVEY, strong, **HOW)[1]


@pytest.mark.slow
def test_a_reference_serves_a_nearby_medium_too(reduced, build):
    weak = data(fine(0.008))
    nearby = cem.assemble(build(medium(0.004), (3, 3), None, 2, max_frequency=5.0))
    references = {"reference": data(fine(0)), "reference_simulated": data(reduced)}
    gradient = nearby.gradient(*SURVEY, weak, **HOW, **references, check=1)
    assert difference(gradient, fine(0.004).gradient(*SURVEY, weak, **HOW)) < 0.05
    assert gradient.check_error < 0.1


def test_the_scale_of_each_source_is_fitted_and_the_gradient_is_that_of_the_least_misfit():
    true = data(fine(0.1))
    units = np.array([-3e4, 2e4])
    observed = true.assign(traces=true.traces * units[:, None, None])

    def misfit(strength):
        pairs = zip(data(fine(strength)).traces.values, observed.traces.values, strict=True)
        return 0.01 * sum(np.linalg.lstsq(ours.reshape(-1, 1), theirs.ravel())[1][0] for ours, theirs in pairs)

    gradient = fine(0).gradient(*SURVEY, observed, **HOW, fit_scale=True)
    assert gradient.scale.values == pytest.approx(units, rel=0.1)
    assert float(gradient.misfit.sum()) == pytest.approx(misfit(0), rel=1e-3)
    slope = (misfit(1e-3) - misfit(-1e-3)) / 2e-3
    assert float((gradient.gradient_velocity * BUMP).sum()) == pytest.approx(slope, rel=0.01)
    assert fine(0.1).gradient(*SURVEY, observed, **HOW, fit_scale=True).scale.values == pytest.approx(units, rel=1e-4)


def test_a_recorded_reference_in_other_units_gives_the_same_image(reduced):
    weak, baseline = data(fine(0.004)), data(fine(0))
    expected = fine(0).gradient(*SURVEY, weak, **HOW, fit_scale=True)
    weak, baseline = (each.assign(traces=7 * each.traces) for each in (weak, baseline))
    gradient = reduced.gradient(*SURVEY, weak, **HOW, reference=baseline, fit_scale=True)
    assert difference(gradient / 49, expected) < 0.03


@pytest.mark.slow
def test_a_gradient_under_a_free_surface_is_right_unless_points_lie_there_and_then_it_warns(cluster, tmp_path):
    sides = {"y_min": "free", "y_max": "absorbing", "x_min": "absorbing", "x_max": "absorbing"}
    guess, true = (
        cem.Medium.from_velocity(1 + each * BUMP, grid=GRID, mass="blended", boundary=sides) for each in (0, 0.3)
    )
    reduced = cem.assemble(cem.build_basis(guess, tmp_path / "b", max_frequency=5.0, client=cluster))
    for depth in (0.04, 0.75):
        shot = cem.Shot(cem.Point({"y": depth, "x": [0.2, 0.5, 0.9]}), cem.Ricker(2.0))
        survey = shot, cem.Receivers({"y": depth, "x": np.linspace(0.1, 1.1, 11)})
        observed, reference = (cem.assemble(each).solve(*survey, end=3.0) for each in (true, guess))
        ours, said = heeded(reduced.gradient, *survey, observed, end=3.0, reference=reference)
        expected = cem.assemble(guess).gradient(*survey, observed, end=3.0)
        error = relative(ours.gradient_velocity[:3], expected.gradient_velocity[:3])
        assert (error > 0.05, "within 0.2 of the free boundary y_min" in said) == (depth < 0.1,) * 2


def test_options_that_do_not_go_together_are_refused():
    observed = data(fine(0))
    for how, message in (
        ({"reference_simulated": observed}, "goes with reference"),
        ({"reference": observed, "adjoint_sources": observed.traces}, "cannot go with an array"),
        ({"fit_scale": True, "adjoint_sources": observed.traces}, "least-squares"),
        ({"reference": observed.assign(traces=observed.traces * np.nan)}, "reference: .* NaN in all"),
        ({"reference": observed.isel(shot=[0])}, "reference: .* no source for shot 1"),
    ):
        with pytest.raises(cem.InputError, match=message):
            fine(0).gradient(*SURVEY, observed, **HOW, **how)


@pytest.mark.slow
def test_a_dry_run_builds_nothing_and_knows_a_finished_gradient(tmp_path):
    tables = {
        "grid": {"cells": {"y": 36, "x": 44}, "extent": {"y": 1.0, "x": 1.2}, "mass": "blended"},
        "medium": {"kappa": 1.0},
        "basis": None,
        "shots": [
            {"shape": {"kind": "point", "at": {"y": 0.15, "x": 0.3}}, "wavelet": {"kind": "ricker", "frequency": 2.0}}
        ],
        "receivers": {"at": {"y": 0.85, "x": [0.1, 1.1]}},
        "time": HOW,
        "gradient": {"observed": "observed.nc", "reference": "fine.nc", "fit_scale": True},
    }
    path = write_workflow(tmp_path / "w.toml", **tables)
    with pytest.raises(cem.InputError, match=r"observed\.nc"):
        cem.load_workflow(path).plan_gradient()
    for name, strength in (("observed.nc", 0.1), ("fine.nc", 0.0)):
        fine(strength).solve(*SURVEY, **HOW, path=tmp_path / name)
    assert "implicit integrator" in command("gradient", path, "--dry-run").stdout
    assert not list(tmp_path.glob("*.zarr*"))
    assert cem.load_workflow(path).gradient().scale.values == pytest.approx([1], abs=0.1)
    assert "up to date" in command("gradient", path, "--dry-run").stdout
