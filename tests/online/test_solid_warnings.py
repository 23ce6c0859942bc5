"""The warnings about solids, and the estimates of their grids' errors against finer grids."""

import logging
import warnings

import numpy as np
import pytest
from support import heeded, relative, slow_but

import cem_pipeline as cem
from cem_pipeline.model.finer import finer_medium
from cem_pipeline.online.diagnostics.solid_checks import above_the_surface

AUSTENITE = {"c11": 3.2, "c22": 3.2, "c12": 2.15, "c66": 1.97}


def block(cells=(30, 40), boundary=None, **fields):
    fields = ({} if "stiffness" in fields else {"vp": 1.8, "vs": 1.0}) | {"density": 1.0} | fields
    return cem.Solid(**fields, grid=cem.Grid(dict(zip("zx", cells, strict=True)), spacing=1.0), boundary=boundary)


def push(z=0.0, x=10.0, period=50.0):
    return cem.Shot(cem.Point({"z": z, "x": x}, force={"z": 1.0}), cem.Ricker(1 / period))


def warnings_of(solid, shot, receivers, end=100.0):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cem.assemble(solid).solve(shot, cem.Receivers(receivers), end=end)
    return " ".join(str(each.message) for each in caught)


def test_points_on_a_free_surface_draw_no_warning():
    assert warnings_of(block(), push(), {"z": 0.0, "x": 30.0}) == ""


def test_points_that_cannot_move_are_named():
    density = np.ones((30, 40))
    density[10:14, 20:24] = 0.0
    said = warnings_of(block(density=density, boundary={"z_max": "rigid"}), push(), {"z": [12.0, 30.0], "x": 22.0})
    assert "receiver at z = 12, x = 22 lies in a void" in said
    assert "on the rigid boundary at z = 30" in said


def probed_from_above(gap):
    density = np.ones((20, 24))
    density[:2] = 0.0
    probe = cem.Transducer({"z": 2.0 - gap, "x": 12.0}, {"z": 1.0}, count=2, pitch=5.0, width=4.0)
    return cem.assemble(block((20, 24), density=density)), cem.Shot(probe, cem.Ricker(0.02)), cem.Receivers(probe)


@pytest.mark.parametrize("gap", [0.0, 0.1, 0.5, 1.0])
def test_a_transducer_above_the_surface_is_warned_of(gap):
    system, *survey = probed_from_above(gap)
    said = heeded(system.solve, *survey, end=100.0)[1]
    assert (f"lies above the solid, with a mean gap of {gap:.1f} cells" in said, "above" in said) == (gap >= 0.5,) * 2


@pytest.mark.parametrize("facing", [1.0, -1.0])
def test_a_gap_is_measured_over_the_whole_face_whichever_way_it_looks(facing):
    density = np.ones((20, 24))
    density[:4] = density[-4:] = 0.0
    convex = cem.Transducer({"z": 10 - 6 * facing, "x": 12.0}, {"z": facing}, width=20 * np.sin(0.5), radius=-10.0)
    sag = 10 * (1 - np.sin(0.5) / 0.5)  # the mean over an arc of one radian
    assert f"mean gap of {sag:.1f} cells" in above_the_surface(convex, block((20, 24), density=density))


def test_finer_cells_that_a_transducer_cannot_reach_are_refused_by_name():
    system, *survey = probed_from_above(1.0)
    with pytest.raises(cem.InputError, match=r"on cells of half the size, element 0 .* does not touch the solid"):
        system.solve(*survey, end=100.0, check=1, finer=True)


def test_the_steps_of_a_slanted_surface_are_no_gap():
    rng = np.random.default_rng(0)
    z, x = np.mgrid[:60, :60] + 0.5
    for turn, depth in zip(rng.uniform(0.05, np.pi / 2 - 0.05, 40), rng.uniform(29, 31, 40), strict=True):
        solid = block((60, 60), density=1.0 * ((z - depth) * np.cos(turn) + (x - 30) * np.sin(turn) > 0))
        facing = {"z": np.cos(turn), "x": np.sin(turn)}
        probe = cem.Transducer({"z": depth, "x": 30.0}, facing, count=12, pitch=3.0, width=2.5)
        assert above_the_surface(probe, solid) is None


def test_a_crack_whose_voids_share_only_corners_is_noted(caplog):
    with caplog.at_level(logging.INFO, "cem_pipeline"):
        warnings_of(block(density=1 - np.eye(30, 40) * (np.arange(40) < 6)), push(), {"z": 0.0, "x": 30.0})
    assert "touch only at a corner in 5 places, as at z = 1, x = 1" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(("length", "width", "is_warned"), [(6, 1, True), (2, 1, False), (6, 2, False)])
def test_a_slanted_crack_that_cannot_open_is_warned_of(length, width, is_warned):
    density = np.ones((30, 40))
    for step in range(length):
        density[15 + step, 15 + step : 15 + step + width] = 0.0
    said = warnings_of(block(density=density), push(), {"z": 0.0, "x": 30.0})
    assert ("6 voids around z = 18.5, x = 18.5 share only their corners" in said) == is_warned
    assert ("corners" in said) == is_warned


@pytest.mark.slow
def test_a_plate_that_rings_for_long_is_warned_of():
    plate = block((6, 20), dict.fromkeys(["x_min", "x_max"], "absorbing"))
    survey = push(period=15.0), {"z": 0.0, "x": 18.0}
    assert "rings between its two faces" not in warnings_of(plate, *survey, end=100.0)
    assert "rings between its two faces" in warnings_of(plate, *survey, end=500.0)


CRACKS = cem.cracks((60, 60), contrast=0.0, count=10, length=10)
CRACKS[:2] = CRACKS[-2:] = 1.0
# The solid, the period, the receivers' depth, the end, and the share of the error that halving the cells removes.
CASES = {
    "bending of a plate": (block((3, 100)), 100.0, 0.0, 500.0, 0.75),
    "Rayleigh wave": (block((60, 130)), 18.0, 0.0, 150.0, 0.75),
    "turned crystal": (block((60, 60), stiffness=AUSTENITE, angle=25.0), 30.0, 60.0, 150.0, 0.75),
    "cracks": (block((60, 60), density=CRACKS), 50.0, 60.0, 180.0, 0.55),
}


@pytest.mark.parametrize("case", slow_but(["bending of a plate"], CASES))
def test_the_estimate_of_the_grid_is_about_right(case):
    solid, period, depth, end, removed = CASES[case]
    survey = push(period=period), cem.Receivers({"z": depth, "x": np.linspace(0.5, 0.9, 5) * solid.grid.shape[1]})
    ours, finer = (cem.assemble(each).solve(*survey, end=end) for each in (solid, finer_medium(solid)))
    error = max(relative(ours[name], finer[name]) for name in ("traces_velocity_x", "traces_velocity_z")) / removed
    assert error > 0.02
    assert error / 1.7 < ours.grid_error < 3 * error
