"""Each format, written by its own library with varied options, gives back the same medium or a clear refusal."""

import csv
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from reading import GRID, medium_of
from scipy.io import FortranFile, savemat

import cem_pipeline as cem

pytestmark = pytest.mark.filterwarnings("error::cem_pipeline.AccuracyWarning")

FILL = 1234.0
TYPES = ["<f4", ">f4", "<f8", ">f8", "<i2", ">u2", "<i4", ">i8"]
seeds = given(seed=st.integers(0, 2**32 - 1))


class Case:
    """A random medium, and the random choices of how to write it."""

    def __init__(self, folder, seed):
        self.folder = folder
        self.random = np.random.default_rng(seed)
        self.values = 2.0 * self.random.integers(750, 2000, self.random.integers(5, 9, 2))  # exact in every type
        self.gaps = self.random.random(self.values.shape) < self.pick(0, 0.1, 0.3)

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def stored(self):
        return np.asarray(self.values, self.pick(*TYPES), order=self.pick("C", "F"))

    def labelled(self):
        unit, size = self.pick(("m", 1), ("km", 1000), ("feet", 0.3048), ("", 1))
        coordinates = {}
        for (axis, step), count in zip(GRID["spacing"].items(), self.values.shape, strict=True):
            coordinates[axis] = (axis, step * (3.5 + np.arange(count)) / size, {"units": unit})
        return xr.DataArray(np.where(self.gaps, np.nan, self.values), coordinates, ("z", "x"), name="vp"), unit

    def check(self, name, has_gaps=False, grid=GRID, **keys):
        if has_gaps:
            keys["fill"] = FILL
        medium = medium_of(self.folder, {"file": name, **keys}, grid)
        np.testing.assert_allclose(medium.speed, np.where(self.gaps & has_gaps, FILL, self.values))
        np.testing.assert_allclose(medium.grid.spacing, (10, 20))
        if grid is None:
            np.testing.assert_allclose(medium.grid.origin, (30, 60))


@pytest.fixture(scope="module")
def case_of(tmp_path_factory):
    return lambda seed: Case(tmp_path_factory.mktemp("case"), seed)


@seeds
def test_numpy(case_of, seed):
    case = case_of(seed)
    with (case.folder / "a.npy").open("wb") as file:
        np.lib.format.write_array(file, case.stored()[case.pick(..., None)], case.pick((1, 0), (2, 0), (3, 0)))
    case.check("a.npy")
    case.pick(np.savez, np.savez_compressed)(case.folder / "a.npz", dx=10.0, vp=case.stored().T)
    case.check("a.npz", variable="vp", dims=["x", "z"])
    text = {"fmt": case.pick("%.18e", "%d", "%10.2f"), "delimiter": case.pick(" ", ",", "\t", ";", ", ")}
    text |= {"header": case.pick("", "vp in m/s"), "footer": case.pick("", "end"), "newline": case.pick("\n", "\r\n")}
    np.savetxt(case.folder / "a.txt", case.values, **text)
    case.check("a.txt")


@seeds
def test_raw_and_fortran(case_of, seed):
    case = case_of(seed)
    stored = np.ascontiguousarray(case.stored())
    keys = {"dtype": stored.dtype.str, "shape": list(stored.shape)}
    offset = case.pick(0, 3, 512)
    (case.folder / "a.bin").write_bytes(b"h" * offset + stored.tobytes())
    case.check("a.bin", offset=offset, **keys)
    with FortranFile(case.folder / "a.unf", "w", stored.dtype.str[0] + case.pick("u4", "u8")) as file:
        for record in case.pick(stored, [stored]):
            file.write_record(record)
    case.check("a.unf", **keys)


def csv_options(case):
    separator, decimal = case.pick((",", "."), (";", ","), (";", "."), ("\t", "."), ("|", "."))
    return {
        "sep": separator,
        "decimal": decimal,
        "na_rep": case.pick("", "", "NA", "NaN", "#N/A", "NULL"),
        "quoting": case.pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
        "float_format": case.pick(None, "%.9e"),
        "lineterminator": case.pick("\n", "\r\n"),
        "encoding": case.pick("utf-8", "utf-8-sig", "utf-16"),
    }


@seeds
def test_a_grid_from_pandas(case_of, seed):
    case = case_of(seed)
    frame = pd.DataFrame(np.where(case.gaps, np.nan, case.values))
    has_labels = case.pick(True, False)
    frame.to_csv(case.folder / "a.csv", index=has_labels, header=has_labels, **csv_options(case))
    if not has_labels and (case.gaps[0, 0] or case.gaps.all(0).any() or case.gaps.all(1).any()):
        with warnings.catch_warnings(action="error"):
            try:
                case.check("a.csv", has_gaps=True)
            except (cem.InputError, cem.AccuracyWarning) as refusal:
                assert "empty" in str(refusal)  # noqa: PT017
    else:
        case.check("a.csv", has_gaps=True)


