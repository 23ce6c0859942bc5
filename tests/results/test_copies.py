"""Results that users have edited, copied, cut down or joined with xarray."""

import json
import shutil

import numpy as np
import pytest
import segyio
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, changed_files, command, files_of, relative, slow_but, write_workflow

import cem_pipeline as cem
from cem_pipeline.model.survey import make_survey

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Failed to open Zarr store")

GRID = cem.Grid({"z": 12, "x": 20}, spacing={"z": 10.0, "x": 10.0})
SYSTEM = cem.assemble(cem.Medium.from_velocity(np.linspace(1500, 2500, 240).reshape(12, 20), 1000.0, grid=GRID))
LINE = cem.Receivers({"x": [10.0, 70.0, 130.0, 190.0], "z": 40.0})


def solve(x=(50.0, 150.0), amplitude=1.0, **how):
    shots = cem.Shot(cem.Point({"x": list(x), "z": 20.0}, amplitude), cem.Ricker(15.0))
    return SYSTEM.solve(shots, LINE, end=0.2, snapshots=[0.1, 0.2], trace_interval=0.004, **how)


@pytest.fixture(scope="module")
def result():
    return solve().compute()


def save(dataset, path):
    dataset.to_netcdf(path, engine="h5netcdf") if path.suffix == ".nc" else dataset.to_zarr(path, mode="w")


def muted(dataset):
    dataset.traces[0] = 0.0  # which keeps the encoding
    return dataset


EDITS = {
    "scaled": lambda dataset: dataset.assign(traces=2 * dataset.traces),
    "muted": muted,
    "masked": lambda dataset: dataset.assign(pressure=dataset.pressure.where(dataset.shot > 0)),
    "cut": lambda dataset: dataset.isel(shot=[0]),
    "dropped": lambda dataset: dataset.drop_vars("energy"),
    "annotated": lambda dataset: dataset.assign_attrs(note="mine"),
}


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", slow_but(["r.zarr"], ["r.zarr", "r.nc"]))
@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_copy_is_neither_served_nor_deleted(tmp_path, name, edit):
    solve(path=tmp_path / name).close()
    save(EDITS[edit](xr.load_dataset(tmp_path / name)), tmp_path / name)
    before = files_of(tmp_path)
    for overwrite in (False, True):
        with pytest.raises(cem.InputError, match="has been changed"):
            solve(path=tmp_path / name, overwrite=overwrite)
    assert files_of(tmp_path) == before


def test_an_edit_in_place_is_noticed(tmp_path):
    traces = solve(path=tmp_path / "r.zarr").traces.values
    xr.Dataset({"traces": (("shot", "receiver", "trace_time"), -traces)}).to_zarr(tmp_path / "r.zarr", mode="r+")
    with pytest.raises(cem.InputError, match="traces has been changed"):
        solve(path=tmp_path / "r.zarr", overwrite=True)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
def test_an_appended_variable_is_served_but_not_deleted(tmp_path, name):
    with solve(path=tmp_path / name) as computed:
        peaks = computed.assign(peak=computed.traces.max("trace_time"))[["peak"]].compute()
    if name == "r.nc":
        peaks.drop_vars(list(peaks.coords)).to_netcdf(tmp_path / name, mode="a", engine="h5netcdf")
    else:
        peaks.to_zarr(tmp_path / name, mode="a")
    with solve(path=tmp_path / name) as served:
        np.testing.assert_array_equal(served.peak, peaks.peak)
    with pytest.raises(cem.InputError, match="also holds peak"):
        solve(path=tmp_path / name, overwrite=True)


@pytest.mark.parametrize(
    ("archive", "workflow", "name", "edit"),
    [
        *(("format-1.zip", "workflow.toml", "result.zarr", edit) for edit in EDITS),
        *(("sponge-1.zip", "fine.toml", "fine.nc", edit) for edit in ("scaled",)),
    ],
)
@pytest.mark.slow
def test_an_edited_copy_of_a_released_result_is_kept(tmp_path, archive, workflow, name, edit):
    shutil.unpack_archive(ROOT / "tests/formats" / archive, tmp_path)
    save(EDITS[edit](xr.load_dataset(tmp_path / name)), tmp_path / name)
    before = files_of(tmp_path)
    for flags in ((), ("--overwrite",)):
        outcome = command("solve", tmp_path / workflow, *flags)
        assert (outcome.exit_code, "has been changed" in outcome.stderr) == (2, True)
    assert not {file for file in changed_files(before, files_of(tmp_path)) if file.startswith(name)}


