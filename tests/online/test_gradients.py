"""Gradients against central differences of the fine grid's misfit, which is computed here from its traces."""

import signal

import numpy as np
import pytest
import xarray as xr
from processes import finish
from support import box_grid, command, relative, slow_but, start_command, wait_until, write_workflow

import cem_pipeline as cem

LINE = {"y": 0.85, "x": np.linspace(0.1, 1.1, 7)}
SHOTS = cem.Shot(cem.Point({"y": 0.15, "x": [0.3, 0.9]}), cem.Ricker(2.5))
OPEN = {"y_min": "free", "y_max": "absorbing", "x_min": "absorbing", "x_max": "absorbing"}


class Case:
    def __init__(self, shape, cracks=0.0, sides=None, shots=SHOTS, receivers=None, end=2.0, **how):
        self.grid, self.sides = box_grid(shape, (1.0, 1.2, 1.1)), sides
        self.survey, self.how = (shots, receivers or cem.Receivers(LINE)), {"end": end, "trace_interval": 0.02, **how}
        stiff = cem.cracks(shape, cracks, seed=3, count=5) if cracks else np.ones(shape)
        self.fields = {
            "velocity": (1 + 0.2 * self.bump(0.6, 0.4)) * np.sqrt(stiff),
            "density": (1 + 0.3 * self.bump(0.3, 0.5)) / stiff,
        }
        self.medium = self.changed("velocity", 0.0)
        self.observed = self.solve(self.changed("velocity", 0.12 * self.bump(0.55, 0.25)))

    def bump(self, centre, width):
        offsets = np.ix_(*(self.grid.centres(axis) - centre for axis in self.grid.dims))
        return np.exp(-sum(offset**2 for offset in offsets) / width**2)

    def changed(self, name, share):
        fields = self.fields | {name: self.fields[name] * (1 + share)}
        return cem.Medium.from_velocity(**fields, grid=self.grid, boundary=self.sides, mass="blended")

    def solve(self, medium):
        return cem.assemble(medium).solve(*self.survey, **self.how, integrator="implicit")

    def misfit(self, medium):
        return float(np.nansum((self.solve(medium).traces - self.observed.traces) ** 2)) * 0.02 / 2

    def gradient(self, source, **options):
        return cem.assemble(source).gradient(*self.survey, self.observed, **self.how | options)

    def assert_right(self, *gradients):
        """Each with its tolerance."""
        self.assert_slopes((self.bump(0.5, 0.16) - 0.02).clip(min=0), *gradients)
        for gradient, tolerance in gradients:
            assert float(gradient.misfit.sum()) == pytest.approx(self.misfit(self.medium), rel=tolerance)

    def assert_slopes(self, direction, *gradients):
        for name in self.fields:
            up, down = (self.misfit(self.changed(name, step * direction)) for step in (1e-3, -1e-3))
            for gradient, tolerance in gradients:
                slope = float((gradient[f"gradient_{name}"] * self.fields[name] * direction).sum())
                assert slope == pytest.approx((up - down) / 2e-3, rel=tolerance), name


