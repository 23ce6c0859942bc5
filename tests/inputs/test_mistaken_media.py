"""Files that could be taken for a medium that they are not."""

import itertools
import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from reading import GRID, VELOCITY, medium_of
from scipy.ndimage import gaussian_filter
from support import SHARED, needs_shared

import cem_pipeline as cem
from cem_pipeline.inputs.field_files import read_field_file
from cem_pipeline.inputs.readers.common import ReadOptions
from cem_pipeline.inputs.row_length import better_order

pytestmark = pytest.mark.filterwarnings("error::cem_pipeline.AccuracyWarning")

LAYERS = np.repeat([[1500.0], [3000.0]], 10, axis=0) * np.ones(30)  # (z, x)
SQUARE = {"dims": ["z", "x"], "extent": {"z": 1.0, "x": 1.0}}
POINTS = np.array([(1010 + 20 * x, 5 + 10 * z, VELOCITY[z, x]) for z in range(5) for x in range(7)])


@pytest.mark.parametrize("shape", [(35, 1), (1, 35)])
@pytest.mark.parametrize(("name", "save"), [("a.txt", np.savetxt), ("a.npy", np.save)])
def test_a_list_of_values_needs_its_shape(tmp_path, name, save, shape):
    save(tmp_path / name, VELOCITY.reshape(shape))
    grid = SQUARE | {"cells": {"z": 5, "x": 7}}
    with pytest.raises(cem.InputError, match=r"set shape = \[5, 7\]"):
        medium_of(tmp_path, {"file": name}, grid)
    np.testing.assert_allclose(medium_of(tmp_path, {"file": name, "shape": [5, 7]}, grid).speed, VELOCITY)
    for other in (SQUARE, SQUARE | {"cells": {"z": 10, "x": 14}}):
        with pytest.warns(cem.AccuracyWarning, match="like a list of values"):
            medium_of(tmp_path, {"file": name}, other)


def test_wrapped_lines_are_no_rows_but_a_profile_is_a_medium(tmp_path):
    grid = SQUARE | {"cells": {"z": 20, "x": 30}}
    np.savetxt(tmp_path / "a.txt", LAYERS.reshape(-1, 6))
    with pytest.raises(cem.InputError, match=r"set shape = \[20, 30\]"):
        medium_of(tmp_path, {"file": "a.txt"}, grid)
    np.savetxt(tmp_path / "a.txt", LAYERS[:, 0])
    np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.txt"}, grid).speed, LAYERS)


@pytest.mark.parametrize(
    ("header", "table", "keys"),
    [
        ("X (m),Z (m),Vp (m/s)", POINTS, {}),
        ("# x,z,vp", POINTS, {}),
        ("x_km,z_km,vp", POINTS / [1000, 1000, 1], {}),
        ("x,z,vp\nkm,km,m/s", POINTS / [1000, 1000, 1], {}),
        (",vp,z,x", np.c_[:35, POINTS[:, ::-1]], {}),
        ("x,z,y,vp,vs", np.c_[POINTS[:, :2], [3] * 35, POINTS[:, 2], POINTS[:, 2] / 2], {"variable": "Vp"}),
        ("along,down,speed", POINTS, {"dims": ["x", "z"]}),
        ("", POINTS, {"columns": ["x", "z", "vp"]}),
    ],
)
def test_a_regular_table_of_points_is_gridded_in_any_order(tmp_path, header, table, keys):
    np.savetxt(tmp_path / "a.csv", np.random.default_rng(0).permutation(table), "%g", ",", header=header, comments="")
    medium = medium_of(tmp_path, {"file": "a.csv", **keys}, None)
    np.testing.assert_allclose(medium.speed, VELOCITY)
    np.testing.assert_allclose([medium.grid.spacing, medium.grid.origin], [(10, 20), (0, 1000)], atol=1e-9)


@given(st.integers(6, 60), st.integers(3, 8), st.sampled_from([None, "row {}"]), st.integers(0, 99))
def test_a_narrow_grid_is_no_table_of_points(tmp_path_factory, rows, width, label, seed):
    values = np.random.default_rng(seed).choice([1500.0, 3000.0, 4500.0], (rows, width))
    frame = xr.DataArray(values).to_pandas().rename_axis(None).rename(index=label.format if label else int)
    frame.to_csv(path := tmp_path_factory.mktemp("grid") / "a.csv")
    np.testing.assert_array_equal(read_field_file(path, None, ReadOptions()).values, values)


def test_a_column_of_words_is_no_rival_to_the_values(tmp_path):
    (tmp_path / "a.csv").write_text("x,z,vp,rock\n" + "".join(f"{x},{z},{vp},shale\n" for x, z, vp in POINTS))
    np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.csv"}).speed, VELOCITY)