@pytest.mark.slow_but_first
@pytest.mark.parametrize("damage", [lambda file: file.unlink(), lambda file: file.write_bytes(b"garbage")])
def test_a_damaged_result_is_named_and_may_be_replaced(tmp_path, result, damage):
    solve(path=tmp_path / "r.zarr")
    damage(tmp_path / "r.zarr/traces/c/0/0/0")
    with pytest.raises(cem.StoreError, match=r"damaged in traces.*overwrite=True"):
        solve(path=tmp_path / "r.zarr")
    with pytest.raises(cem.StoreError, match="overwrite=True"):
        cem.export_segy(tmp_path / "r.zarr", tmp_path / "r.sgy")
    assert relative(solve(path=tmp_path / "r.zarr", overwrite=True).traces, result.traces) < 1e-9


def appended(dataset, path):
    """A dataset without attributes wipes those of the group."""
    solve(path=path)
    dataset.energy.max("time").to_dataset(name="most").to_zarr(path, mode="a")


COPIES = {
    "unconsolidated.zarr": lambda dataset, path: dataset.to_zarr(path, consolidated=False),
    "version2.zarr": lambda dataset, path: dataset.to_zarr(path, zarr_format=2),
    "bare2.zarr": lambda dataset, path: dataset.to_zarr(path, zarr_format=2, consolidated=False),
    "appended.zarr": appended,
    "classic.nc": lambda dataset, path: dataset.to_netcdf(path, engine="scipy"),
    "joined.zarr": lambda _, path: xr.concat([solve([50.0]), solve([150.0])], "shot", data_vars="all").to_zarr(path),
    "joined.nc": lambda _, path: save(xr.concat([solve([50.0]), solve([150.0])], "shot", data_vars="minimal"), path),
}


def exported(source, path):
    cem.export_segy(source, path)
    with segyio.open(path, ignore_geometry=True) as file:
        keys = ("FieldRecord", "SourceX", "GroupX", "TraceIdentificationCode")
        return file.trace.raw[:], *(file.attributes(getattr(segyio.TraceField, key))[:].tolist() for key in keys)


def drawn(source, **options):
    return cem.plot(source, **options).axes[0].collections[0].get_array()


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", slow_but(["version2.zarr", "joined.nc"], COPIES))
def test_copies_open_compare_draw_and_export(tmp_path, result, name):
    COPIES[name](result, path := tmp_path / name)
    assert relative(cem.open_result(path).traces, result.traces) < 1e-9
    other = result.assign({field: 1.25 * result[field] for field in ("pressure", "velocity_x", "velocity_z", "traces")})
    for errors, expected in ((cem.compare(path, other), 0.2), (cem.compare(other, path), 0.25)):
        np.testing.assert_allclose([*errors.pressure, *errors.velocity, errors.traces], expected)
    for kind in ("pressure", "velocity", "gather", "medium"):
        assert relative(drawn(path, kind=kind, shot=1), drawn(result, kind=kind, shot=1)) < 1e-9
    traces, *headers = exported(path, tmp_path / "r.sgy")
    assert relative(traces, result.traces.values.reshape(8, -1)) < 1e-6
    assert headers == [[1] * 4 + [2] * 4, [50] * 4 + [150] * 4, [10, 70, 130, 190] * 2, [1] * 8]


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("names", "error", "kind"),
    [
        (["traces"], "traces", "gather"),
        (["pressure"], "pressure", "pressure"),
        (["velocity_x", "velocity_z"], "velocity", "velocity"),
    ],
)
def test_a_selection_of_variables_gives_what_it_holds(tmp_path, result, names, error, kind):
    (0.9 * result[names]).assign_attrs(result.attrs).to_zarr(path := tmp_path / "part.zarr")
    for reference in (result, result[names]):
        np.testing.assert_allclose(cem.compare(path, reference)[error], 0.1)
    assert relative(drawn(path), 0.9 * drawn(result, kind=kind)) < 1e-12
    assert cem.plot(path, reference=result).axes[2].get_title() == "difference (10.00%)"
    assert "0.00%" in command("compare", path, path).stdout
    with pytest.raises(cem.InputError, match="needs kappa, rho"):
        cem.plot(path, kind="medium")