ARRAY = cem.Shot([cem.Point({"y": 0.15, "x": x}, delay=x / 3) for x in (0.3, 0.5, 0.7)], cem.ToneBurst(2.5, 2))
QUALITY = np.linspace(10, 40, 48) * np.ones((40, 1))
CASES = {
    "smooth": lambda: Case((40, 48)),
    "cracks": lambda: Case((60, 72), cracks=1e4),
    "open, towed": lambda: Case(
        (40, 48), sides=OPEN, receivers=cem.Receivers({"y": 0.7, "x": np.linspace(-0.5, 0.5, 6)}, follow=True)
    ),
    "lossy, delayed": lambda: Case((40, 48), sides=OPEN, shots=ARRAY, attenuation=cem.Attenuation(QUALITY, 2.5)),
    "three axes": lambda: Case(
        (14, 16, 15),
        sides={"z_min": "free"},
        shots=cem.Shot(cem.Gaussian({"z": 0.15, "y": 0.3, "x": 0.2}, 0.1), cem.Ricker(1.0)),
        receivers=cem.Receivers({"z": 0.9, "y": [0.2, 0.9], "x": 0.9}),
        end=3.5,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", slow_but(["smooth"], CASES))
def test_directional_derivatives_are_those_of_the_fine_misfit(name, cluster, tmp_path):
    case = CASES[name]()
    top = 3.6 if name == "three axes" else 7.5
    basis = cem.build_basis(case.medium, tmp_path / "b", max_frequency=top, client=cluster)
    case.assert_right((case.gradient(case.medium), 0.005), (case.gradient(basis), 0.05))


@pytest.mark.slow
@pytest.mark.parametrize("losses", slow_but(["none"], ["none", "varying"]))
def test_the_cells_at_an_absorbing_boundary_count_with_their_pad(losses, cluster, tmp_path):
    attenuation = cem.Attenuation(QUALITY, 2.5) if losses == "varying" else None
    sides = dict.fromkeys(["y_min", "y_max", "x_min", "x_max"], "absorbing")
    shots = cem.Shot(cem.Point({"y": 0.3, "x": 0.1}), cem.Ricker(2.5))
    receivers = cem.Receivers({"y": 0.3, "x": [0.7, 0.9, 1.1]})
    case = Case((40, 48), sides=sides, shots=shots, receivers=receivers, attenuation=attenuation)
    case.observed = case.solve(case.changed("velocity", 0.05))
    basis = cem.build_basis(case.medium, tmp_path / "b", max_frequency=7.5, client=cluster)
    gradients = (case.gradient(case.medium), 0.02), (case.gradient(basis), 0.05)
    top_row = np.zeros(case.grid.shape)
    top_row[0, 12:22] = 1.0
    case.assert_slopes(top_row, *gradients)
    case.assert_slopes(np.ones(case.grid.shape), *gradients)


@pytest.fixture(scope="module")
def small(cluster, tmp_path_factory):
    case = Case((30, 36), shots=cem.Shot(cem.Point({"y": 0.15, "x": [0.3, 0.6, 0.9]}), cem.Ricker(2.0)))
    basis = cem.build_basis(case.medium, tmp_path_factory.mktemp("small") / "b", max_frequency=6.7, client=cluster)
    return case, basis, case.gradient(basis, check=2)


def assert_same(gradient, expected, tolerance=1e-4):
    for name in ("misfit", "gradient_kappa", "gradient_rho", "gradient_velocity", "gradient_density"):
        assert relative(gradient[name], expected[name]) < tolerance, name


def test_the_check_and_the_picture(small):
    case, _, gradient = small
    assert 0 < gradient.check_error < 0.05
    medium = case.medium
    by_logarithm = gradient.gradient_kappa * medium.kappa + gradient.gradient_rho * medium.rho
    assert relative(by_logarithm, -gradient.gradient_density / medium.kappa) < 1e-12
    np.testing.assert_array_equal(cem.plot(gradient).axes[0].collections[0].get_array(), gradient.gradient_velocity)
    assert len(cem.plot(gradient, kind="gradient_rho", reference=gradient).axes) == 3


@pytest.mark.slow
def test_data_is_matched_by_position_and_resampled(small, cluster, tmp_path):
    case, basis, expected = small
    more = cem.Shot(cem.Point({"y": 0.15, "x": [0.9, 0.1, 0.3, 0.6]}), cem.Ricker(2.0))
    line = cem.Receivers({"y": 0.85, "x": [0.33, *LINE["x"][::-1]]})
    true = cem.assemble(case.changed("velocity", 0.12 * case.bump(0.55, 0.25)))
    true.solve(more, line, end=2.2, trace_interval=0.013, integrator="implicit", path=tmp_path / "o.zarr")
    cem.export_segy(tmp_path / "o.zarr", tmp_path / "o.sgy")
    for name, client in (("o.zarr", cluster.client), ("o.sgy", None)):
        assert_same(
            cem.assemble(basis).gradient(*case.survey, tmp_path / name, **case.how, client=client), expected, 3e-3
        )


def test_nan_traces_are_left_out(small):
    case, basis, _ = small
    system, (shots, _) = cem.assemble(basis), case.survey
    masked = case.observed.assign(traces=case.observed.traces.where(case.observed.receiver < 4))
    fewer = cem.Receivers({"y": 0.85, "x": LINE["x"][:4]})
    assert_same(system.gradient(*case.survey, masked, **case.how), system.gradient(shots, fewer, masked, **case.how))


def test_adjoint_sources_of_another_misfit(small):
    case, basis, expected = small
    system = cem.assemble(basis)
    residual = system.solve(*case.survey, **case.how, integrator="implicit").traces - case.observed.traces
    given = system.gradient(*case.survey, **case.how, adjoint_sources=residual.isel(receiver=slice(None, None, -1)))
    assert relative(given.gradient_velocity, expected.gradient_velocity) < 1e-3

    def thrice(traces, observed):
        return 1.5 * 0.02 * np.sum((traces - observed) ** 2), 3 * (traces - observed)

    assert_same(case.gradient(basis, adjoint_sources=thrice), 3 * expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.isel(shot=[0, 2]), "no source for shot 1, at y = 0.15, x = 0.6; the nearest"),
        (lambda data: data.assign_coords(receiver_y=data.receiver_y + 0.01), "lacks 7 of its 7 receivers"),
        (lambda data: data.sel(trace_time=slice(1.5)), "from time 0 to 1.5, but the survey from 0 to 2"),
        (lambda data: data.isel(trace_time=slice(None, None, 10)), "too coarsely"),
        (
            lambda data: data.isel(shot=[0, 1, 1, 2]),
            "2 gathers with their source at y = 0.15, x = 0.6, and the survey 1",
        ),
        (lambda data: data.isel(receiver=[0, *range(7)]), "several traces at y = 0.85, x = 0.1"),
        (lambda data: data.assign(traces=data.traces * np.nan), "NaN in all"),
        (lambda data: data.drop_vars("traces"), "needs traces"),
    ],
)
def test_data_that_does_not_match_is_refused(small, change, message):
    case, basis, _ = small
    with pytest.raises(cem.InputError, match=message):
        cem.assemble(basis).gradient(*case.survey, change(case.observed), **case.how)


