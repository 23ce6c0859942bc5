"""Coordinates that are no lengths, and values that are not in SI units."""

import h5py
import numpy as np
import pytest
import xarray as xr
from reading import GRID, VELOCITY, labelled, medium_of
from support import shot_table, write_workflow

import cem_pipeline as cem

pytestmark = pytest.mark.filterwarnings("error::cem_pipeline.AccuracyWarning")

POINTS = np.array([(10 + x / 4, 2 * z, VELOCITY[z, x]) for z in range(5) for x in range(7)])
RENAMED = {"dims": ["x", "z"]}


@pytest.mark.parametrize(
    ("header", "keys", "unit"),
    [
        ("Lon,Depth(km),Vp", RENAMED, "degrees"),
        ("Latitude,z,vp", RENAMED, "degrees"),
        ("long,z,vp", {"columns": ["x", "z", "vp"]}, "degrees"),
        ("", {"columns": ["lon", "z", "vp"]} | RENAMED, "degrees"),
        ("x_deg,z,vp", RENAMED, "degrees"),
        ("x,z,vp\ndeg,km,m/s", {}, "deg"),
        ("x (px),z (px),vp", {}, "px"),
        ("x_px,z_px,vp", RENAMED, "pixels"),
        ("CDP,z,vp", RENAMED, "trace numbers"),
    ],
)
def test_columns_that_are_no_lengths_give_no_spacing(tmp_path, header, keys, unit):
    np.savetxt(tmp_path / "a.csv", POINTS, "%g", ",", header=header, comments="")
    with pytest.raises(cem.InputError, match=f"needs extent or spacing, because '{unit}' is no known unit"):
        medium_of(tmp_path, {"file": "a.csv", **keys}, None)
    np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.csv", **keys}).speed, VELOCITY)


@pytest.mark.parametrize(("header", "step"), [("lon (km),z,vp", 250), ("cdp_x,z,vp", 0.25), ("along,z,vp", 0.25)])
def test_a_length_with_such_a_name_keeps_its_spacing(tmp_path, header, step):
    np.savetxt(tmp_path / "a.csv", POINTS, "%g", ",", header=header, comments="")
    assert medium_of(tmp_path, {"file": "a.csv", **RENAMED}, None).grid.spacing == (2, step)


def save(dataset, path):
    if path.suffix == ".zarr":
        dataset.to_zarr(path, consolidated=False)
    else:
        dataset.to_netcdf(path, engine="scipy" if path.stem == "classic" else "h5netcdf")


@pytest.mark.parametrize("file", ["a.nc", "classic.nc", "a.zarr"])
@pytest.mark.parametrize(
    ("name", "attributes", "mapping"),
    [
        ("lon", {}, "transverse_mercator"),
        ("x", {"standard_name": "grid_longitude"}, "transverse_mercator"),
        ("x", {"long_name": "Longitude"}, "transverse_mercator"),
        ("x", {}, "latitude_longitude"),
    ],
)
def test_longitudes_without_units(tmp_path, file, name, attributes, mapping):
    arrays = {"vp": ((name, "z"), VELOCITY.T, {"grid_mapping": "crs"}), "crs": ((), 0, {"grid_mapping_name": mapping})}
    save(xr.Dataset(arrays, {name: (name, 10 + np.arange(7) / 4, attributes), "z": np.arange(5.0)}), tmp_path / file)
    with pytest.raises(cem.InputError, match=r"needs extent or spacing.*longitudes"):
        medium_of(tmp_path, {"file": file, **RENAMED}, None)


@pytest.mark.parametrize("file", ["a.nc", "classic.nc", "a.zarr"])
def test_the_bounds_of_cells_give_the_corner(tmp_path, file):
    centres = 10.0 * np.arange(5)
    dataset = labelled().assign_coords(Z=("Z", centres, {"bounds": "z_bnds"}))
    save(dataset.assign(z_bnds=(("Z", "nv"), centres[:, None] + [-5, 5])), tmp_path / file)
    assert medium_of(tmp_path, {"file": file}, None).grid.origin == (-5, 1000)


