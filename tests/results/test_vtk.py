"""Exports for ParaView, read back by a small parser of this file's own, and by VTK if it is installed."""

import itertools
import struct
import tracemalloc
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from support import command, files_of, write_workflow

import cem_pipeline as cem
from cem_pipeline.results import vtk_files, vtk_format

CELLS = {"x": 5, "y": 4, "z": 3}
SPACING = {"x": 0.1, "y": 0.25, "z": 0.5}
ORIGIN = {"x": 500_000.125, "y": -2.0, "z": 3.0}
EVERY_ORDER = [dims for count in (1, 2, 3) for dims in itertools.permutations("xyz", count)]


def read_image(path):
    """Return the XML, the arrays as (cell, component), and each cell's centre along X, Y and Z."""
    header, _, rest = path.read_bytes().partition(b'<AppendedData encoding="raw">')
    image = ElementTree.fromstring(header + b"</VTKFile>").find("ImageData")
    appended = rest.partition(b"_")[2]
    arrays = {}
    for array in image.find("Piece/CellData"):
        start = int(array.get("offset"))
        (size,) = struct.unpack_from("<Q", appended, start)
        values = np.frombuffer(appended, "<f8", size // 8, start + 8)
        arrays[array.get("Name")] = values.reshape(-1, int(array.get("NumberOfComponents")))
    counts = np.maximum(np.array(image.get("WholeExtent").split()[1::2], int), 1)
    indices = np.array(np.unravel_index(np.arange(counts.prod()), counts, order="F")).T
    centres = np.array(image.get("Origin").split(), float) + (indices + 0.5) * np.array(
        image.get("Spacing").split(), float
    )
    return image, arrays, centres


def read_series(path):
    return {
        float(entry.get("timestep")): path.parent / entry.get("file")
        for entry in ElementTree.parse(path).iter("DataSet")
    }


def at_centres(field, centres):
    """Interpolate a field, on cells or on faces, to the centres that a file states."""
    places = {dim: xr.DataArray(centres[:, "xyz".index(dim[0])], dims="cell") for dim in field.dims}
    return field.interp(places, kwargs={"fill_value": None if field.ndim > 1 else "extrapolate"}).values


def rough_result(dims):
    """A small result whose fields are replaced by random numbers, so that no two cells agree."""
    grid = cem.Grid(
        {axis: CELLS[axis] for axis in dims},
        spacing={axis: SPACING[axis] for axis in dims},
        origin={axis: ORIGIN[axis] for axis in dims},
        dims=dims,
    )
    shots = [cem.Shot(initial_pressure=np.ones(grid.shape))] * 2
    system = cem.assemble(cem.Medium(1.0, grid=grid, mass="lumped"))
    result = system.solve(shots, end=0.02, snapshots=[0.01, 0.02])
    random = np.random.default_rng(0)
    return result.assign({name: (field.dims, random.uniform(1, 2, field.shape)) for name, field in result.items()})


def assert_snapshot(arrays, centres, snapshot):
    np.testing.assert_allclose(arrays["pressure"][:, 0], at_centres(snapshot.pressure, centres), rtol=1e-7)
    for place, axis in enumerate("xyz"):
        expected = at_centres(snapshot[f"velocity_{axis}"], centres) if axis in snapshot.dims else 0
        np.testing.assert_allclose(arrays["velocity"][:, place], expected, rtol=1e-7)


@pytest.fixture(scope="module")
def result():
    return rough_result(("z", "x"))


@pytest.mark.slow_but_first
@pytest.mark.parametrize("dims", EVERY_ORDER, ids="".join)
def test_every_value_lies_at_its_own_place(tmp_path, monkeypatch, dims):
    monkeypatch.setattr(vtk_format, "_CELLS_AT_ONCE", 2)
    result = rough_result(dims)
    cem.export_vtk(result, tmp_path / "medium.vti")
    _, arrays, centres = read_image(tmp_path / "medium.vti")
    kappa = at_centres(result.kappa, centres)
    rho = at_centres(result.rho, centres)
    expected = {"velocity": np.sqrt(kappa / rho), "density": 1 / kappa, "kappa": kappa, "rho": rho}
    assert list(arrays) == list(expected)
    np.testing.assert_allclose(np.hstack(list(arrays.values())).T, list(expected.values()), rtol=1e-7)

    cem.export_vtk(result, tmp_path / "wave.pvd", shot=1)
    series = read_series(tmp_path / "wave.pvd")
    assert list(series) == [0.01, 0.02]
    for time, path in series.items():
        assert_snapshot(*read_image(path)[1:], result.sel(shot=1, time=time))


@pytest.mark.parametrize("dims", [("x",), ("z",), ("z", "x"), ("x", "y"), ("y", "x", "z")], ids="".join)
def test_vtk_itself_reads_the_same(tmp_path, dims):
    reader = pytest.importorskip("vtkmodules.vtkIOXML").vtkXMLImageDataReader()
    from vtkmodules.util.numpy_support import vtk_to_numpy

    result = rough_result(dims)
    cem.export_vtk(result, tmp_path / "wave.pvd")
    reader.SetFileName(str(read_series(tmp_path / "wave.pvd")[0.02]))
    reader.Update()
    image = reader.GetOutput()
    bounds = np.array([image.GetCell(cell).GetBounds() for cell in range(image.GetNumberOfCells())])
    arrays = {
        "pressure": vtk_to_numpy(image.GetCellData().GetScalars())[:, None],
        "velocity": vtk_to_numpy(image.GetCellData().GetVectors()),
    }
    assert_snapshot(arrays, bounds.reshape(-1, 3, 2).mean(axis=2), result.sel(shot=0, time=0.02))
    assert image.GetFieldData().GetArray("TimeValue").GetValue(0) == 0.02
    assert image.GetFieldData().GetAbstractArray(f"AxisTitleFor{dims[0].upper()}").GetValue(0) == dims[0]


@pytest.mark.parametrize(
    ("dims", "extent"),
    [(("depth", "offset"), "0 3 0 0 0 2"), (("row", "höhe"), "0 3 0 2 0 0"), (("z", "depth", "x"), "0 4 0 3 0 2")],
)
def test_other_axes_take_the_free_places(tmp_path, dims, extent):
    grid = cem.Grid(dict(zip(dims, (2, 3, 4), strict=False)), spacing=1.0, dims=dims)
    cem.export_vtk(cem.Medium(1.0, grid=grid), tmp_path / "medium.vti")
    image, _, _ = read_image(tmp_path / "medium.vti")
    assert image.get("WholeExtent") == extent
    assert bytes(map(int, image.find("FieldData/Array").text.split())).decode() == dims[-1] + "\0"


@pytest.mark.slow
def test_a_workflow_its_store_and_its_result_give_the_same_medium(tmp_path):
    workflow = write_workflow(tmp_path / "w.toml", boundary={"x_min": "free"})
    assert command("run", workflow, "--workers", 1).exit_code == 0
    for source in ("w.toml", "basis.zarr", "result.zarr"):
        assert command("export", tmp_path / source, tmp_path / f"{source}.vti").exit_code == 0
    assert len({path.read_bytes() for path in tmp_path.glob("*.vti")}) == 1
    kappa = read_image(tmp_path / "w.toml.vti")[1]["kappa"]
    np.testing.assert_array_equal(kappa.ravel(), cem.channels((16, 16), 10.0).ravel())

    assert command("export", tmp_path / "result.zarr", tmp_path / "wave.pvd", "--shot", 0).exit_code == 0
    snapshot = cem.open_result(tmp_path / "result.zarr").isel(shot=0, time=0)
    pressure = read_image(read_series(tmp_path / "wave.pvd")[0.3])[1]["pressure"]
    np.testing.assert_array_equal(pressure.ravel(), snapshot.pressure.values.ravel())
    for arguments, message in [
        (("basis.zarr", "other.pvd"), "only a result has snapshots"),
        (("result.zarr", "other.pvd", "--shot=3"), "there is no shot 3"),
        (("result.zarr", "other.sgy", "--shot=0"), "holds every shot"),
        (("result.zarr", "other.vtk"), ".vti for a medium"),
        (("result.zarr", "absent/other.vti"), "a folder that exists"),
        (("absent.zarr", "other.vti"), "there is no result"),
    ]:
        outcome = command("export", tmp_path / arguments[0], tmp_path / arguments[1], *arguments[2:])
        assert (outcome.exit_code, message in outcome.stderr) == (2, True)
    assert not list(tmp_path.glob("other*"))


def test_a_cropped_and_transposed_selection_keeps_its_place(tmp_path, result):
    selection = result.isel(x=slice(1, 4), shot=1, time=1).transpose()
    cem.export_vtk(selection, tmp_path / "wave.pvd")
    _, arrays, centres = read_image(read_series(tmp_path / "wave.pvd")[0.02])
    assert len(centres) == 9
    assert_snapshot(arrays, centres, result.isel(shot=1, time=1))


def test_what_a_dataset_lacks_is_left_out_or_named(tmp_path, result):
    cem.export_vtk(result.drop_vars("velocity_x"), tmp_path / "wave.pvd")
    assert list(read_image(read_series(tmp_path / "wave.pvd")[0.01])[1]) == ["pressure"]
    for dataset, name, message in [
        (result.drop_dims("time"), "a.pvd", "no snapshots"),
        (result.isel(x_face=slice(2)), "a.pvd", "lacks some faces"),
        (result.drop_vars(["kappa", "rho"]), "a.vti", "needs kappa and rho"),
        (result.assign(kappa=result.kappa.mean("x")), "a.vti", "needs kappa by z, x"),
    ]:
        with pytest.raises(cem.InputError, match=message):
            cem.export_vtk(dataset, tmp_path / name)


def test_gradients_go_with_the_medium(tmp_path):
    system = cem.assemble(cem.Medium(1.0, grid=cem.Grid({"x": 40}, extent=1.0)))
    survey = cem.Shot(cem.Point({"x": 0.4}), cem.Ricker(3.0)), cem.Receivers({"x": [0.7]})
    observed = system.solve(*survey, end=1.0)
    gradient = system.gradient(*survey, observed=observed.assign(traces=2 * observed.traces), end=1.0)
    cem.export_vtk(gradient, tmp_path / "gradient.vti")
    exported = read_image(tmp_path / "gradient.vti")[1]["gradient_velocity"]
    np.testing.assert_array_equal(exported[:, 0], gradient.gradient_velocity)


def test_names_stay_text(tmp_path, result):
    name = "a&b <c> 'é'"
    cem.export_vtk(result, tmp_path / f"{name}.pvd")
    assert [path.is_file() for path in read_series(tmp_path / f"{name}.pvd").values()] == [True, True]
    odd = 'gradient_"/><x & y'
    cem.export_vtk(result.assign({odd: result.kappa}), tmp_path / "medium.vti")
    assert odd in read_image(tmp_path / "medium.vti")[1]
    with pytest.raises(cem.InputError, match="printable"):
        cem.export_vtk(result, tmp_path / "a\x01.pvd")


@pytest.mark.parametrize("name", ["export.vti", "export.pvd"])
def test_only_our_own_export_is_replaced_and_only_on_request(tmp_path, result, name):
    cem.export_vtk(result, tmp_path / name)
    with pytest.raises(cem.InputError, match="overwrite=True"):
        cem.export_vtk(result, tmp_path / name)
    cem.export_vtk(result.isel(time=[1]), tmp_path / name, overwrite=True)
    assert len(list(tmp_path.rglob("*.vti"))) == 1
    (tmp_path / name).write_text("mine")
    before = files_of(tmp_path)
    with pytest.raises(cem.InputError, match="not an export of ours"):
        cem.export_vtk(result, tmp_path / name, overwrite=True)
    assert files_of(tmp_path) == before


def test_a_file_that_was_put_among_the_frames_is_kept(tmp_path, result):
    cem.export_vtk(result, tmp_path / "wave.pvd")
    cem.export_vtk(result, tmp_path / "wave.frames" / "medium.vti")
    with pytest.raises(cem.InputError, match="not an export of ours"):
        cem.export_vtk(result, tmp_path / "wave.pvd", overwrite=True)


@pytest.mark.parametrize("name", ["export.vti", "export.pvd"])
def test_a_failure_leaves_the_earlier_export_and_nothing_else(tmp_path, monkeypatch, result, name):
    def fill_the_disk(path, *_):
        path.write_bytes(b"half")
        raise OSError("No space left on device")

    cem.export_vtk(result, tmp_path / name)
    before = files_of(tmp_path)
    monkeypatch.setattr(vtk_files, "write_image", fill_the_disk)
    with pytest.raises(cem.StoreError, match="No space left"):
        cem.export_vtk(result, tmp_path / name, overwrite=True)
    assert files_of(tmp_path) == before


def test_a_medium_is_written_without_a_copy_of_any_field(tmp_path, monkeypatch):
    monkeypatch.setattr(vtk_format, "_CELLS_AT_ONCE", 10_000)
    medium = cem.Medium(1.0, grid=cem.Grid({"z": 100, "y": 100, "x": 100}, spacing=1.0))
    cem.export_vtk(medium, tmp_path / "first.vti")  # so that imports are not counted
    tracemalloc.start()
    cem.export_vtk(medium, tmp_path / "medium.vti")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < medium.kappa.nbytes / 4
