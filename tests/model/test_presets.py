"""Generated bone and concrete, in Python and in workflows."""

import warnings

import numpy as np
import pytest
from scipy import ndimage
from support import write_workflow

import cem_pipeline as cem

MATERIALS = [cem.trabecular_bone, cem.concrete]


def local_thickness(inside):
    """The mean diameter of the largest ball that holds each cell and fits inside, as bone morphometry defines it."""
    depth = ndimage.distance_transform_edt(inside)
    diameters = np.zeros(inside.shape)
    for radius in np.arange(1, depth.max() + 0.01, 0.5):
        diameters[ndimage.distance_transform_edt(depth < radius) < radius] = 2 * radius - 0.5
    return diameters[inside > 0].mean()


def sizes_of_pieces(inside):
    return np.bincount(ndimage.label(inside)[0].ravel())[1:]


@pytest.mark.slow_but_first
@pytest.mark.parametrize("preset", MATERIALS)
@pytest.mark.parametrize("shape", [(50, 70), (12, 20, 16), (1, 1), (1, 30, 30)])
def test_labels_have_the_shape_and_repeat_with_the_seed(preset, shape):
    labels = preset(shape, seed=3)
    assert (labels.shape, labels.dtype) == (shape, np.uint8)
    np.testing.assert_array_equal(labels, preset(shape, seed=3))


@pytest.mark.parametrize("preset", MATERIALS)
def test_another_seed_gives_another_sample(preset):
    assert (preset((100, 100), seed=1) != preset((100, 100), seed=2)).mean() > 0.2


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("shape", "fraction", "thickness"),
    [((200, 200), 0.25, 4), ((500, 300), 0.25, 4), ((400, 400), 0.1, 6), ((300, 300), 0.5, 8), ((64,) * 3, 0.25, 5)],
)
def test_bone_has_the_fraction_and_thickness_that_were_asked_for(shape, fraction, thickness):
    bone = cem.trabecular_bone(shape, fraction=fraction, thickness=thickness)
    assert bone.mean() == pytest.approx(fraction, abs=1e-3)
    assert local_thickness(bone) == pytest.approx(thickness, rel=0.2)


def test_bone_and_marrow_are_each_one_network_in_3d():
    bone = cem.trabecular_bone((80,) * 3, thickness=3)
    for label in (0, 1):
        sizes = sizes_of_pieces(bone == label)
        assert sizes.max() > 0.95 * sizes.sum()


@pytest.mark.parametrize("shape", [(200, 200), (500, 300), (64, 64, 64)])
def test_concrete_has_graded_stones_and_pores_that_do_not_touch(shape):
    labels = cem.concrete(shape, fraction=0.35, stone_size=20, porosity=0.03, pore_size=5)
    np.testing.assert_allclose(np.bincount(labels.ravel()) / labels.size, [0.62, 0.35, 0.03], atol=1e-3)
    unit_ball = np.pi / 4 if len(shape) == 2 else np.pi / 6
    stones = (sizes_of_pieces(labels == 1) / unit_ball) ** (1 / len(shape))
    pores = (sizes_of_pieces(labels == 2) / unit_ball) ** (1 / len(shape))
    assert stones.max() == pytest.approx(20, rel=0.2)
    assert np.median(stones) < 10
    assert pores.max() == pytest.approx(5, rel=0.15)
    assert not (ndimage.binary_dilation(labels == 1) & (labels == 2)).any()


def test_the_sides_of_concrete_hold_as_many_stones_as_its_middle():
    stones = cem.concrete((60, 3000), stone_size=16, porosity=0) == 1
    assert stones[[0, -1]].mean() == pytest.approx(0.4, abs=0.05)


@pytest.mark.parametrize("preset", [cem.channels, cem.cracks, *MATERIALS])
@pytest.mark.parametrize("shape", [(4.5, 4), (-1, 4), (0, 4), (True, 4), (), 4, "44", (4,) * 4, {"x": 4, "y": 4}])
def test_a_bad_shape_is_refused(preset, shape):
    with pytest.raises(cem.InputError, match="shape must"):
        preset(shape)


