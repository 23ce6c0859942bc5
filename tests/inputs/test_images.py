"""Segmented images, and the values of their labels."""

from contextlib import suppress

import nibabel
import numpy as np
import pytest
import tifffile
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from reading import GRID, medium_of
from support import write_workflow

import cem_pipeline as cem

pytestmark = pytest.mark.filterwarnings("error::cem_pipeline.AccuracyWarning")

STACK = np.random.default_rng(0).integers(3, size=(11, 5, 7), dtype="u1")  # (z, y, x)
PHASES, VALUES = STACK[0], np.array([1.0, 100.0, 5.0])
LABELS = {"0": 1.0, "1": 100.0, "2": 5.0}
COLOURS = np.array([[0, 0, 0], [255, 0, 0], [0, 128, 255]], "u1")
BY_COLOUR = {"#000000": 1.0, "#FF0000": 100.0, "#0080ff": 5.0}
CUBE = {"dims": ["z", "y", "x"], "spacing": dict.fromkeys("zyx", 1.0)}


def kappa_of(folder, field, grid=GRID):
    return medium_of(folder, field, grid, "kappa").kappa


def write_palette(path):
    image = Image.fromarray(PHASES)
    image.putpalette(COLOURS.ravel().tolist())
    image.save(path)


def write_pages(path):
    for page in STACK:
        tifffile.imwrite(path, page, append=True)


IMAGES = {
    "a.npy": (lambda path: np.save(path, PHASES), LABELS),
    "a.txt": (lambda path: np.savetxt(path, PHASES), LABELS),
    "zero_fills.nc": (lambda path: xr.DataArray(PHASES, attrs={"_FillValue": 0}).to_netcdf(path), LABELS),
    "grey.png": (lambda path: Image.fromarray(PHASES).save(path), LABELS),
    "deep.png": (lambda path: Image.fromarray(PHASES * np.uint16(300)).save(path), {"0": 1, "300": 100, "600": 5}),
    "opaque.png": (lambda path: Image.fromarray(PHASES).convert("RGBA").save(path), LABELS),
    "greys.png": (lambda path: Image.fromarray(PHASES).save(path), {"#000000": 1, "#010101": 100, "#020202": 5}),
    "palette.png": (write_palette, LABELS),
    "colour.png": (lambda path: Image.fromarray(COLOURS[PHASES]).save(path), BY_COLOUR),
    "palette.tif": (write_palette, LABELS),
    "colour.tif": (lambda path: Image.fromarray(COLOURS[PHASES]).save(path), BY_COLOUR),
    "lzw.TIFF": (lambda path: Image.fromarray(PHASES).save(path, compression="tiff_lzw"), LABELS),
    "signed.tif": (lambda path: tifffile.imwrite(path, PHASES.astype("i1") - 1), {"-1": 1, "0": 100, "1": 5}),
}
STACKS = {
    "a.tif": lambda path: tifffile.imwrite(path, STACK, compression="zlib"),
    "imagej.tif": lambda path: tifffile.imwrite(path, STACK, imagej=True, metadata={"axes": "ZYX"}, truncate=True),
    "appended.tif": write_pages,
    "pillow.tif": lambda path: Image.fromarray(PHASES).save(
        path, save_all=True, append_images=list(map(Image.fromarray, STACK[1:]))
    ),
    "a.nii": lambda path: nibabel.save(nibabel.Nifti1Image(STACK.T, np.eye(4)), path),
    "a.nii.gz": lambda path: nibabel.save(nibabel.Nifti2Image(STACK.T[..., None], None), path),
}


@pytest.mark.parametrize("name", IMAGES)
def test_labels_take_their_values(tmp_path, name):
    write, labels = IMAGES[name]
    write(tmp_path / name)
    np.testing.assert_array_equal(kappa_of(tmp_path, {"file": name, "labels": labels}), VALUES[PHASES])


@pytest.mark.parametrize("name", STACKS)
def test_stacks(tmp_path, name):
    STACKS[name](tmp_path / name)
    np.testing.assert_array_equal(kappa_of(tmp_path, {"file": name, "labels": LABELS}, CUBE), VALUES[STACK])


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", STACKS)
def test_a_stack_that_is_cut_short_is_whole_or_refused(tmp_path, name):
    STACKS[name](tmp_path / name)
    content = (tmp_path / name).read_bytes()
    for length in np.linspace(0, len(content), 60, endpoint=False, dtype=int):
        (tmp_path / name).write_bytes(content[:length])
        with suppress(cem.InputError):
            np.testing.assert_array_equal(kappa_of(tmp_path, {"file": name, "labels": LABELS}, CUBE), VALUES[STACK])


