"""Every way to build and to step a solid gives the traces of the plain one."""

import logging

import numpy as np
import pytest
from scipy import ndimage
from solid_cases import RICKER, TOP, velocities
from support import relative, stored_bytes, worst_error

import cem_pipeline as cem
from cem_pipeline.online.plans import propagator_plan
from cem_pipeline.online.plans.registry import PLANS
from cem_pipeline.online.plans.tiled_plan import FactoredPlan
from cem_pipeline.online.spaces.solid_outlines import SolidBasisOutline

pytestmark = pytest.mark.slow

GRID = cem.Grid({"z": 14, "x": 240}, spacing=0.05)
SHOTS = [
    cem.Shot(cem.Point({"x": [2.1, 6.0], "z": 0.0}, force={"z": 1.0}), RICKER),
    cem.Shot(cem.Point({"x": 8.3, "z": 0.12}, moment={"xz": 1.0}), RICKER),
]
PLACES = {"x": np.linspace(0.3, 11.7, 12), "z": 0.7}
LINE = cem.Receivers(PLACES)
RUN = {"end": 5.0, "trace_interval": 0.04}
AGREEMENT = 2e-3


def bar(cracks=(50, 130), **options):
    """Long and thin, so that it has several tiles."""
    is_grain = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(GRID.shape), 2.0) > 0
    vs = np.where(is_grain, 1.4, 1.0)
    density = np.where(is_grain, 2.0, 1.0)
    density[5:11, list(cracks)] = 0
    return cem.Solid(vp=1.8 * vs, vs=vs, density=density, grid=GRID, **options)


@pytest.fixture(scope="module")
def closed(cluster, tmp_path_factory):
    return cem.build_basis(bar(), tmp_path_factory.mktemp("bar") / "basis.zarr", max_frequency=TOP, client=cluster)


@pytest.fixture(scope="module")
def by_modes(closed):
    return cem.assemble(closed).solve(SHOTS, LINE, integrator="modal", **RUN)


@pytest.fixture
def by(monkeypatch, caplog):
    """Solves with only one kind of stepper to choose from."""

    def solve(stepper, source, *survey, stride=None, **how):
        kind = {"factor": FactoredPlan, "propagator": propagator_plan.PropagatorPlan}[stepper]
        caplog.clear()
        with monkeypatch.context() as patch, caplog.at_level(logging.INFO, "cem_pipeline"):
            patch.setitem(PLANS, SolidBasisOutline, [kind])
            if stride:
                patch.setattr(propagator_plan, "_STRIDES", (stride,))
            result = cem.assemble(source).solve(*survey, **RUN | how)
        assert ("by a propagator" in caplog.text) == (stepper == "propagator")
        return result

    return solve


@pytest.mark.parametrize("stride", [8, 1])
def test_the_propagator(closed, by_modes, by, stride):
    assert worst_error(by("propagator", closed, SHOTS, LINE, stride=stride), by_modes) < AGREEMENT


def test_regions(closed, by_modes, cluster):
    split = cem.assemble(closed).solve(SHOTS, LINE, regions=2, client=cluster, **RUN)
    assert split.integrator == "implicit"
    assert worst_error(split, by_modes) < AGREEMENT


@pytest.mark.parametrize(
    ("boundary", "agreement"),
    # Both steppers drop more where waves can leave.
    [({"x_max": "rigid"}, AGREEMENT), ({"x_min": "absorbing"}, 2 * AGREEMENT)],
    ids=["clamped", "absorbing"],
)
def test_both_with_attenuation_snapshots_and_every_quantity(cluster, tmp_path, by, boundary, agreement):
    solid = bar(boundary=boundary)
    basis = cem.build_basis(solid, tmp_path / "basis.zarr", max_frequency=TOP, client=cluster)
    receivers = cem.Receivers(PLACES, record=["velocity_z", "displacement_x", "pressure"])
    how = {"snapshots": 3.0, "attenuation": cem.Attenuation(20.0, 1.0, quality_p=40.0)}
    plain = by("factor", basis, SHOTS, receivers, **how)
    split = cem.assemble(basis).solve(SHOTS, receivers, regions=2, client=cluster, **RUN | how)
    assert worst_error(by("propagator", basis, SHOTS, receivers, **how), plain) < agreement
    assert worst_error(split, plain) < agreement


@pytest.mark.parametrize("stepper", ["fine", "factor", "propagator"])
def test_receivers_are_stepped_in_place_of_many_shots(closed, by, caplog, stepper):
    def shots(x):
        mechanisms = ({"force": {"x": 0.6, "z": 0.8}}, {"moment": {"xx": 1.0, "xz": 0.5}})
        return [cem.Shot(cem.Point({"x": x, "z": 0.1}, **mechanism), RICKER) for mechanism in mechanisms]

    def solve(x):
        receivers = cem.Receivers({"x": [4.4, 6.9], "z": [0.7, 0.0]})
        if stepper != "fine":
            return velocities(by(stepper, closed, shots(x), receivers))
        caplog.clear()
        with caplog.at_level(logging.INFO, "cem_pipeline"):
            return velocities(cem.assemble(closed.medium).solve(shots(x), receivers, **RUN))

    places = np.linspace(4.0, 7.0, 100)
    many = solve(places)
    assert "steps of the receivers" in caplog.text
    few = solve(places[[10, 70]])
    assert "steps of the receivers" not in caplog.text
    for found, expected in zip(many[[10, 70, 110, 170]], few, strict=True):
        assert relative(found, expected) < AGREEMENT


def test_a_store_that_is_reused_after_a_new_crack_is_a_fresh_one(closed, by_modes, cluster, tmp_path, caplog):
    changed = bar(cracks=(50, 130, 170))
    with caplog.at_level(logging.INFO, "cem_pipeline"):
        reused = cem.build_basis(changed, tmp_path / "reused", reuse=closed.path, client=cluster)
    assert "patches are copied from" in caplog.text
    fresh = cem.build_basis(changed, tmp_path / "fresh", max_frequency=TOP, client=cluster)
    assert stored_bytes(tmp_path / "reused" / "records") == stored_bytes(tmp_path / "fresh" / "records")
    found, expected = (cem.assemble(basis).solve(SHOTS, LINE, **RUN) for basis in (reused, fresh))
    assert worst_error(found, expected) < 1e-6
    assert worst_error(found, by_modes) > 0.1