def test_a_cropped_field_is_drawn_where_it_lies(result):
    cropped = result.sel(x=slice(50, 120))
    assert cem.plot(cropped).axes[0].get_xlim() == (50, 120)
    with pytest.raises(cem.InputError, match="evenly rising values of x"):
        cem.plot(result.isel(x=[0, 1, 5]))


def test_masked_and_towed_gathers_export(tmp_path, result):
    behind = result.assign(traces=result.traces.where(result.receiver_x < result.source_x))
    traces, *_, codes = exported(behind, tmp_path / "masked.sgy")
    assert codes == [1, 2, 2, 2, 1, 1, 1, 2]
    np.testing.assert_array_equal(traces, behind.traces.fillna(0).values.reshape(8, -1).astype("f4"))
    assert cem.compare(behind, behind).traces == 0
    with pytest.raises(cem.InputError, match="partly NaN"):
        cem.export_segy(result.assign(traces=result.traces.where(result.trace_time > 0.1)), tmp_path / "muted.sgy")

    towed = result.isel(receiver=xr.DataArray([[0, 1], [2, 3]], dims=["shot", "receiver"]))
    traces, _, _, groups, _ = exported(towed, tmp_path / "towed.sgy")
    assert groups == [10, 70, 130, 190]
    np.testing.assert_array_equal(traces, result.traces.values[[0, 0, 1, 1], range(4)].astype("f4"))
    np.testing.assert_array_equal(drawn(towed, kind="gather", shot=1), result.traces[1, 2:].T)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_copy_cannot_name_a_codec_that_unpickles(tmp_path, result, zarr_format):
    result.to_zarr(path := tmp_path / "r.zarr", zarr_format=zarr_format, consolidated=False)
    file = path / "traces" / (".zarray" if zarr_format == 2 else "zarr.json")
    codec = {"filters": [{"id": "pickle"}]} if zarr_format == 2 else {"codecs": [{"name": "numcodecs.pickle"}]}
    file.write_text(json.dumps(json.loads(file.read_text()) | codec))
    with pytest.raises(cem.InputError, match="pickle, which is not safe"):
        cem.open_result(path)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
def test_a_replaced_result_is_not_mistaken_for_its_successor(tmp_path, result, name):
    lazy = solve(path=tmp_path / name)
    old = lazy.persist()
    new = solve(amplitude=3.0, path=tmp_path / name, overwrite=True)
    assert relative(new.traces - old.traces, 2 * result.traces) < 1e-9
    if name == "r.zarr":
        with pytest.raises(cem.StoreError, match="was replaced"):
            lazy.traces.compute()


def test_trace_times_are_selected_as_typed():
    times = SYSTEM.solve(cem.Shot(initial_pressure=1.0), LINE, end=1.0, trace_interval=0.1).trace_time
    assert times.values.tolist() == [0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0]


@settings(max_examples=200)
@given(st.floats(-3.3, 2.0), st.integers(1, 16), st.floats(2, 100))
def test_the_default_interval_fits_segy_and_the_wavelet(exponent, digits, periods):
    end = float(f"{10**exponent:.{digits}g}")
    shot = cem.Shot(cem.Point({"x": 50.0, "z": 20.0}), cem.Ricker(min(periods / end, 5e4)))
    times = make_survey(cem.Medium(1.0, grid=GRID), shot, LINE, end, None, None).recording.trace_times
    assert 1 <= round(1e6 * times[1]) <= 32767 >= times.size
    np.testing.assert_allclose(1e6 * times, round(1e6 * times[1]) * np.arange(times.size), rtol=1e-9)
    assert times[1] <= 1.001 / (20 * shot.wavelet.frequency)
    assert times[-1] > end - times[1]


@pytest.mark.slow
def test_a_result_with_the_released_default_interval_stays_until_it_is_overwritten(tmp_path):
    def workflow(**timing):
        tables = {"receivers": {"at": {"x": 0.2, "y": 0.2}}, "time": {"end": 0.7531, **timing}}
        return write_workflow(tmp_path / "w.toml", **tables)

    assert command("run", workflow(trace_interval=0.7531 / 754), "--workers", 1).exit_code == 0
    outcome = command("solve", workflow(), "--check", 1)
    assert (outcome.exit_code, "SEG-Y cannot hold. --overwrite" in outcome.stderr) == (0, True)
    assert command("solve", workflow(), "--overwrite").exit_code == 0
    assert cem.open_result(tmp_path / "result.zarr").trace_time[-1] == 0.7531
    assert command("export", tmp_path / "result.zarr", tmp_path / "r.sgy").exit_code == 0
