"""What files state beside their values: units, gaps and directions."""

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from reading import GRID, VELOCITY, labelled, medium_of

import cem_pipeline as cem
from cem_pipeline.model.units import size_in

pytestmark = pytest.mark.filterwarnings("error::cem_pipeline.AccuracyWarning")


@pytest.mark.parametrize(
    ("base", "size", "spellings"),
    [
        ("m", 1, "m, M, Meters, metre"),
        ("m", 1000, "KM, kilometres"),
        ("m", 0.3048, "ft, Feet, foot"),
        ("m", 1200 / 3937, "US survey foot, ftUS, US_survey_feet"),
        ("m", 1e-6, "um, µm, μm, micron, micrometers"),
        ("m/s", 1, "m s-1, m.s-1, ms-1, m s^-1, m s**-1, m·s⁻¹, M/SEC, meters per second, mps"),
        ("m/s", 1000, "km s-1, kms-1, kilometers/second, mm/us, m/ms"),
        ("m/s", 0.3048, "feet/sec, fps"),
        ("(s/m)**2", 1e-6, "s^2/km^2, s2 km-2, s²/km², (s/km)^2"),
        ("kg/m³", 1000, "g/cm3, g cm-3, G/CC, gcc, gm/cc, g/c3, g/mL, t/m3, Mg/m3, Mg m-3, kg/l"),
        ("kg/m³", 0.45359237 / 0.3048**3, "lb/ft3"),
        ("Pa", 1e9, "GPa, gpa, gigapascals"),
        ("Pa", 1e6, "MPa, N/mm²"),
        ("Np/m", 100 / 8.685889638065037, "dB/cm, dB cm-1"),
        ("m", None, "px, points, point, pp, pica, bp, pc, au, ly, links, hands, statfarad"),
        ("s", None, "Pa, a, shakes, Da"),
        ("degree", None, "counts, percent"),
        ("m", None, "degrees_east, s, cubits of ours, 9**9**9, m/, ((, 1000 m"),
    ],
)
def test_spellings_of_units(base, size, spellings):
    for unit in spellings.split(", "):
        assert size_in(unit, base) == (size and pytest.approx(size, rel=1e-12)), unit


def test_coordinates_in_any_unit_become_metres_and_an_unknown_one_is_refused(tmp_path):
    labelled("yards").to_netcdf(tmp_path / "a.nc")
    assert medium_of(tmp_path, {"file": "a.nc"}, None).grid.spacing == pytest.approx((9.144, 18.288))
    labelled("degrees_east").to_netcdf(tmp_path / "a.nc")
    with pytest.raises(cem.InputError, match="'degrees_east' is no known unit of length"):
        medium_of(tmp_path, {"file": "a.nc"}, None)


@pytest.mark.parametrize(
    ("attributes", "stored", "message", "keys"),
    [
        ({"units": "feet/sec"}, VELOCITY / 0.3048, "set scale = 0.3048 to", {"scale": 0.3048}),
        ({"Unit": "cm s-1"}, VELOCITY * 100, "set scale = 0.01 to", {"scale": 0.01}),
        ({"units": "us/m"}, 1e6 / VELOCITY, "scale = 1e-06 and power = -1", {"scale": 1e-6, "power": -1}),
        ({"units": "s/m"}, 1 / VELOCITY, "power = -1", {"power": -1}),
        ({"units": "leagues/watch"}, VELOCITY, "no known unit", {"scale": 1}),
    ],
)
def test_a_velocity_in_another_stated_unit_is_refused(tmp_path, attributes, stored, message, keys):
    labelled().assign(vp=(("Z", "X"), stored, attributes)).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(cem.InputError, match=message):
        medium_of(tmp_path, {"file": "a.nc"})
    np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.nc", **keys}).speed, VELOCITY)


def test_mm_per_microsecond_go_with_mm_in_python_but_not_with_a_files_metres(tmp_path):
    velocity = (labelled("millimeters").vp / 1000).assign_attrs(units="mm/us")
    assert cem.Medium.from_velocity(velocity).grid.spacing == (20, 10)
    with pytest.raises(cem.InputError, match=r"meters per second.*millimeters"):
        cem.Medium.from_velocity(velocity.assign_attrs(units="meters per second"))
    velocity.to_netcdf(tmp_path / "a.nc")
    with pytest.raises(cem.InputError, match="scale = 1000"):
        medium_of(tmp_path, {"file": "a.nc"}, None)


def write_hdf5(path, values, attributes):
    with h5py.File(path, "w") as file:
        file["vp"] = values
        file["vp"].attrs.update(attributes)


def write_netcdf(path, values, attributes, engine="h5netcdf"):
    labelled().assign(vp=(("Z", "X"), values, attributes)).to_netcdf(path, engine=engine)