def test_slices_stack_in_the_order_of_their_numbers_and_none_may_be_missing(tmp_path):
    for number, layer in enumerate(STACK, start=1):
        Image.fromarray(layer).save(tmp_path / f"core2_{number}.png")
    field = {"file": "*.png", "labels": LABELS}
    np.testing.assert_array_equal(kappa_of(tmp_path, field, CUBE), VALUES[STACK])
    (tmp_path / "core2_4.png").unlink()
    with pytest.raises(cem.InputError, match=r"core2_5\.png follows core2_3\.png"):
        kappa_of(tmp_path, field, CUBE)


def test_nifti_gives_its_axes_in_metres_and_in_the_scanners_directions(tmp_path):
    affine = np.array([[0, -0.2, 0, 2.1], [0.1, 0, 0, 0], [0, 0, 0.5, 10.25], [0, 0, 0, 1]])
    image = nibabel.Nifti1Image(STACK.transpose(1, 2, 0)[:, ::-1], affine)
    image.header.set_xyzt_units("mm")
    nibabel.save(image, tmp_path / "a.nii")
    with pytest.raises(cem.InputError, match=r'flip = \["x"\]'):
        kappa_of(tmp_path, {"file": "a.nii", "labels": LABELS}, None)
    medium = medium_of(tmp_path, {"file": "a.nii", "labels": LABELS, "flip": "x"}, None, "kappa")
    np.testing.assert_array_equal(medium.kappa, VALUES[STACK])
    np.testing.assert_allclose([medium.grid.spacing, medium.grid.origin], [[5e-4, 1e-4, 2e-4], [0.01, 0, 8e-4]])


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("a.npy", {}, "if they are labels, give each a value with labels"),
        ("grey.png", {"fill": 3}, "image of the labels 0, 1, 2; give each a value"),
        ("colour.png", {"scale": 1}, 'labels "#000000", "#0080ff", "#ff0000"'),
        ("grey.png", {"labels": {"1": 100}}, "no value for 0, 2"),
        ("grey.png", {"labels": LABELS | {"0": 0}}, r"kappa\.labels\.0 must be positive"),
        ("grey.png", {"labels": {"pore": 1}}, "a label is a whole number"),
    ],
)
def test_labels_are_never_taken_for_values(tmp_path, name, keys, message):
    IMAGES[name][0](tmp_path / name)
    with pytest.raises(cem.InputError, match=message):
        kappa_of(tmp_path, {"file": name, **keys})


def test_transparent_parts_are_refused(tmp_path):
    Image.fromarray(np.dstack([0 * PHASES, 100 * PHASES])).save(tmp_path / "a.png")
    with pytest.raises(cem.InputError, match="transparent"):
        kappa_of(tmp_path, {"file": "a.png", "labels": LABELS})


def test_every_field_takes_labels_and_fill_serves_the_rest(tmp_path):
    Image.fromarray(PHASES == 1).save(tmp_path / "mask.png")
    field = {"file": "mask.png", "labels": {"1": 2.0}, "fill": 1.0}
    shot = {
        "shape": {"kind": "field", **field, "fill": 0.0},
        "wavelet": {"kind": "constant"},
        "initial_pressure": field | {"labels": {"0": -3.0}},
    }
    medium = {"velocity": field | {"scale": 1500}, "density": field}
    workflow = cem.load_workflow(write_workflow(tmp_path / "w.toml", grid=GRID, medium=medium, shots=[shot]))
    [read] = workflow._survey.shots
    found = [workflow.medium.speed, 1 / workflow.medium.kappa, read.shape[0].values, read.initial_pressure]
    np.testing.assert_allclose(found, [np.where(PHASES == 1, *pair) for pair in [(3e3, 1500), (2, 1), (2, 0), (1, -3)]])


@given(st.dictionaries(st.integers(-(2**31), 2**31), st.floats(-1e9, 1e9), min_size=1))
def test_labels_in_python(labels):
    image = np.random.default_rng(0).permutation(2 * list(labels)).reshape(2, -1)
    assert cem.map_labels(image, labels).tolist() == [[labels[label] for label in row] for row in image.tolist()]


def test_a_labelled_data_array_keeps_its_grid():
    image = xr.DataArray(PHASES, {"y": np.arange(5) + 0.5, "x": 2 * np.arange(7) + 1})
    medium = cem.Medium(cem.map_labels(image, dict(enumerate(VALUES))))
    assert (medium.grid.extent, medium.kappa.tolist()) == ((5, 14), VALUES[PHASES].tolist())
    with pytest.raises(cem.InputError, match="no value for 0, 2"):
        cem.map_labels(image, {1: 1.0})