@seeds
def test_points_from_pandas(case_of, seed):
    case = case_of(seed)
    array, unit = case.labelled()
    frame = array.to_dataframe().reset_index().sample(frac=1, random_state=case.random)
    frame = frame[list(case.random.permutation(frame.columns))]
    if unit:
        frame = frame.rename(columns={axis: case.pick("{} ({})", "{}_{}").format(axis, unit) for axis in "zx"})
    frame.to_csv(case.folder / "a.csv", index=case.pick(True, False), **csv_options(case))
    case.check("a.csv", has_gaps=True, grid=None)


@pytest.mark.slow
@seeds
def test_xarray(case_of, seed):
    case = case_of(seed)
    flip = case.pick([], ["z"], ["z", "x"])
    array = case.labelled()[0].isel(dict.fromkeys(flip, slice(None, None, -1))).transpose(*case.pick("zx", "xz"))
    keys = {"flip": flip} if flip else {}
    if case.pick(True, False):
        array = xr.concat([array / 2, array], pd.Index(pd.date_range("2020", periods=2), name="time"))
        keys["window"] = {"time": [1, 2]}
    encoding = case.pick(
        {},
        {"dtype": "f4", "_FillValue": 1.0},
        {"dtype": "i2", "scale_factor": 0.5, "add_offset": 3000.0, "_FillValue": 32767},
        {"dtype": "i4", "missing_value": 7},
    )
    name = case.pick("a.nc", "classic.nc", "a.zarr")
    path = case.folder / name
    if name == "a.zarr":
        array.to_dataset().to_zarr(path, zarr_format=case.pick(2, 3), consolidated=False, encoding={"vp": encoding})
    elif name == "a.nc":
        encoding |= {"zlib": case.pick(True, False)}
        array.to_netcdf(path, engine="h5netcdf", group=case.pick(None, "a/b"), encoding={"vp": encoding})
    else:
        version = case.pick("NETCDF3_CLASSIC", "NETCDF3_64BIT")
        unlimited = case.pick([], array.dims[:1])
        array.to_netcdf(path, engine="scipy", format=version, unlimited_dims=unlimited, encoding={"vp": encoding})
    case.check(name, has_gaps=True, grid=None, **keys)


@seeds
def test_h5py_and_zarr(case_of, seed):
    case = case_of(seed)
    filters = case.pick({}, {"compression": "gzip", "shuffle": True}, {"compression": "lzf"}, {"fletcher32": True})
    with h5py.File(case.folder / "a.h5", "w", libver=case.pick("earliest", "latest")) as file:
        name = case.pick("vp", "model/vp")
        array = file.create_dataset(name, data=case.stored(), chunks=case.pick(None, (2, 3)), **filters)
        array.attrs["units"] = case.pick("m/s", np.bytes_("m s-1"), ["m/s"])
        for dim, label in zip(array.dims, case.pick("zx", ""), strict=False):
            dim.label = label
    case.check("a.h5")
    layout = case.pick({"zarr_format": 2, "order": "F"}, {"zarr_format": 2}, {"shards": (4, 6)}, {"compressors": None})
    fill_value = case.pick(0, int(case.values[0, 0]))
    zarr.create_array(case.folder / "a.zarr", data=case.stored(), chunks=(2, 3), fill_value=fill_value, **layout)
    case.check("a.zarr")


@seeds
def test_matlab(case_of, seed):
    case = case_of(seed)
    content = {"vp": case.stored(), "dx": 10.0, "x": np.arange(7.0), "note": "a model"}
    options = case.pick({"format": "4"}, {}, {"do_compression": True}, {"oned_as": "column"})
    if "format" in options:
        content["vp"] = case.values
    elif case.pick(True, False):
        content = {"model": content}
    savemat(case.folder / "a.mat", content, **options)
    case.check("a.mat")


@seeds
def test_rsf_and_eclipse(case_of, seed):
    case = case_of(seed)
    rows, columns = case.values.shape
    data_format, dtype = case.pick(("native_float", "<f4"), ("xdr_float", ">f4"), ("native_int", "<i4"))
    entries = f'n1={rows} d1=10 o1=30 n2={columns} d2=0.02 o2=0.06 unit2="km" data_format={data_format}'.split()
    header = "sfspike n1=1\n" + case.pick(" ", "\n\t").join(case.random.permutation(entries))
    (case.folder / "a.rsf").write_bytes(header.encode() + b"\x0c\x0c\x04" + case.values.T.astype(dtype).tobytes())
    case.check("a.rsf", grid=None)
    style = case.pick("{:g}", "{:.6E}", "1*{:.1f}")
    words = "".join(style.format(value) + case.pick(" ", "\n", " -- a remark\n") for value in case.values.flat)
    (case.folder / "a.inc").write_text(f"{case.pick('DIMENS', 'SPECGRID')}\n{columns} 1 {rows} /\nVP\n{words}/\n")
    case.check("a.inc")