CONTAINERS = {
    "a.h5": write_hdf5,
    "a.nc": write_netcdf,
    "classic.nc": lambda *arguments: write_netcdf(*arguments, engine="scipy"),
    "array.zarr": lambda path, values, attributes: zarr.create_array(path, data=values, attributes=attributes),
    "group.zarr": lambda path, values, attributes: zarr.open_group(path).create_array(
        "vp", data=values, attributes=attributes, dimension_names=["z", "x"]
    ),
}


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", CONTAINERS)
@pytest.mark.parametrize(
    ("dtype", "mark", "attributes"),
    [
        ("f4", 1234.56, {"missing_value": 1234.56}),
        ("f8", 1.0, {"_FillValue": 1.0}),
        ("f8", 1.0, {"valid_min": 1000.0}),
        ("f8", 8000.0, {"valid_max": 7000.0}),
        ("i2", 20001, {"valid_range": [0, 20000], "scale_factor": 0.25}),
        ("i2", 2, {"missing_value": [1, 2], "scale_factor": 0.25}),
        ("i2", 400, {"valid_min": 1000.0, "scale_factor": 0.25}),
    ],
)
def test_what_a_file_marks_as_missing_is_a_gap(tmp_path, name, dtype, mark, attributes):
    stored = (VELOCITY / attributes.get("scale_factor", 1)).astype(dtype)
    stored[2, 3] = mark
    CONTAINERS[name](tmp_path / name, stored, attributes)
    with pytest.raises(cem.InputError, match=r"marks as missing.*z=2, x=3\); 1 of 35"):
        medium_of(tmp_path, {"file": name})
    np.testing.assert_allclose(medium_of(tmp_path, {"file": name, "fill": VELOCITY[2, 3]}).speed, VELOCITY)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("name", ["a.zarr", "a.zarr/vp"])
def test_the_fill_value_that_xarray_writes_to_zarr(tmp_path, name, zarr_format):
    gapped, encoding = labelled().where(VELOCITY[2, 3] != labelled().vp), {"vp": {"_FillValue": 1234.0}}
    gapped.to_zarr(tmp_path / "a.zarr", encoding=encoding, zarr_format=zarr_format, consolidated=False)
    field = {"file": name, "format": "zarr", "fill": VELOCITY[2, 3]}
    np.testing.assert_allclose(medium_of(tmp_path, field).speed, VELOCITY)


@pytest.mark.parametrize(("order", "to_depth", "to_height"), [(1, [], ["z"]), (-1, ["z"], [])])
def test_a_height_becomes_a_depth_or_stays_but_never_unasked(tmp_path, order, to_depth, to_height):
    heights = labelled().assign_coords(Z=("Z", -105 - 10.0 * np.arange(5), {"positive": "up"}))
    heights.isel(Z=slice(None, None, order)).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(cem.InputError) as refusal:
        medium_of(tmp_path, {"file": "a.nc"}, None)
    assert f"flip = {to_depth} to make it a depth".replace("'", '"') in str(refusal.value)
    for flip, origin, speed in ((to_depth, 100, VELOCITY), (to_height, -150, VELOCITY[::-1])):
        medium = medium_of(tmp_path, {"file": "a.nc", "flip": flip}, None)
        assert medium.grid.origin == (origin, 1000)
        np.testing.assert_allclose(medium.speed, speed)


def test_a_negative_rsf_step_descends(tmp_path):
    header = b"n1=5 d1=-10 o1=140 n2=7 d2=20\x0c\x0c\x04"
    (tmp_path / "a.rsf").write_bytes(header + VELOCITY[::-1].T.astype("<f4").tobytes())
    with pytest.raises(cem.InputError, match="along z descend"):
        medium_of(tmp_path, {"file": "a.rsf"}, GRID)
    medium = medium_of(tmp_path, {"file": "a.rsf", "flip": "z"}, None)
    assert (medium.grid.spacing, medium.grid.origin) == ((10, 20), (100, 0))
    np.testing.assert_allclose(medium.speed, VELOCITY)


def northings(step, count, corner=6e6):
    centres = (corner + step * (np.arange(count) + 0.5)).astype("f4")
    return xr.DataArray(np.full(count, 2000.0), {"y": centres}, name="vp")


def test_coordinates_that_single_precision_has_rounded(tmp_path):
    northings(12.5, 20).to_netcdf(tmp_path / "a.nc")
    grid = medium_of(tmp_path, {"file": "a.nc"}, None).grid
    assert (grid.spacing, grid.origin) == ((12.5,), (6e6,))
    with pytest.raises(cem.InputError, match=r"y = 6000252 is outside.*from 6000000 to 6000250"):
        cem.assemble(cem.Medium(1.0, grid=grid)).solve(cem.Shot(cem.Point({"y": 6000252.0}), cem.Constant()), end=1)


@given(st.floats(3, 30), st.integers(8, 300), st.floats(4.2e6, 8e6))
def test_rounded_coordinates_give_a_grid_as_near_as_they_allow(step, count, corner):
    centres = cem.Medium(northings(step, count, corner)).grid.centres("y")
    assert np.abs(centres - corner - step * (np.arange(count) + 0.5)).max() < 0.6


def test_a_replaced_netcdf_file_gives_its_new_coordinates_while_the_old_one_is_open(tmp_path):
    labelled().to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    labelled(Z=10 + 20.0 * np.arange(5)).to_netcdf(tmp_path / "b.nc", engine="h5netcdf")
    with xr.open_dataset(tmp_path / "a.nc", engine="h5netcdf", phony_dims="sort"):
        (tmp_path / "b.nc").replace(tmp_path / "a.nc")
        assert medium_of(tmp_path, {"file": "a.nc"}, {"dims": ["z", "x"]}).grid.spacing == (20, 20)
