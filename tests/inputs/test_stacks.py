"""What the slices of a stack say of their axes and units holds for the stack."""

import numpy as np
import pytest
from reading import VELOCITY, labelled, medium_of

import cem_pipeline as cem

pytestmark = pytest.mark.filterwarnings("error::cem_pipeline.AccuracyWarning")

SECTIONS = {"dims": ["y", "z", "x"], "spacing": 10.0}
SLICE = labelled().vp.transpose("Z", "X")


def stack_of(folder, slices, **keys):
    for number, values in enumerate(slices):
        values.to_netcdf(folder / f"a{number}.nc", engine="scipy")
    return medium_of(folder, {"file": "a*.nc", **keys}, SECTIONS).speed


def test_slices_whose_axes_are_in_another_order_are_not_transposed_in_silence(tmp_path):
    np.testing.assert_allclose(stack_of(tmp_path, [SLICE] * 2), [VELOCITY] * 2)
    with pytest.warns(cem.AccuracyWarning, match=r'set dims = \["y", "x", "z"\] to follow them'):
        stack_of(tmp_path, [SLICE.T] * 2)
    np.testing.assert_allclose(stack_of(tmp_path, [SLICE.T] * 2, dims=["y", "x", "z"]), [VELOCITY] * 2)


def test_slices_whose_z_is_a_height_are_not_upside_down_in_silence(tmp_path):
    upward = SLICE[::-1].assign_coords(Z=("Z", -SLICE.Z.values[::-1], {"positive": "up"}))
    with pytest.raises(cem.InputError, match=r'set flip = \["z"\] to make it a depth'):
        stack_of(tmp_path, [upward] * 2)
    np.testing.assert_allclose(stack_of(tmp_path, [upward] * 2, flip="z"), [VELOCITY] * 2)


def test_slices_must_agree(tmp_path):
    square = SLICE[:, :5].assign_attrs(units="m/s")
    for other, difference in [
        (square.T, "the order of their axes"),
        (square[::-1], "the direction of their coordinates"),
        (square.assign_attrs(units="ft/s"), "their units, ft/s and m/s"),
    ]:
        with pytest.raises(cem.InputError, match=f"a1.nc and a0.nc differ in {difference}"):
            stack_of(tmp_path, [square, other])
    np.testing.assert_allclose(stack_of(tmp_path, [square, square.assign_attrs(units="m s-1")]), [square] * 2)


def test_a_stack_of_maps_needs_flip_but_one_of_sections_does_not(tmp_path):
    header = "ncols 7\nnrows 5\nxllcorner 0\nyllcorner 0\ncellsize 10"
    for number in range(2):
        np.savetxt(tmp_path / f"a{number}.asc", VELOCITY, header=header, comments="")
    np.testing.assert_allclose(medium_of(tmp_path, {"file": "a*.asc"}, SECTIONS).speed, [VELOCITY] * 2)
    with pytest.raises(cem.InputError, match=r'northernmost; set flip = \["y"\]'):
        medium_of(tmp_path, {"file": "a*.asc"}, {"dims": ["z", "y", "x"], "spacing": 10.0})
