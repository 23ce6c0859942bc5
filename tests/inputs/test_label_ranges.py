"""Ranges of grey levels as labels, and labels that occur nowhere."""

import numpy as np
import pytest
import tifffile
from large import all_is_large
from PIL import Image
from reading import medium_of
from support import write_workflow

import cem_pipeline as cem

pytestmark = pytest.mark.filterwarnings("error::cem_pipeline.AccuracyWarning")

GREYS = np.arange(256, dtype="u1").reshape(32, 8)
PHASES = np.digitize(GREYS, [100, 255]).astype("u1")  # only the last cell is 2
LABELS = {"0": 1.0, "1": 2.0, "2": 3.0}
SQUARE = {"extent": 1.0, "cells": {"x": 16, "y": 16}}


def kappa(folder, values, grid=None, **keys):
    np.save(folder / "a.npy", values)
    return medium_of(folder, {"file": "a.npy", **keys}, grid or {"spacing": 1.0}, "kappa").kappa


@pytest.mark.parametrize("dtype", ["u1", "u2", "i2", "i8", "f4", "f8"])
def test_ranges_threshold_a_scan_as_numpy_does(tmp_path, dtype):
    rng = np.random.default_rng(0)
    scan = {"u": GREYS, "i": 9 * GREYS.astype(int) - 1024, "f": GREYS / 10 - 3}[dtype[0]].round(1).astype(dtype)
    edges = np.sort(rng.choice(scan.ravel()[1:], 9, replace=False))  # so that samples lie on the edges
    ends = [None, *edges.astype(float).round(1).tolist(), None]
    order = rng.permutation(10).tolist()
    expected = 1.0 + np.digitize(scan, edges)
    np.testing.assert_array_equal(cem.map_labels(scan, {(ends[i], ends[i + 1]): 1.0 + i for i in order}), expected)
    labels = {f"{ends[i]}:{ends[i + 1]}".replace("None", ""): 1.0 + i for i in order}
    with all_is_large():
        np.testing.assert_array_equal(kappa(tmp_path, scan, labels=labels), expected)


@pytest.mark.parametrize(
    ("labels", "in_python", "message"),
    [
        ([":100", "99:"], [(None, 100), (99, None)], "overlap"),
        ([":", "7"], [(None, None), 7], "overlap"),
        (["0:300", "0"], [(0, 300), 0], "overlap"),
        (["5:5"], [(5, 5)], "is empty"),
        (["0:255"], [(0, 255)], "no value for 255"),
        (["0-255"], ["0-255"], r'a range such as "100:300"|pair \(low, high\)'),
    ],
)
def test_ranges_that_overlap_or_leave_gaps_are_refused(tmp_path, labels, in_python, message):
    with pytest.raises(cem.InputError, match=message):
        kappa(tmp_path, GREYS, labels=dict.fromkeys(labels, 1.0))
    with pytest.raises(cem.InputError, match=message):
        cem.map_labels(GREYS, dict.fromkeys(in_python, 1.0))


def test_an_open_range_holds_no_nan_and_no_infinity(tmp_path):
    scan = np.array([[1.0, np.nan], [-np.inf, np.inf]])
    assert kappa(tmp_path, scan, labels={":": 2.0}, fill=7.0).tolist() == [[2, 7], [7, 7]]


def test_colours_have_no_ranges(tmp_path):
    Image.fromarray(np.dstack([GREYS, PHASES, PHASES])).save(tmp_path / "a.png")
    with pytest.raises(cem.InputError, match="in colour"):
        medium_of(tmp_path, {"file": "a.png", "labels": {":": 1.0}}, name="kappa")


@pytest.mark.parametrize(("labels", "end"), [({"128:255": 2.0}, 255), ({"0:127": 2.0, "128:256": 3.0}, 127)])
def test_a_range_that_was_meant_to_include_its_end_warns(tmp_path, labels, end):
    with pytest.warns(cem.AccuracyWarning, match=f"stops just below {end}"):
        kappa(tmp_path, GREYS, labels=labels, fill=1.0)
    assert (kappa(tmp_path, GREYS, labels={"100:200": 2.0}, fill=1.0) == 2).sum() == 100