def test_points_that_are_unnamed_missing_or_scattered(tmp_path):
    np.savetxt(tmp_path / "a.xyz", POINTS[1:])
    with pytest.raises(cem.InputError, match=r"lists points.*columns"):
        medium_of(tmp_path, {"file": "a.xyz"})
    field = {"file": "a.xyz", "columns": ["x", "z", "vp"]}
    with pytest.raises(cem.InputError, match="z=0, x=0"):
        medium_of(tmp_path, field)
    np.testing.assert_allclose(medium_of(tmp_path, field | {"fill": VELOCITY[0, 0]}).speed, VELOCITY)
    np.savetxt(tmp_path / "a.xyz", POINTS + np.random.default_rng(0).random(POINTS.shape))
    with pytest.raises(cem.InputError, match="not lie on a regular grid"):
        medium_of(tmp_path, field)
    with pytest.warns(cem.AccuracyWarning, match="or of points"):
        medium_of(tmp_path, {"file": "a.xyz"}, SQUARE)


def test_a_swapped_shape_warns_with_the_right_one(tmp_path):
    LAYERS.T.astype("<f4").tofile(tmp_path / "a.bin")
    field = {"file": "a.bin", "dtype": "<f4"}
    with pytest.warns(cem.AccuracyWarning, match=re.escape('shape = [30, 20] with dims = ["x", "z"] fits')):
        medium_of(tmp_path, field | {"shape": [20, 30]})
    np.testing.assert_allclose(medium_of(tmp_path, field | {"shape": [30, 20], "dims": ["x", "z"]}).speed, LAYERS)


@given(st.lists(st.integers(16, 48), min_size=2, max_size=3, unique=True), st.integers(0, 99))
def test_the_true_shape_of_a_smooth_field_is_found_from_any_other(shape, seed):
    field = np.exp(gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2))
    assert better_order(field) is None
    for wrong in list(itertools.permutations(shape))[1:]:
        assert [wrong[i] for i in better_order(field.reshape(wrong))] == shape


@given(st.lists(st.integers(4, 15), min_size=2, max_size=3), st.integers(0, 99))
def test_no_true_shape_is_doubted(periods, seed):
    shape = tuple(4 * count for count in periods)
    noise, places = np.random.default_rng(seed).uniform(1, 2, shape), np.indices(shape)
    lattice = 1 + np.all(places % 4 < 2, axis=0)
    for field in (noise, lattice, 1 + places[0], 1 + places[-1], cem.channels(shape, seed=seed), np.ones(shape)):
        assert better_order(field) is None


@needs_shared
def test_the_shape_in_marmousis_name_is_found_to_be_swapped():
    values = np.fromfile(SHARED / "data/marmousi2/marmousi_vp_20m_176x851.bin", "<f4")
    assert (better_order(values.reshape(176, 851)), better_order(values.reshape(851, 176))) == ((1, 0), None)


@pytest.mark.parametrize(
    ("stored", "given", "name", "keys"),
    [
        (1 / LAYERS, {}, "slowness in s/m", {"scale": 1, "power": -1}),
        (1e3 / LAYERS, {"power": -1}, "slowness in s/km", {"scale": 1e-3, "power": -1}),
        (1e6 / LAYERS**2, {}, "squared slowness in s²/km²", {"scale": 1e-6, "power": -0.5}),
        (1e6 / LAYERS**2, {"power": -0.5}, "squared slowness in s²/km²", {"scale": 1e-6, "power": -0.5}),
    ],
)
def test_a_slowness_is_refused_with_the_keys_that_make_it_a_velocity(tmp_path, stored, given, name, keys):
    np.save(tmp_path / "a.npy", stored)
    advice = f"{name}, set scale = {keys['scale']:g} and power = {keys['power']:g} for 1500 to 3000 m/s"
    with pytest.raises(cem.InputError, match=advice):
        medium_of(tmp_path, {"file": "a.npy", **given})
    np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.npy", **keys}).speed, LAYERS)


@pytest.mark.parametrize(
    ("stored", "keys", "grid", "message"),
    [
        (LAYERS, {"scale": 1e-3}, GRID, "as if in km/s.*m/s, set scale = 1 for"),
        (LAYERS, {"scale": 1e3}, GRID, "cross the grid 750 times"),
        (304800 / LAYERS, {}, GRID, "as a slowness does.*µs/ft, set scale = 3.28084e-06 and power = -1 for 1500 to"),
        (1e6 / LAYERS**2, {"scale": 1e3}, GRID, "as a slowness does.*power = -0.5 for 1500 to 3000"),
        (1 / LAYERS, {}, SQUARE, "no wave crosses a cell.*s/m"),
    ],
)
def test_a_velocity_is_judged_after_scale_and_power(tmp_path, stored, keys, grid, message):
    np.save(tmp_path / "a.npy", stored)
    with pytest.warns(cem.AccuracyWarning, match=message):
        medium_of(tmp_path, {"file": "a.npy", **keys}, grid)