def test_an_hdf5_scale_on_one_axis_alone_gives_its_direction(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["vp"] = VELOCITY[::-1]
        file["z"] = np.arange(5.0)[::-1]
        file["z"].make_scale()
        file["vp"].dims[0].attach_scale(file["z"])
    with pytest.raises(cem.InputError, match="along z descend"):
        medium_of(tmp_path, {"file": "a.h5"})
    np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.h5", "flip": "z"}).speed, VELOCITY)


@pytest.mark.parametrize(
    ("stored", "attributes", "message", "keys"),
    [
        (VELOCITY * 4, {"ScaleFactor": 0.25}, "packed with ScaleFactor = 0.25", {"scale": 0.25}),
        (
            np.where(VELOCITY[0, 0] == VELOCITY, 1, VELOCITY),
            {"NoData": 1},
            "marks as missing",
            {"fill": VELOCITY[0, 0]},
        ),
    ],
)
def test_attributes_that_do_not_follow_cf(tmp_path, stored, attributes, message, keys):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("vp", data=stored).attrs.update(attributes)
    with pytest.raises(cem.InputError, match=message):
        medium_of(tmp_path, {"file": "a.h5"})
    np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.h5", **keys}).speed, VELOCITY)


def write_field(folder, values, unit, **attributes):
    xr.Dataset({"a": (("z", "x"), values, {"units": unit, **attributes})}).to_netcdf(folder / "a.nc", engine="scipy")


def test_flags_are_labels(tmp_path):
    write_field(tmp_path, 1 + np.eye(5, 7), "", flag_values=[1, 2])
    with pytest.raises(cem.InputError, match="give each a value"):
        medium_of(tmp_path, {"file": "a.nc"}, name="kappa")


def test_rsf_labels_give_units_and_the_lateral_axis(tmp_path):
    header = b'n1=7 d1=0.02 label1="Distance (km)" n2=5 d2=0.01 label2="Down (km)"\x0c\x0c\x04'
    (tmp_path / "a.rsf").write_bytes(header + VELOCITY.astype("<f4").tobytes())
    medium = medium_of(tmp_path, {"file": "a.rsf"}, None)
    assert (medium.grid.dims, medium.grid.spacing) == (("z", "x"), (10, 20))
    np.testing.assert_allclose(medium.speed, VELOCITY)


def test_an_rsf_longitude_is_no_length_but_an_inline_may_be(tmp_path):
    data = b"\x0c\x0c\x04" + VELOCITY.T.astype("<f4").tobytes()
    (tmp_path / "a.rsf").write_bytes(b"n1=5 d1=10 n2=7 d2=20 label2=Inline" + data)
    assert medium_of(tmp_path, {"file": "a.rsf"}, None).grid.spacing == (10, 20)
    (tmp_path / "a.rsf").write_bytes(b"n1=5 d1=10 n2=7 d2=0.1 label2=Longitude" + data)
    with pytest.raises(cem.InputError, match="longitudes"):
        medium_of(tmp_path, {"file": "a.rsf"}, None)


def load(folder, **tables):
    return cem.load_workflow(write_workflow(folder / "w.toml", grid=GRID, **tables))


@pytest.mark.parametrize("others", [{"velocity": 1500.0}, {"vp": 3000.0, "vs": 1500.0}], ids=["fluid", "solid"])
@pytest.mark.parametrize("header", [None, "x,z,rho (g/cc)", "x,z,rho_g_cm3"])
def test_a_density_in_another_unit_warns_and_is_never_converted_twice(tmp_path, others, header):
    write_field(tmp_path, VELOCITY / 1000, "g cm-3")
    np.savetxt(tmp_path / "a.csv", POINTS / [1, 1, 1000], delimiter=",", header=header or "", comments="")

    def density(**keys):
        medium = load(tmp_path, medium=others | {"density": {"file": "a.csv" if header else "a.nc", **keys}}).medium
        return medium.fields["density"] if "vs" in others else 1 / medium.kappa

    with pytest.warns(cem.AccuracyWarning, match=r"density is in g.*set scale = 1000 to turn that into kg/m³"):
        np.testing.assert_allclose(density(), VELOCITY / 1000)
    np.testing.assert_allclose(density(scale=1000), VELOCITY)
    np.testing.assert_allclose(density(scale=1), VELOCITY / 1000)


@pytest.mark.parametrize(
    ("name", "unit", "power", "message"),
    [
        ("kappa", "kg/m3", -1, None),
        ("kappa", "m/s", 2, None),
        ("rho", "Pa-1", 1, None),
        ("kappa", "g/cm3", -1, "scale = 1000 to"),
        ("rho", "GPa", -1, "scale = 1000000000 to"),
        ("kappa", "GPa", 1, "kappa is 1/density"),
        ("rho", "kg/m3", 1, r"rho is 1/\(density"),
    ],
)
def test_the_unit_of_a_coefficient_is_judged_after_power(tmp_path, name, unit, power, message):
    write_field(tmp_path, VELOCITY, unit)
    medium = {"kappa": 1.0, name: {"file": "a.nc", "power": power}}
    if message is None:
        np.testing.assert_allclose(getattr(load(tmp_path, medium=medium).medium, name), VELOCITY**power)
    else:
        with pytest.warns(cem.AccuracyWarning, match=message):
            assert load(tmp_path, medium=medium).medium


@pytest.mark.parametrize(
    ("unit", "tables", "message"),
    [
        ("dB/cm", {"attenuation": {"alpha": {"file": "a.nc"}, "frequency": 5.0}}, r"alpha .* scale = 11\.5129"),
        ("kPa", {"shots": [{"initial_pressure": {"file": "a.nc"}}]}, "initial_pressure .* scale = 1000 "),
    ],
)
def test_the_units_of_losses_and_initial_data(tmp_path, unit, tables, message):
    write_field(tmp_path, VELOCITY * 1e-7, unit)
    np.save(tmp_path / "vp.npy", VELOCITY)
    common = {"medium": {"velocity": {"file": "vp.npy"}}, "shots": [shot_table()], "solve": {"scheme": "fine"}}
    with pytest.raises(cem.AccuracyWarning, match=message):
        load(tmp_path, **common | tables).plan_solve()


def test_a_slope_describes_floats_and_packs_integers(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("floats", data=VELOCITY).attrs["slope"] = 0.25
        file.create_dataset("integers", data=(4 * VELOCITY).astype(int)).attrs["slope"] = 0.25
    np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.h5", "variable": "floats"}).speed, VELOCITY)
    with pytest.raises(cem.InputError, match="packed with slope"):
        medium_of(tmp_path, {"file": "a.h5", "variable": "integers"})
