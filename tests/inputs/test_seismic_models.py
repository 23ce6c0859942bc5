"""Models in SEG-Y and Seismic Unix files whose headers change what the samples mean."""

import numpy as np
import pytest
from reading import VELOCITY, medium_of
from seismic_files import write_traces

import cem_pipeline as cem

pytestmark = pytest.mark.filterwarnings("error::cem_pipeline.AccuracyWarning")

TRACES = VELOCITY.T
ALONG = np.arange(len(TRACES))


@pytest.mark.parametrize("seed", range(12))
def test_any_way_of_writing_gives_the_same_model(tmp_path, seed):
    random = np.random.default_rng(seed)
    name = str(random.choice(["a.sgy", "a.su"]))
    options = {"endian": str(random.choice(["big", "little"]))}
    if name == "a.sgy":
        options |= {"sample_format": int(random.choice([1, 2, 3, 5, 6])), "revision": int(random.integers(3))}
    traces = random.integers(1500, 4500, TRACES.shape)
    headers = {29: random.choice([0, 1, 130]), random.choice([73, 81]): 12.5 * ALONG, 117: random.choice([0, 40000])}
    write_traces(tmp_path / name, traces, headers, **options)
    np.testing.assert_allclose(medium_of(tmp_path, {"file": name}).speed, traces.T, rtol=1e-12)


@pytest.mark.parametrize(
    ("headers", "binary", "message"),
    [
        ({169: 2}, {}, "not applied; set scale = 0.25"),
        ({205: 5, 209: -1}, {}, "set scale = 0.5"),
        ({169: 30000}, {}, "absurd"),
        ({}, {3255: 2}, "feet"),
        ({109: 100}, {}, "away from depth 0"),
        ({109: 10 * ALONG}, {}, "different depths"),
        ({117: 1000 * (1 + ALONG % 2)}, {}, "different sample intervals"),
        ({29: 201}, {}, r"201 \(packed\)"),
        ({29: 1 + ALONG % 2}, {}, "marked dead"),
        ({181: -20 * ALONG}, {}, "x falls"),
        ({73: 20 * (ALONG % 3)}, {}, "not sorted"),
        ({81: 20 * ALONG + 20 * (ALONG > 3)}, {}, "uneven steps"),
    ],
)
def test_what_is_not_applied_is_named(tmp_path, headers, binary, message):
    write_traces(tmp_path / "a.sgy", TRACES, headers, binary, revision=1)
    with pytest.warns(cem.AccuracyWarning, match=message):
        np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.sgy"}).speed, VELOCITY)


def test_scale_and_flip_settle_their_warnings(tmp_path):
    write_traces(tmp_path / "a.sgy", 4 * TRACES[::-1], {169: 2, 81: -20 * ALONG}, {3255: 2})
    np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.sgy", "scale": 0.25, "flip": ["x"]}).speed, VELOCITY)


def test_each_trace_gets_its_own_weighting(tmp_path):
    write_traces(tmp_path / "a.su", TRACES * 2.0 ** ALONG[:, None], {169: ALONG})
    with pytest.warns(cem.AccuracyWarning, match="and is applied"):
        np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.su"}).speed, VELOCITY)


def test_an_empty_dead_trace_is_missing_data(tmp_path):
    write_traces(tmp_path / "a.sgy", TRACES * (ALONG != 2)[:, None], {29: 1 + (ALONG == 2)})
    with pytest.raises(cem.InputError, match="fill"):
        medium_of(tmp_path, {"file": "a.sgy"})
    speed = medium_of(tmp_path, {"file": "a.sgy", "fill": 1234.0}).speed
    np.testing.assert_allclose(speed, np.where(ALONG == 2, 1234.0, VELOCITY))


def test_the_numbers_of_a_cubes_lines_must_suit_its_shape(tmp_path, caplog):
    inlines, crosslines = np.divmod(np.arange(14), 7)
    write_traces(tmp_path / "a.sgy", np.vstack([TRACES, TRACES]), {189: inlines, 193: crosslines}, revision=1)
    grid = {"spacing": dict.fromkeys("xyz", 10.0)}
    medium_of(tmp_path, {"file": "a.sgy", "shape": [2, 7, 5]}, grid)
    with pytest.warns(cem.AccuracyWarning, match=r"a cube of shape = \[2, 7, 5\]"):
        medium_of(tmp_path, {"file": "a.sgy", "shape": [7, 2, 5]}, grid)
    medium_of(tmp_path, {"file": "a.sgy"})
    assert "read as one section" in caplog.text
