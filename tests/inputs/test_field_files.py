import json
import struct

import h5py
import numpy as np
import pytest
import segyio
import tifffile
import xarray as xr
import zarr
from reading import GRID, VELOCITY, labelled, medium_of
from scipy.io import FortranFile, savemat
from support import SHARED, needs_shared, write_workflow

import cem_pipeline as cem

pytestmark = pytest.mark.filterwarnings("error::cem_pipeline.AccuracyWarning")


def write_hdf5(path, name, values, **options):
    with h5py.File(path, "w", **options) as file:
        file[name], file["dx"] = values, [[20.0]]


def write_segy(path, sample_format, endian):
    spec = segyio.spec()
    spec.format, spec.endian, spec.samples, spec.tracecount = sample_format, endian, np.arange(5), 7
    with segyio.create(path, spec) as file:
        file.trace = np.ascontiguousarray(VELOCITY.T, np.float32)


RSF = 'sfspike n1=9\n\tn1=5 d1=0.01 unit1="km" label1="Depth"\n\tn2=7 d2=20 unit2="m"\n'


def write_rsf(path, attached=False):
    if attached:
        header = RSF + 'data_format="xdr_float" in="stdin"\n\x0c\x0c\x04'
        path.write_bytes(header.encode() + VELOCITY.T.astype(">f4").tobytes())
    else:
        path.write_text(RSF + f'in="/where/it/was/made/{path.name}@"')
        VELOCITY.T.astype("<f4").tofile(f"{path}@")


def write_su(path, order, traces=VELOCITY.T):
    header = bytes(114) + struct.pack(f"{order}HH", traces.shape[1], 4000) + bytes(122)
    path.write_bytes(b"".join(header + trace.astype(f"{order}f4").tobytes() for trace in traces))


def write_records(path, *records, marker="<u4"):
    with FortranFile(path, "w", marker) as file:
        for record in records:
            file.write_record(record)