def test_km_per_second_go_with_metres_where_times_are_in_ms(tmp_path):
    np.save(tmp_path / "a.npy", 1e6 / LAYERS**2)
    medium = medium_of(tmp_path, {"file": "a.npy", "power": -0.5}, time={"end": 300.0})
    np.testing.assert_allclose(medium.speed, LAYERS / 1000)


ROTATED = np.array([(1000 + 100 * x + 3 * y, 2000 + 100 * y - 3 * x, 1500 + 7 * x) for y in range(6) for x in range(8)])
LOG = np.c_[500 + 10.0 * np.arange(20), LAYERS[:, 0]]


@pytest.mark.parametrize("table", [ROTATED, ROTATED.T, LOG, LOG[8:12], np.c_[LOG, LOG[:, 1:] / [2, 3, 4, 5]]])
def test_coordinates_are_not_taken_for_values_in_silence_when_the_grid_has_a_spacing(tmp_path, table):
    np.savetxt(tmp_path / "a.xyz", table)
    for keys in ({}, {"window": {"z": [0, len(table)]}}):
        with pytest.warns(cem.AccuracyWarning, match="like a list of values or of points"):
            medium_of(tmp_path, {"file": "a.xyz", **keys})
    np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.xyz", "shape": list(table.shape)}).speed, table)


@pytest.mark.parametrize("values", [LAYERS[:, :3], 1500.0 + np.add.outer(50 * np.arange(12), np.arange(8) ** 2)])
def test_a_narrow_or_graded_medium_is_no_table(tmp_path, values):
    np.savetxt(tmp_path / "a.txt", values)
    np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.txt"}).speed, values)


@pytest.mark.parametrize(
    "text",
    [
        "x,z,vp\n0,0,\n0,1,2\n1,0,3\n1,1,NA",
        ",0,1,2\n0,,3,5\n1,2,,\n2,,,",
        "5,,\n,,6\n7,8,#N/A",
    ],
)
def test_an_empty_cell_is_a_gap_that_needs_fill(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(cem.InputError, match=r"nan.*replace them with fill"):
        medium_of(tmp_path, {"file": "a.csv"}, name="kappa")
    kappa = medium_of(tmp_path, {"file": "a.csv", "fill": 9.0}, name="kappa").kappa
    expected = {"x": [[9, 3], [2, 9]], ",": [[9, 3, 5], [2, 9, 9], [9, 9, 9]], "5": [[5, 9, 9], [9, 9, 6], [7, 8, 9]]}
    np.testing.assert_array_equal(kappa, expected[text[0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("5,7,6\n,,\n7,8,5", "line 2 .* has only empty cells"),
        (",,\n5,,6\n7,8,5", "line 1 .* has only empty cells"),
        ("5,,6,\n7,8,5,", "last column .* has only empty cells"),
        (",0,1,2\n20,5,7,6\n10,7,8,5\n0,6,6,5", "labels of the rows .* descend"),
    ],
)
def test_what_is_skipped_in_a_grid_draws_a_warning_if_it_may_matter(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.warns(cem.AccuracyWarning, match=message):
        medium_of(tmp_path, {"file": "a.csv", "fill": 9.0}, name="kappa")


@pytest.mark.filterwarnings("error::cem_pipeline.AccuracyWarning")
def test_a_narrow_window_or_a_few_layers_are_no_table(tmp_path):
    values = np.random.default_rng(0).uniform(1500, 2500, (20, 30))
    np.savetxt(tmp_path / "a.txt", values)
    np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.txt", "window": {"x": [2, 6]}}).speed, values[:, 2:6])
    layers = np.repeat([[1500.0], [2000.0], [2500.0]], 30, axis=1)
    np.savetxt(tmp_path / "a.txt", layers)
    np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.txt"}).speed, layers)


def test_a_column_named_for_a_mean_is_in_no_unit_of_pressure(tmp_path):
    rows = [f"{10 * z},{20 * x},{value}" for (z, x), value in np.ndenumerate(VELOCITY)]
    (tmp_path / "a.csv").write_text("\n".join(["z,x,v_bar", *rows]))
    np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.csv"}).speed, VELOCITY)