@pytest.mark.parametrize("key", ["255", "3:", "#ff0000"])
def test_a_label_that_occurs_nowhere_warns(tmp_path, key):
    tifffile.imwrite(tmp_path / "a.tif", PHASES)
    with pytest.warns(cem.AccuracyWarning, match=f'lists "?{key}"?, which a.tif does not hold; it holds 0, 1, 2'):
        medium_of(tmp_path, {"file": "a.tif", "labels": {"0": 2.0, key: 3.0}, "fill": 1.0}, name="kappa")


def test_a_label_that_occurs_nowhere_warns_in_python():
    with pytest.warns(cem.AccuracyWarning, match="lists 9, which the image does not hold"):
        cem.map_labels(PHASES, {(0, 3): 1.0, 9: 2.0})


def test_a_label_counts_wherever_in_its_file_it_is(tmp_path):
    window = {"y": [0, 8]}
    assert kappa(tmp_path, PHASES, labels=LABELS, window=window, fill=9.0).max() == 1
    assert kappa(tmp_path, PHASES, SQUARE | {"cells": {"x": 2, "y": 2}}, labels=LABELS).max() == 2
    with pytest.warns(cem.AccuracyWarning, match="lists 7, which a.npy does not hold"):
        kappa(tmp_path, PHASES, labels=LABELS | {"7": 1.0}, window=window)
    with all_is_large():
        assert kappa(tmp_path, PHASES, labels=LABELS).max() == 3
        assert kappa(tmp_path, PHASES, labels=LABELS, window=window).max() == 1
        with pytest.warns(cem.AccuracyWarning, match="lists 1, 2, which the window of a.npy does not hold"):
            kappa(tmp_path, PHASES, labels=LABELS, window=window, fill=9.0)


def test_a_preset_need_not_show_each_of_its_materials(tmp_path):
    field = {"preset": "concrete", "porosity": 0.0, "stone_size": 6.0, "labels": LABELS}
    assert medium_of(tmp_path, field, SQUARE, "kappa").kappa.max() == 2
    with pytest.warns(cem.AccuracyWarning, match="lists 3, which the preset concrete does not hold"):
        medium_of(tmp_path, field | {"labels": LABELS | {"3": 1.0}}, SQUARE, "kappa")


def test_a_label_in_a_solids_voids_counts(tmp_path):
    np.save(tmp_path / "a.npy", PHASES)
    medium = {
        "density": {"file": "a.npy", "labels": {"0": 2000.0, "1": 2500.0, "2": 0.0}},
        "vp": {"file": "a.npy", "labels": {":2": 4000.0, "2": 1.0}},
        "vs": {"file": "a.npy", "labels": {":2": 2000.0}},
    }
    workflow = write_workflow(tmp_path / "w.toml", grid={"spacing": 10.0}, medium=medium, shots=None, basis=None)
    np.testing.assert_array_equal(cem.load_workflow(workflow).medium.fields["density"] == 0, PHASES == 2)


@pytest.mark.parametrize("dtype", ["<f4", ">f4"])
def test_the_end_of_a_range_is_rounded_alike_in_both_byte_orders(tmp_path, dtype):
    image = np.array([[0.7, 0.1, 0.9]] * 2, dtype)
    image.tofile(tmp_path / "a.bin")
    field = {"file": "a.bin", "dtype": dtype, "shape": [2, 3], "labels": {":0.7": 1.0, "0.7:": 2.0}}
    assert medium_of(tmp_path, field, name="kappa").kappa.tolist() == [[2, 1, 2]] * 2
    assert cem.map_labels(image, {(None, 0.7): 1.0, (0.7, None): 2.0}).tolist() == [[2, 1, 2]] * 2
