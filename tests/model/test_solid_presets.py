"""Generated grains and open cracks."""

import numpy as np
import pytest
from scipy import ndimage, stats
from support import write_workflow

import cem_pipeline as cem


@pytest.mark.parametrize(("shape", "ball"), [((300, 400), np.pi / 4), ((60, 60, 60), np.pi / 6)])
def test_grains_have_their_size_and_no_texture(shape, ball):
    angles = cem.grains(shape, grain_size=8)
    cut = np.concatenate([np.take(angles, [0, -1], axis).ravel() for axis in range(len(shape))])
    values, cells = np.unique(angles, return_counts=True)
    whole = cells[~np.isin(values, cut)]
    assert (whole.mean() / ball) ** (1 / len(shape)) == pytest.approx(8, rel=0.05)
    assert stats.kstest(values, "uniform", (0, 180)).pvalue > 0.01


def test_grains_are_as_long_as_they_are_wide_and_follow_their_seed():
    angles = cem.grains((150, 600), grain_size=10, seed=3)
    crossings = [np.mean(np.diff(angles, axis=axis) != 0) for axis in (0, 1)]
    assert crossings[0] == pytest.approx(crossings[1], rel=0.05)
    np.testing.assert_array_equal(angles, cem.grains((150, 600), grain_size=10, seed=3))
    assert not np.isin(cem.grains((150, 600), grain_size=10, seed=4), angles).any()


@pytest.mark.parametrize("seed", range(6))
def test_an_open_crack_has_its_length_and_no_bridges(seed):
    voids = cem.cracks((400, 1200), contrast=0.0, count=1, length=20, seed=seed) == 0
    assert ndimage.label(voids)[1] == 1  # its cells join by their faces
    assert np.hypot(*np.ptp(np.argwhere(voids), axis=0)) == pytest.approx(20, abs=2.5)


def test_open_cracks_are_one_line_of_a_workflow(tmp_path):
    density = {"preset": "cracks", "contrast": 0.0, "count": 3, "length": 5, "scale": 2700.0}
    path = write_workflow(tmp_path / "w.toml", medium={"vp": 1.8, "vs": 1.0, "density": density})
    expected = 2700 * cem.cracks((16, 16), 0.0, count=3, length=5)
    assert set(expected.flat) == {0, 2700}
    np.testing.assert_array_equal(cem.load_workflow(path).medium.fields["density"], expected)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: cem.grains((10, 10), grain_size=1), "grain_size must be from 2"),
        (lambda: cem.grains((10,)), "2 to 3 axes"),
        (lambda: cem.cracks((10, 10), length=0.1), "length must be from 2"),
        (lambda: cem.cracks((10, 10), contrast=-1.0), "contrast must be positive"),
    ],
)
def test_arguments_out_of_range_are_refused(make, cause):
    with pytest.raises(cem.InputError, match=cause):
        make()