@pytest.mark.slow
def test_odd_surveys_and_wrong_functions(small, tmp_path):
    case, basis, _ = small
    system, (shots, line) = cem.assemble(basis), case.survey
    one = cem.Receivers({"y": 0.85, "x": LINE["x"][1]})
    assert_same(*(system.gradient(shots, one, d, **case.how) for d in (case.observed.isel(receiver=1), case.observed)))

    towed = cem.Receivers({"y": 0.5, "x": 0.8}, follow=True)
    many = cem.Shot(cem.Point({"y": 0.15, "x": np.linspace(0.3, 1.1, 9)}), cem.Ricker(2.0))
    data = system.solve(many, towed, **case.how, path=tmp_path / "d.zarr", check=1)
    assert data.check_error > 0
    assert (cem.assemble(basis, "fine").gradient(many, towed, data, **case.how).misfit > 0).values.tolist() == [
        1
    ] * 2 + [0] * 7
    with pytest.raises(cem.InputError, match="holds the observed data"):
        system.gradient(many, towed, tmp_path / "d.zarr", **case.how, path=tmp_path / "d.zarr", overwrite=True)
    for function, message in ((lambda t, o: t - o, "a pair"), (lambda t, o: (1.0, t * np.nan), "are NaN where")):
        with pytest.raises(cem.InputError, match=message):
            case.gradient(basis, adjoint_sources=function)
    with pytest.raises(cem.InputError, match="too coarsely"):
        system.gradient(shots, line, case.observed.isel(trace_time=slice(None, None, 10)), end=2.0, trace_interval=0.25)


def test_what_has_no_gradient_is_refused(small, basis):
    case, ours, _ = small
    given = {"adjoint_sources": np.ones((1, 7, 101)), **case.how}
    with pytest.raises(cem.InputError, match="smooth wavelets"):
        cem.assemble(ours).gradient(cem.Shot(initial_pressure=1.0), case.survey[1], **given)
    with pytest.raises(cem.InputError, match='penalty = "gap"'):
        cem.assemble(basis).gradient(
            cem.Shot(cem.Point({"x": 0.5, "y": 0.5}), cem.Ricker(2.0)), case.survey[1], **given
        )


@pytest.mark.slow
def test_the_command_resumes_after_a_kill_and_follows_its_data(tmp_path, cluster):
    def workflow(name, kappa, **more):
        shape = {"kind": "point", "at": {"x": {"start": 0.1, "stop": 0.9, "count": 400}, "y": 0.1}}
        return write_workflow(
            tmp_path / f"{name}.toml",
            grid={"extent": 1.0, "cells": {"x": 32, "y": 32}},
            medium={"kappa": kappa},
            basis={"store": f"{name}-basis.zarr", "max_frequency": 7.0},
            shots=[{"shape": shape, "wavelet": {"kind": "ricker", "frequency": 2.0}}],
            receivers={"at": {"x": [0.2, 0.7], "y": 0.9}},
            time={"end": 4.0, "trace_interval": 0.04},
            **more,
        )

    cem.load_workflow(workflow("true", 1.1)).run(client=cluster)
    path = workflow("w", 1.0, gradient={"observed": "result.zarr"})
    whole = cem.load_workflow(path).gradient(client=cluster).load()
    assert "nothing to compute" in command("gradient", path).stderr

    client = start_command("gradient", path, "--overwrite", "--workers", 1)
    wait_until((tmp_path / "gradient.zarr.partial/progress/0").exists)
    client.kill()
    assert finish(client)[0] == -signal.SIGKILL
    outcome = command("gradient", path, "--overwrite", "--check", 1)
    assert (outcome.exit_code, "Resuming" in outcome.stderr) == (0, True)
    assert_same(xr.open_dataset(tmp_path / "gradient.zarr"), whole)
    assert command("plot", tmp_path / "gradient.zarr", "-o", tmp_path / "g.png").exit_code == 0

    cem.load_workflow(workflow("true", 1.2)).run(rebuild=True, overwrite=True, client=cluster)
    assert "other inputs" in command("gradient", path).stderr
