"""Gradients by a solid's fields, against central differences of the misfit on the fine grid."""

import numpy as np
import pytest
from scipy import ndimage
from support import slow_but

import cem_pipeline as cem

GRID = cem.Grid({"z": 36, "x": 40}, spacing=1.0)
FREQUENCY = 1 / 20
RECEIVERS = cem.Receivers({"z": 34.0, "x": np.linspace(3, 37, 5)})
Z, X = np.meshgrid(GRID.centres("z"), GRID.centres("x"), indexing="ij")
BUMP = np.exp(-((Z - 18) ** 2 + (X - 22) ** 2) / 30)


def rough(seed):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(GRID.shape), 3)
    return values / values.std()


DENSITY = (1 + 0.1 * rough(0)) * ((Z != 12.5) | (abs(X - 14) > 5))  # with a crack
ISOTROPIC = {"vp": 1.9 + 0.1 * rough(1), "vs": 1 + 0.05 * rough(2), "density": DENSITY}
CRYSTAL = {"c11": 3.2, "c12": 1.5, "c22": 3.0, "c66": 1.2, "c16": 0.0, "angle": 20 * rough(3), "density": DENSITY}
CASES = {
    "isotropic": (ISOTROPIC, {"x_min": "rigid"}, None),
    "open and lossy": (ISOTROPIC, {"x_max": "absorbing"}, cem.Attenuation(20 + 20 * BUMP, FREQUENCY, quality_p=40.0)),
    "crystal": (CRYSTAL, {}, cem.Attenuation(30.0, FREQUENCY)),
    "shear-horizontal": ({"vs": ISOTROPIC["vs"], "density": DENSITY}, {}, None),
}


def solid_of(fields, boundary):
    stiffness = {name: values for name, values in fields.items() if name.startswith("c")}
    others = {name: values for name, values in fields.items() if name not in stiffness}
    waves = "in-plane" if stiffness or "vp" in fields else "sh"
    return cem.Solid(**others, stiffness=stiffness or None, waves=waves, grid=GRID, boundary=boundary)


@pytest.mark.slow
@pytest.mark.parametrize("case", slow_but(["shear-horizontal"], CASES))
def test_each_derivative_is_that_of_the_misfit(case, cluster, tmp_path):
    fields, boundary, attenuation = CASES[case]
    solid = solid_of(fields, boundary)
    shots = cem.Shot(cem.Point({"z": 0.0, "x": [12.3, 30]}, force={solid.components[0]: 1.0}), cem.Ricker(FREQUENCY))
    how = {"end": 90.0, "attenuation": attenuation}

    def solve(fields):
        return cem.assemble(solid_of(fields, boundary)).solve(shots, RECEIVERS, **how)

    shear = "vs" if "vs" in fields else "c66"
    observed = solve(fields | {shear: fields[shear] * (1 - 0.2 * BUMP)})

    def misfit(fields):
        traces = solve(fields)
        residuals = [traces[name] - observed[name] for name in traces.data_vars if name.startswith("traces")]
        return float(np.sum(np.square(residuals)) * traces.trace_time[1] / 2)

    fine = cem.assemble(solid).gradient(shots, RECEIVERS, observed, **how)
    basis = cem.build_basis(solid, tmp_path / "basis.zarr", max_frequency=2.5 * FREQUENCY, client=cluster)
    reduced = cem.assemble(basis).gradient(shots, RECEIVERS, observed, **how)
    assert float(fine.misfit.sum()) == pytest.approx(misfit(fields))
    assert {name for name in fine.data_vars if name.startswith("gradient")} == {f"gradient_{name}" for name in fields}
    for name in fields:
        by_cell = fine[f"gradient_{name}"].values
        change = 1e-3 * BUMP * (DENSITY > 0) * np.sign(ndimage.gaussian_filter(by_cell, 2))
        difference = misfit(fields | {name: fields[name] + change}) - misfit(fields | {name: fields[name] - change})
        assert 2 * np.sum(by_cell * change) == pytest.approx(difference, rel=0.005)
        assert 2 * np.sum(reduced[f"gradient_{name}"].values * change) == pytest.approx(difference, rel=0.05)
        assert not by_cell[DENSITY == 0].any()


def test_a_gradient_needs_the_velocity_on_both_sides():
    system = cem.assemble(solid_of(ISOTROPIC, {}))
    shot = cem.Shot(cem.Point({"z": 0.0, "x": 12.0}, force={"z": 1.0}), cem.Ricker(FREQUENCY))
    upright = cem.Receivers(RECEIVERS.at, record=["velocity_z", "pressure"])
    observed = system.solve(shot, upright, end=60.0)
    assert (
        system.gradient(shot, upright, observed, end=60.0).misfit < 1e-6 * np.square(observed.traces_velocity_z).sum()
    )
    with pytest.raises(cem.InputError, match="needs traces_velocity_x"):
        system.gradient(shot, RECEIVERS, observed, end=60.0)
    with pytest.raises(cem.InputError, match="record the velocity"):
        system.gradient(shot, cem.Receivers(RECEIVERS.at, record="pressure"), observed, end=60.0)