RAW = {"dtype": "<f4", "shape": [5, 7]}
SINGLES = VELOCITY.astype("<f4")
WRITERS = {
    "little.su": (lambda path: write_su(path, "<"), {}),
    "big.su": (lambda path: write_su(path, ">"), {}),
    "record.bin": (lambda path: write_records(path, SINGLES), RAW),
    "offset.bin": (lambda path: write_records(path, SINGLES), RAW | {"offset": 4}),
    "rows.bin": (lambda path: write_records(path, np.int32([5, 7]), *SINGLES), RAW),
    "wide.bin": (lambda path: write_records(path, SINGLES.astype(">f4"), marker=">u8"), RAW | {"dtype": ">f4"}),
    "struct.mat": (lambda path: savemat(path, {"medium": {"speed": VELOCITY, "dx": 20.0, "name": "a"}}), {}),
    "nested.mat": (
        lambda path: savemat(path, {"a": {"b": {"vp": VELOCITY, "vs": VELOCITY / 2}}}),
        {"variable": "a.b.vp"},
    ),
    "structs.mat": (
        lambda path: savemat(path, {"models": np.array([(VELOCITY / 2,), (VELOCITY,)], [("vp", object)])}),
        {"variable": "models(2).vp"},
    ),
    "beside.mat": (lambda path: savemat(path, {"vp": VELOCITY, "old": {"vp": VELOCITY / 2}}), {}),
    "struct73.mat": (lambda path: write_hdf5(path, "a/vp", VELOCITY.T, userblock_size=512), {"variable": "a.vp"}),
    "a.tif": (lambda path: tifffile.imwrite(path, VELOCITY), {}),
    "a.npy": (lambda path: np.save(path, np.asfortranarray(VELOCITY)), {}),
    "a.npz": (lambda path: np.savez(path, vs=VELOCITY / 2, vp=VELOCITY), {"variable": "vp"}),
    "a.bin": (
        lambda path: VELOCITY.T.astype(">f4").tofile(path),
        {"dtype": ">f4", "shape": [7, 5], "dims": ["x", "z"]},
    ),
    "raw.dat": (
        lambda path: path.write_bytes(b"head" + VELOCITY.tobytes()),
        {"dtype": "<f8", "shape": [5, 7], "offset": 4},
    ),
    "a.txt": (lambda path: np.savetxt(path, VELOCITY, header="vp in m/s"), {}),
    "column.txt": (lambda path: np.savetxt(path, VELOCITY.ravel()), {"shape": [5, 7]}),
    "pandas.csv": (lambda path: xr.DataArray(VELOCITY).to_pandas().rename_axis(None).to_csv(path), {}),
    "v5.mat": (lambda path: savemat(path, {"vp": VELOCITY, "dx": 20.0, "note": "text"}), {}),
    "v73.mat": (lambda path: write_hdf5(path, "vp", VELOCITY.T, userblock_size=512), {}),
    "a.h5": (lambda path: write_hdf5(path, "model/vp", VELOCITY), {"variable": "/model/vp"}),
    "classic.nc": (lambda path: labelled().to_netcdf(path, engine="scipy"), {}),
    "a.nc": (lambda path: labelled().to_netcdf(path, engine="h5netcdf"), {}),
    "packed.nc": (
        lambda path: labelled().to_netcdf(
            path, engine="h5netcdf", encoding={"vp": {"dtype": "i2", "scale_factor": 0.25, "_FillValue": -1}}
        ),
        {},
    ),
    "group.zarr": (lambda path: labelled().to_zarr(path, consolidated=False), {}),
    "v2.zarr": (lambda path: labelled().to_zarr(path, zarr_format=2), {}),
    "array.zarr": (lambda path: zarr.save_array(path, VELOCITY), {}),
    "plain.zarr": (lambda path: zarr.save_group(path, vp=VELOCITY), {}),
    "ibm.sgy": (lambda path: write_segy(path, 1, "big"), {}),
    "ieee.SEGY": (lambda path: write_segy(path, 5, "little"), {}),
    "beside.rsf": (write_rsf, {}),
    "inside.rsf": (lambda path: write_rsf(path, attached=True), {}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_field(tmp_path, name):
    write, keys = WRITERS[name]
    write(tmp_path / name)
    np.testing.assert_allclose(medium_of(tmp_path, {"file": name, **keys}).speed, VELOCITY, rtol=1e-12)


def test_the_grid_comes_from_a_file_that_states_it(tmp_path):
    labelled("km").to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    write_rsf(tmp_path / "a.rsf")
    for field, origin in (({"file": "a.nc", "window": {"x": [2, 6]}}, (0, 1040)), ({"file": "a.rsf"}, (0, 0))):
        grid = medium_of(tmp_path, field, grid=None).grid
        assert grid.dims == ("z", "x")
        np.testing.assert_allclose([grid.spacing, grid.origin], [(10, 20), origin], atol=1e-9)
    finer = medium_of(tmp_path, {"file": "a.rsf"}, grid={"cells": {"z": 10, "x": 14}})
    np.testing.assert_allclose(finer.grid.extent, (50, 140))


def test_window_scale_power_and_resampling(tmp_path):
    np.save(tmp_path / "a.npy", VELOCITY.T)
    field = {"file": "a.npy", "dims": ["x", "z"], "window": {"x": [1, 7], "z": [2, 5]}, "scale": 1e-3, "power": 2}
    kappa = medium_of(
        tmp_path, field, {"extent": {"z": 1, "x": 1}, "dims": ["z", "x"], "cells": {"z": 6, "x": 2}}, "kappa"
    ).kappa
    np.testing.assert_allclose(kappa, np.repeat((VELOCITY[2:, [2, 5]] / 1000) ** 2, 2, axis=0))


def test_resampling_beside_a_spacing_warns_that_it_stretches_the_medium(tmp_path):
    np.save(tmp_path / "vp.npy", VELOCITY)
    labelled().to_netcdf(tmp_path / "vp.nc", engine="h5netcdf")
    finer = GRID | {"cells": {"z": 10, "x": 14}}
    with pytest.warns(cem.AccuracyWarning, match=r"z from 0 to 100, x from 0 to 280.*extent"):
        medium_of(tmp_path, {"file": "vp.npy"}, finer)
    kept = medium_of(tmp_path, {"file": "vp.nc"}, finer | {"spacing": {"z": 5.0, "x": 10.0}})
    assert kept.grid.extent == (50, 140)


def test_axes_other_than_the_default_point_to_dims(tmp_path):
    np.save(tmp_path / "vp.npy", VELOCITY)
    with pytest.raises(cem.InputError, match="set dims"):
        medium_of(tmp_path, {"file": "vp.npy"}, {"spacing": GRID["spacing"]})


def test_a_data_array_whose_stated_units_disagree_is_refused():
    with pytest.raises(cem.InputError, match=r"m/s.*km"):
        cem.Medium.from_velocity(labelled("km").vp.assign_attrs(units="m/s"))


def test_seismic_unix_traces_whose_length_reads_the_same_in_both_byte_orders(tmp_path):
    traces = np.resize(VELOCITY, (3, 257))
    for order in "<>":
        write_su(tmp_path / "a.su", order, traces)
        np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.su"}).speed, traces.T)


def test_a_cube_from_segy_and_rsf_has_depth_last(tmp_path):
    cube = np.stack([VELOCITY.T, 2 * VELOCITY.T]).astype("<f4")  # (y, x, z)
    segyio.tools.from_array2D(tmp_path / "a.sgy", cube.reshape(14, 5).copy())
    (tmp_path / "a.rsf").write_bytes(b"n1=5 n2=7 n3=2\x0c\x0c\x04" + cube.tobytes())
    for field in ({"file": "a.sgy", "shape": [2, 7, 5]}, {"file": "a.rsf"}):
        medium = medium_of(tmp_path, field, {"spacing": dict.fromkeys("xyz", 10.0)})
        assert medium.grid.dims == ("z", "y", "x")
        np.testing.assert_allclose(medium.speed, cube.transpose(2, 0, 1))


def with_value(value):
    changed = VELOCITY.copy()
    changed[2, 3] = value
    return changed


def write_pickling_zarr(path):
    zarr.save_array(path, VELOCITY, zarr_format=2)
    metadata = json.loads((path / ".zarray").read_text())
    (path / ".zarray").write_text(json.dumps(metadata | {"filters": [{"id": "pickle"}]}))


@pytest.mark.parametrize(
    ("name", "write", "keys", "message", "settled_by"),
    [
        ("a.npz", lambda p: np.savez(p, vs=VELOCITY, vp=VELOCITY), {}, "several arrays.*variable", {"variable": "VP"}),
        ("a.bin", lambda p: VELOCITY.tofile(p), RAW, "280 bytes.*needs 140.*dtype", {"dtype": "<f8"}),
        ("a.bin", lambda p: VELOCITY.astype(">f4").tofile(p), RAW, "other byte order.*>f4", {"dtype": ">f4"}),
        ("a.bin", lambda p: write_records(p, SINGLES), RAW | {"offset": 8}, "Fortran.*starts: 4", {"offset": 4}),
        ("a.bin", lambda p: write_records(p, SINGLES / 2, SINGLES), RAW, "starts: 4 or 152", {"offset": 152}),
        ("a.bin", lambda p: write_records(p, VELOCITY), RAW, "records of 280 bytes.*needs 140", {"dtype": "<f8"}),
        ("a.mat", lambda p: savemat(p, {"m": {"a": VELOCITY, "b": 2 * VELOCITY}}), {}, "m.a, m.b", {"variable": "m.a"}),
        ("a.bin", lambda p: VELOCITY.tofile(p), {}, "needs dtype", {"dtype": "f8", "shape": [5, 7]}),
        ("a.npy", lambda p: np.save(p, VELOCITY / 1000), {}, "km/s.*scale = 1000", {"scale": 1000}),
        ("a.npy", lambda p: np.save(p, with_value(0)), {}, "z=2, x=3.*fill", {"fill": VELOCITY[2, 3]}),
        ("a.npy", lambda p: np.save(p, with_value(-999.25)), {}, "-999.25", {"fill": VELOCITY[2, 3]}),
        ("a.npy", lambda p: np.save(p, with_value(9999)), {}, "no-data marks", {"fill": VELOCITY[2, 3]}),
        ("a.npy", lambda p: np.save(p, with_value(1e30)), {}, "no-data marks", {"fill": VELOCITY[2, 3]}),
        ("a.txt", lambda p: np.savetxt(p, np.vstack([np.arange(7), VELOCITY])), {}, "skip_rows = 1", {"skip_rows": 1}),
        ("a.txt", lambda p: np.savetxt(p, np.c_[1:6, VELOCITY]), {}, "skip_columns = 1", {"skip_columns": 1}),
        (
            "a.txt",
            lambda p: np.savetxt(p, VELOCITY, header="5 7", comments=""),
            {},
            "line 2.*skip_rows",
            {"skip_rows": 1},
        ),
        ("a.model", lambda p: np.savetxt(p, VELOCITY), {}, "set format", {"format": "text"}),
        (
            "a.nc",
            lambda p: labelled().isel(Z=slice(None, None, -1)).to_netcdf(p, engine="scipy"),
            {},
            "descend.*flip",
            {"flip": ["z"]},
        ),
        (
            "a.nc",
            lambda p: labelled().rename(Z="depth").to_netcdf(p, engine="scipy"),
            {},
            "depth.*dims",
            {"dims": ["x", "z"]},
        ),
        ("a.nc", lambda p: labelled(Z=[0, 1, 2, 4, 8.0]).to_netcdf(p, engine="scipy"), {}, "not evenly spaced", None),
        ("a.inc", lambda p: p.write_text("PERMX\n35*1500"), {"shape": [5, 7]}, "cut short", None),
        (
            "a.inc",
            lambda p: p.write_text("PERMX\n35*1500 /\nMULTIPLY\nPERMX 2 /\n/"),
            {},
            "MULTIPLY is not applied",
            None,
        ),
        ("a.rsf", lambda p: p.write_bytes(b"n1=5 n2=7\x0c\x0c\x04" + struct.pack("f", 1)), {}, "4 bytes", None),
        ("a.zarr", write_pickling_zarr, {}, "never loaded", None),
        *(
            (name, lambda p: p.write_text("junk"), {}, name, None)
            for name in ("a.mat", "a.nc", "a.h5", "a.sgy", "a.npz", "a.zarr", "a.su", "a.png", "a.tif", "a.nii.gz")
        ),
    ],
)
def test_what_is_ambiguous_names_its_cause_and_the_key_that_settles_it(
    tmp_path, name, write, keys, message, settled_by
):
    write(tmp_path / name)
    with pytest.raises(cem.InputError, match=message):
        medium_of(tmp_path, {"file": name, **keys})
    if settled_by:
        np.testing.assert_allclose(medium_of(tmp_path, {"file": name, **keys, **settled_by}).speed, VELOCITY)


@needs_shared
@pytest.mark.parametrize(
    ("name", "keys", "shape", "low", "high"),
    [
        (
            "marmousi2/marmousi_vp_20m_176x851.bin",
            {"dtype": "<f4", "shape": [851, 176], "dims": ["x", "z"]},
            (176, 851),
            1028,
            4700,
        ),
        ("spe10/PERM_SPE10MODEL1.INC", {"variable": "PERMX", "shape": [20, 100]}, (20, 100), 0.001, 998.9154),
        ("formats/bp_gas/vp.rsf", {}, (382, 996), 1500, 4500),
        ("formats/SEGmodel2Dsalt.dat", {}, (128, 256), 1500, 4480),
        ("formats/Marmousi_481_141_25m.dat", {"dims": ["x", "z"]}, (141, 481), 1132.75, 4700),
        ("formats/seismicmesh_testing.segy", {}, (10, 10), 1500, 7000),
        ("formats/small.sgy", {}, (50, 25), 1.2, 5.24049),
        ("formats/small-lsb.sgy", {}, (50, 25), 1.2, 5.24049),
    ],
)
def test_public_samples(tmp_path, name, keys, shape, low, high):
    kappa = medium_of(tmp_path, {"file": str(SHARED / "data" / name), **keys}, name="kappa").kappa
    assert kappa.shape == shape
    np.testing.assert_allclose([kappa.min(), kappa.max()], [low, high], rtol=1e-5)


@needs_shared
def test_public_samples_with_more_to_say(tmp_path):
    for layer in ("tarbert", "upper_ness"):
        kappa = medium_of(
            tmp_path, {"file": str(SHARED / "data/spe10/model2_layers.npz"), "variable": layer}, name="kappa"
        ).kappa
        assert (kappa.shape, kappa.max() / kappa.min() > 1e6) == ((220, 60), True)
    mask = medium_of(tmp_path, {"file": str(SHARED / "data/channels_mask.npy"), "fill": 0.01}, name="kappa").kappa
    assert (mask.shape, mask.min(), mask.max()) == ((400, 400), 0.01, 1)
    assert medium_of(tmp_path, {"file": str(SHARED / "data/formats/bp_gas/vp.rsf")}, grid=None).grid.spacing == (10, 10)
    marmousi = medium_of(tmp_path, {"preset": "marmousi2"}, grid=None)
    assert (marmousi.grid.dims, marmousi.grid.extent) == (("z", "x"), (3520, 17020))
    np.testing.assert_allclose(marmousi.speed[:23], 1500)


def test_a_packed_zarr_array_is_unpacked_even_without_its_group(tmp_path):
    packing = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 1000.0, "_FillValue": -1}
    labelled().to_zarr(tmp_path / "a.zarr", consolidated=False, encoding={"vp": packing})
    np.testing.assert_allclose(medium_of(tmp_path, {"file": "a.zarr/vp", "format": "zarr"}).speed, VELOCITY)


def test_files_that_do_not_line_up_are_refused(tmp_path):
    labelled().to_netcdf(tmp_path / "a.nc", engine="scipy")
    labelled(X=1510 + 20.0 * np.arange(7)).to_netcdf(tmp_path / "b.nc", engine="scipy")
    shifted = write_workflow(
        tmp_path / "w.toml", grid=None, medium={"velocity": {"file": "a.nc"}, "density": {"file": "b.nc"}}
    )
    with pytest.raises(cem.InputError, match="start at x = 1000 and 1500"):
        cem.load_workflow(shifted).plan()
    np.save(tmp_path / "cube.npy", np.ones((3, 2, 4)))
    with pytest.raises(cem.InputError, match="in another order"):
        medium_of(
            tmp_path,
            {"file": "cube.npy"},
            {"dims": list("zyx"), "extent": dict.fromkeys("zyx", 1), "cells": {"z": 4, "y": 3, "x": 2}},
        )
