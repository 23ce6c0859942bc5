"""A solid's results: their errors, files, exports and pictures."""

import json
import struct
from xml.etree import ElementTree

import numpy as np
import pytest
import segyio
import xarray as xr
from PIL import Image
from support import command, relative

import cem_pipeline as cem

pytestmark = pytest.mark.filterwarnings("ignore::cem_pipeline.AccuracyWarning")

GRID = cem.Grid({"z": 16, "x": 20}, spacing={"z": 10.0, "x": 12.5})
DENSITY = np.where(np.arange(16)[:, None] < 8, 2000.0, 3000.0) * np.ones(20)
DENSITY[10:13, 8:12] = 0
VOIDS = DENSITY == 0
ROCK = cem.Solid(vp=1800.0, vs=1000.0, density=DENSITY, grid=GRID)
TIMES = {"end": 0.4, "snapshots": [0.3, 0.4], "trace_interval": 0.002}
RECORD = ["velocity_x", "velocity_z", "displacement_z"]


def shot(**mechanism):
    return cem.Shot(cem.Gaussian({"x": 125.0, "z": 40.0}, 25.0, **mechanism), cem.Ricker(6.0))


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """Tests must not change it."""
    receivers = cem.Receivers({"x": [30.0, 80.0, 200.0], "z": 0.0}, record=RECORD)
    path = tmp_path_factory.mktemp("solid") / "result.nc"
    return cem.assemble(ROCK).solve(shot(force={"z": 1.0}), receivers, **TIMES, path=path).load()


@pytest.fixture(scope="module")
def sh_result():
    solid = cem.Solid(vs=1000.0, density=DENSITY, waves="sh", grid=GRID)
    return cem.assemble(solid).solve(shot(), cem.Receivers({"x": [30.0, 200.0], "z": 0.0}), **TIMES).load()


@pytest.fixture(scope="module")
def solid_basis(tmp_path_factory):
    return cem.build_basis(ROCK, tmp_path_factory.mktemp("solid") / "basis.zarr", elements=2, modes=16, workers=1)


@pytest.fixture
def straining(result):
    """A velocity whose divergence is 5 and whose curl is 3 + 1."""
    zero = xr.zeros_like(result.velocity_x)
    along_x = zero + 2 * result.x_face - result.z_face
    along_z = zero + 3 * result.x_face + 3 * result.z_face
    return result.assign(velocity_x=along_x, velocity_z=along_z)


def test_snapshots_are_compared_in_the_norm_of_the_density(result):
    reference = result.assign({name: xr.ones_like(result[name]) for name in ("velocity_x", "velocity_z")})
    changed = reference.copy(deep=True)
    changed.velocity_x[:, :, 3, 3] += 1  # among four cells of 2,000
    changed.velocity_z[:, :, 11, 10] += 1000  # within the void
    changed["displacement_x"] = 1.1 * result.displacement_x
    changed["displacement_z"] = 1.1 * result.displacement_z
    for wipes_attributes in (False, True):
        pair = [each.drop_attrs() if wipes_attributes else each for each in (changed, reference)]
        errors = cem.compare(*pair)
        np.testing.assert_allclose(errors.velocity, np.sqrt(2000 / (2 * DENSITY.sum())))
        np.testing.assert_allclose(errors.displacement, 0.1)
    cropped = cem.compare(changed.isel(x=slice(5, None)), reference.isel(x=slice(5, None)))
    assert not cropped.velocity.any()


@pytest.mark.slow
def test_compare_prints_every_error_of_a_solid(result, tmp_path):
    result.assign(traces_velocity_x=0 * result.traces_velocity_x).to_netcdf(tmp_path / "other.nc")
    arguments = "compare", tmp_path / "other.nc", result.encoding["source"]
    errors = json.loads(command(*arguments, "--json").stdout)
    share = np.linalg.norm(result.traces_velocity_x) / np.linalg.norm(
        [result.traces_velocity_x, result.traces_velocity_z]
    )
    assert errors["traces_velocity"] == pytest.approx(share)
    assert (errors["traces_velocity_x"], errors["traces_displacement_z"], errors["displacement"]) == (1, 0, [0, 0])
    assert command(*arguments).stdout.split()[:3] == ["time", "velocity", "displacement"]


