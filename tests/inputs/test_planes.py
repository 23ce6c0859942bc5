"""One plane of a volume, or one model of a batch."""

import large
import nibabel
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from reading import GRID, VELOCITY, labelled, medium_of

import cem_pipeline as cem
from cem_pipeline.model.volume import Volume

pytestmark = pytest.mark.filterwarnings("error::cem_pipeline.AccuracyWarning")


def test_one_model_of_a_batch(tmp_path):
    np.save(tmp_path / "a.npy", np.stack([VELOCITY / 2, VELOCITY, 2 * VELOCITY])[:, None])
    field = {"file": "a.npy", "dims": ["n", "c", "z", "x"], "window": {"n": [1, 2]}}
    for grid in (GRID, {"spacing": 10.0}):
        np.testing.assert_allclose(medium_of(tmp_path, field, grid).speed, VELOCITY)
    for keys, message in [
        (field | {"window": {"n": [0, 2]}}, r"window = \{ n = \[0, 1\] \}"),
        (field | {"window": {"n": [3, 4]}}, "not within its 3 samples"),
        (field | {"window": {"n": [1, 2], "m": [0, 1]}}, r"axis of velocity\.window"),
        ({"file": "a.npy", "window": {"n": [1, 2]}}, "name all of the file's axes with dims"),
    ]:
        with pytest.raises(cem.InputError, match=message):
            medium_of(tmp_path, keys)


@pytest.mark.parametrize(
    "name", ["a.zarr", "a.nc", "classic.nc", "a.h5", "a.npy", "fortran.npy", "a.tif", "slice*.tif"]
)
@pytest.mark.parametrize("axis", range(3))
def test_a_plane_of_a_large_volume_is_read_without_the_whole(tmp_path, monkeypatch, name, axis):
    whole = Volume.whole

    def only_planes(volume):
        assert volume.size < large.VELOCITY.size
        return whole(volume)

    monkeypatch.setattr(Volume, "whole", only_planes)
    dims = [other for other in large.DIMS if other != large.DIMS[axis]]
    field = {"file": large.write(tmp_path / name, large.VELOCITY), "dims": list(large.DIMS), "flip": dims[0]}
    field["window"] = {large.DIMS[axis]: [4, 5], dims[1]: [2, 8]}
    with large.all_is_large():
        speed = medium_of(tmp_path, field, {"dims": dims, "spacing": 10.0}).speed
    np.testing.assert_allclose(speed, large.VELOCITY.take(4, axis)[::-1, 2:8])


@given(st.permutations("zyx"), st.sampled_from("zyx"), st.sets(st.sampled_from("zyx")), st.booleans())
def test_a_plane_keeps_the_coordinates_of_its_own_axes(tmp_path_factory, order, cut, reversed_axes, as_nifti):
    folder = tmp_path_factory.mktemp("plane")
    steps = {"z": 10.0, "y": 20.0, "x": 30.0}
    coordinates = {axis: steps[axis] * (7.5 + np.arange(n)) for axis, n in zip("zyx", (9, 10, 11), strict=True)}
    volume = xr.DataArray(large.VELOCITY, coordinates, name="vp")
    stored = volume.isel(dict.fromkeys(reversed_axes, slice(None, None, -1))).transpose(*order)
    if as_nifti:
        affine = np.diag([0.0, 0, 0, 1])
        for i, axis in enumerate(order):
            affine["xyz".index(axis), [i, 3]] = stored[axis][1] - stored[axis][0], stored[axis][0]
        image = nibabel.Nifti1Image(stored.values, affine)
        image.header.set_xyzt_units("meter")
        nibabel.save(image, folder / "a.nii")
    else:
        stored.to_netcdf(folder / "a.nc", engine="scipy")
    dims = [axis for axis in "zyx" if axis != cut]
    field = {"file": "a.nii" if as_nifti else "a.nc", "window": {cut: [2, 3], dims[0]: [1, 6]}}
    if reversed_axes - {cut}:
        field["flip"] = sorted(reversed_axes)
    medium = medium_of(folder, field, {"dims": dims})
    expected = stored.isel({cut: 2, dims[0]: slice(1, 6)}).sortby(dims).transpose(*dims)
    np.testing.assert_allclose(medium.speed, expected)
    for axis in dims:
        np.testing.assert_allclose(medium.grid.centres(axis), expected[axis])


@pytest.mark.parametrize("name", ["a.nc", "a.csv"])
def test_the_dropped_axis_need_not_be_even(tmp_path, name):
    levels = xr.DataArray([0.5, 1, 2], {"Y": ("Y", [1.0, 3, 10], {"units": "days"})})
    volume = (labelled().vp * levels).rename("vp").drop_attrs(deep=False)
    volume.to_netcdf(tmp_path / "a.nc", engine="scipy")
    volume.to_series().to_csv(tmp_path / "a.csv")
    medium = medium_of(tmp_path, {"file": name, "window": {"y": [1, 2]}}, {"dims": ["z", "x"]})
    assert (medium.grid.spacing, medium.grid.origin) == ((10, 20), (0, 1000))
    np.testing.assert_allclose(medium.speed, VELOCITY)
    with pytest.raises(cem.InputError, match="along y are not evenly spaced"):
        medium_of(tmp_path, {"file": name}, {"spacing": 10.0})


def test_a_direction_in_space_keeps_its_one_cell_unless_the_grid_leaves_it_out(tmp_path):
    field = {"file": large.write(tmp_path / "classic.nc", large.VELOCITY), "window": {"y": [4, 5]}}
    assert medium_of(tmp_path, field, {"spacing": 10.0}).grid.shape == (9, 1, 11)
    assert medium_of(tmp_path, field, {"spacing": GRID["spacing"]}).grid.shape == (9, 11)


def test_an_axis_keeps_its_one_cell_if_no_name_tells_space_from_a_batch(tmp_path):
    np.save(tmp_path / "a.npy", VELOCITY)
    field = {"file": "a.npy", "dims": ["row", "column"], "window": {"row": [3, 4]}}
    assert medium_of(tmp_path, field, {"spacing": 10.0}).grid.shape == (1, 7)
    assert medium_of(tmp_path, field, {"dims": ["column"], "spacing": 10.0}).grid.shape == (7,)


@pytest.mark.parametrize(("units", "length_unit"), [("", None), ("km", "m")])
def test_the_unit_of_a_dropped_axis_says_nothing_of_the_others(tmp_path, units, length_unit):
    series = labelled(units).expand_dims(time=[1.0, 2.0])
    series.time.attrs["units"] = "days"
    series.to_netcdf(tmp_path / "a.nc", engine="scipy")
    assert medium_of(tmp_path, {"file": "a.nc", "window": {"time": [0, 1]}}, None)._length_unit == length_unit