@pytest.mark.parametrize(
    ("preset", "arguments", "message"),
    [
        (cem.trabecular_bone, {"fraction": 25}, "fraction must be from 0.05 to 0.6, not 25"),
        (cem.trabecular_bone, {"thickness": 1.5e-4}, "thickness must be from 2 to"),
        (cem.trabecular_bone, {"seed": -1}, "seed must be"),
        (cem.concrete, {"seed": 2**32}, "seed must be"),
        (cem.concrete, {"porosity": np.nan}, "porosity must be a finite number"),
        (cem.concrete, {"stone_size": 0.016}, "stone_size must be from 4 to"),
        (cem.concrete, {"pore_size": 1}, "pore_size must be from 2 to"),
        (cem.concrete, {"fraction": 0.6, "stone_size": 4}, "the stones find no more room"),
    ],
)
def test_bad_arguments_are_refused(preset, arguments, message):
    with pytest.raises(cem.InputError, match=message):
        preset((20, 20, 20), **arguments)


@pytest.mark.parametrize(
    ("name", "preset", "keys"),
    [
        ("trabecular-bone", cem.trabecular_bone, {"fraction": 0.3, "thickness": 3, "seed": 2}),
        ("concrete", cem.concrete, {"fraction": 0.3, "stone_size": 8, "porosity": 0.05, "pore_size": 2, "seed": 2}),
    ],
)
def test_velocity_and_density_share_a_preset_in_a_workflow(tmp_path, name, preset, keys):
    fields = {
        "velocity": {"preset": name, **keys, "labels": {"0": 1.0, "1": 2.0, "2": 3.0}},
        "density": {"preset": name, **keys, "labels": {"0": 5.0}, "fill": 7.0},
    }
    medium = cem.load_workflow(write_workflow(tmp_path / "w.toml", medium=fields)).medium
    labels = preset((16, 16), **keys)
    np.testing.assert_allclose(medium.speed, 1.0 + labels)
    np.testing.assert_allclose(1 / medium.kappa, np.where(labels, 7.0, 5.0))


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ({"preset": "concrete"}, "0 is mortar, 1 is aggregate, 2 is air; give each a value"),
        ({"preset": "trabecular-bone", "labels": {"0": 1.0}}, "kappa.labels gives no value for 1"),
        ({"preset": "trabecular-bone", "porosity": 0.1}, "porosity has no meaning for trabecular-bone"),
        ({"preset": "concrete", "fraction": 0.9, "labels": {}}, "kappa: fraction must be from 0 to 0.6"),
        ({"preset": "cracks", "labels": {"1": 1.0}}, "labels has no meaning for cracks"),
    ],
)
def test_a_workflow_refuses_a_misused_preset(tmp_path, field, message):
    workflow = cem.load_workflow(write_workflow(tmp_path / "w.toml", medium={"kappa": field}))
    with pytest.raises(cem.InputError, match=message):
        workflow.plan()


@pytest.mark.parametrize(("seed", "count"), [(0, 0), (1, 1)])
def test_fields_of_different_samples_draw_a_warning(tmp_path, seed, count):
    bone = {"preset": "trabecular-bone", "labels": {"0": 1.0, "1": 2.0}}
    path = write_workflow(tmp_path / "w.toml", medium={"velocity": bone | {"seed": seed}, "density": bone})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert cem.load_workflow(path).medium.kappa.shape == (16, 16)
    assert sum("seed is 1 in one and 0 in the other" in str(warning.message) for warning in caught) == count


@pytest.mark.parametrize(("name", "speed", "frequency"), [("bone", 1450.0, 5e5), ("concrete", 3950.0, 7.5e4)])
def test_the_examples_resolve_their_main_material(tmp_path, name, speed, frequency):
    with warnings.catch_warnings():
        warnings.simplefilter("error", cem.AccuracyWarning)
        medium = cem.load_workflow(cem.write_example(name, tmp_path)).medium
    assert np.median(medium.speed) == pytest.approx(speed)
    assert speed / (2.5 * frequency) >= 20 * max(medium.grid.spacing)