def test_a_fluid_and_a_solid_share_no_snapshots(result):
    fluid = cem.assemble(cem.Medium.from_velocity(1800.0, grid=GRID)).solve(shot(), **TIMES)
    for pair in ((fluid, result), (result, fluid)):
        with pytest.raises(cem.InputError, match="one result is of a solid"):
            cem.compare(*pair)


@pytest.mark.slow
def test_checks_measure_the_motion_and_are_not_misled_by_a_silent_component(solid_basis, tmp_path):
    on_the_axis = cem.Receivers({"x": 125.0, "z": [0.0, 150.0]}, record=[*RECORD, "pressure"])
    survey = shot(force={"z": 1.0}), on_the_axis
    path = tmp_path / "checked.zarr"
    checked = cem.assemble(solid_basis).solve(*survey, **TIMES, check=1, finer=True, path=path)
    fine = cem.assemble(ROCK).solve(*survey, **TIMES)
    measured = json.loads(checked.check)
    assert measured["traces_velocity_z"][0] == pytest.approx(
        relative(checked.traces_velocity_z, fine.traces_velocity_z)
    )
    judged = ["traces", "traces_velocity", "traces_displacement_z", "velocity", "displacement"]
    assert checked.check_error == max(np.max(measured[name]) for name in judged) < measured["traces_velocity_x"][0]
    assert json.loads(checked.check_worst_trace)["error"] >= measured["traces_velocity"][0]
    finer = json.loads(checked.check_finer)
    assert set(finer) == set(measured)
    assert 1e-3 < min(finer[name][0] for name in judged) < checked.check_finer_error < 0.3
    # The checks leave the seal intact.
    assert cem.assemble(solid_basis).solve(*survey, **TIMES, path=path).check == checked.check


def test_the_finer_check_covers_sh_waves():
    solid = cem.Solid(vs=1000.0, density=2000.0, waves="sh", grid=GRID)
    measured = json.loads(cem.assemble(solid).solve(shot(), end=0.4, check=1, finer=True).check_finer)
    assert 0 < measured["velocity"][0] < 0.05
    assert 0 < measured["displacement"][0] < 0.05


def test_each_component_goes_to_segy_with_its_code(result, sh_result, tmp_path):
    path = tmp_path / "gathers.sgy"
    with pytest.raises(cem.InputError, match="has displacement_z, velocity_x, velocity_z; choose one with record="):
        cem.export_segy(result, path)
    assert "velocity_z" in command("export", result.encoding["source"], path, "--record", "pressure").stderr
    assert not path.exists()
    cases = [(result, "velocity_x", 14), (result, "displacement_z", 12), (sh_result, None, 13)]
    for source, record, code in cases:
        cem.export_segy(source, path, record=record, overwrite=True)
        name = record or "velocity_y"
        with segyio.open(path, ignore_geometry=True) as file:
            assert relative(file.trace.raw[:], source[f"traces_{name}"][0]) < 1e-6
            assert file.header[1][segyio.TraceField.TraceIdentificationCode] == code
            assert name.encode() in file.text[0][:80]


def read_arrays(path):
    """The arrays of an image in the XZ plane, as (z, x, component), by their section and name."""
    header, _, rest = path.read_bytes().partition(b'<AppendedData encoding="raw">')
    appended = rest.partition(b"_")[2]
    arrays = {}
    for section in ElementTree.fromstring(header + b"</VTKFile>").find("ImageData/Piece"):
        for array in section:
            start = int(array.get("offset")) + 8
            (size,) = struct.unpack_from("<Q", appended, start - 8)
            values = np.frombuffer(appended[start : start + size], array.get("type").lower())
            shape = np.add(GRID.shape, section.tag == "PointData")
            arrays[section.tag, array.get("Name")] = values.reshape(*shape, -1)
    return arrays


def test_vtk_has_the_motion_on_points_and_hides_the_voids(straining, sh_result, tmp_path):
    cem.export_vtk(straining, tmp_path / "wave.pvd")
    arrays = read_arrays(tmp_path / "wave.frames" / "snapshot_000001.vti")
    last = straining.isel(shot=0, time=1)
    for kind in ("velocity", "displacement"):
        expected = np.stack([last[f"{kind}_x"], 0 * last[f"{kind}_x"], last[f"{kind}_z"]], axis=-1)
        np.testing.assert_array_equal(arrays["PointData", kind], expected)
    np.testing.assert_allclose(arrays["CellData", "divergence"], 5)
    np.testing.assert_allclose(arrays["CellData", "curl"], 4)
    np.testing.assert_array_equal(arrays["CellData", "vtkGhostType"][..., 0], 32 * VOIDS)

    cem.export_vtk(sh_result, tmp_path / "sh.pvd")
    velocity = read_arrays(tmp_path / "sh.frames" / "snapshot_000000.vti")["PointData", "velocity"]
    np.testing.assert_array_equal(velocity, sh_result.velocity_y.values[0, 0, ..., None] * [0, 1, 0])


def test_vtk_has_the_solids_own_fields(result, solid_basis, tmp_path):
    for source in (ROCK, result, solid_basis.path):
        cem.export_vtk(source, tmp_path / "medium.vti", overwrite=True)
        arrays = read_arrays(tmp_path / "medium.vti")
        assert [name for _, name in arrays] == ["vp", "vs", "density", "vtkGhostType"]
        np.testing.assert_array_equal(arrays["CellData", "density"][..., 0], DENSITY)


def shown(figure):
    """The values of each panel, by the label of its colour bar."""
    return {panel.child_axes[0].get_ylabel(): panel.collections[-1].get_array() for panel in figure.axes}


def test_a_snapshot_shows_p_and_s_waves_apart_and_the_voids(straining):
    for source in (straining, straining.drop_attrs()):
        panels = shown(cem.plot(source))
        assert list(panels) == ["divergence of the velocity", "curl of the velocity"]
        for values, expected in zip(panels.values(), (5, 4), strict=True):
            np.testing.assert_array_equal(values.mask, VOIDS)
            np.testing.assert_allclose(values.compressed(), expected)


def test_other_pictures_of_a_solid(result, sh_result):
    assert list(shown(cem.plot(sh_result))) == ["velocity along y"]
    assert list(shown(cem.plot(result, kind="displacement"))) == ["|displacement|"]
    gathers = shown(cem.plot(result, kind="gather"))
    assert list(gathers) == ["velocity along x", "velocity along z"]
    np.testing.assert_array_equal(gathers["velocity along z"], result.traces_velocity_z[0].T)
    strong = result.assign(velocity_x=1.1 * result.velocity_x, velocity_z=1.1 * result.velocity_z)
    titles = [panel.get_title() for panel in cem.plot(strong, reference=result).axes]
    assert titles[2::3] == ["difference (10.00% in the velocity)"] * 2
    with pytest.raises(cem.InputError, match="kind of result picture"):
        cem.plot(sh_result, kind="curl")


def test_a_medium_shows_the_fields_that_vary(result, solid_basis):
    for source in (result, solid_basis):
        ((label, values),) = shown(cem.plot(source, kind="medium")).items()
        assert label == "density"
        np.testing.assert_array_equal(values.filled(0), DENSITY)
    angles = cem.grains(GRID.shape, grain_size=5)
    turned = result.assign(angle=(GRID.dims, angles - 180))
    np.testing.assert_allclose(shown(cem.plot(turned, kind="medium"))["angle of the stiffness"][~VOIDS], angles[~VOIDS])
    function, decay = cem.plot(solid_basis, kind="function", mode=3).axes
    assert function.collections[-1].get_array().max() > 0
    assert np.sum(decay.lines[0].get_ydata() ** 2) == pytest.approx(1)


@pytest.mark.slow
def test_an_animation_ends_on_the_last_snapshot(result, tmp_path):
    last = shown(cem.plot(result, tmp_path / "waves.gif"))
    with Image.open(tmp_path / "waves.gif") as film:
        assert film.n_frames == 2
    for label, values in shown(cem.plot(result)).items():
        np.testing.assert_array_equal(last[label], values)
