"""SEG-Y and pictures."""

import numpy as np
import pytest
import segyio
from PIL import Image
from support import command, rough_medium

import cem_pipeline as cem

GRID = cem.Grid({"z": 12, "x": 20}, spacing={"z": 10.0, "x": 10.0}, origin={"x": 500_000.0})
SYSTEM = cem.assemble(cem.Medium.from_velocity(2000.0, 1000.0, grid=GRID))
SHOTS = cem.Shot(cem.Point({"x": [500_050.25, 500_150.0], "z": 22.5}), cem.Ricker(15.0))
LINE = cem.Receivers({"x": [500_010.0, 500_100.5, 500_190.0], "z": 40.0})


def test_segy_holds_the_traces_geometry_and_interval(tmp_path):
    result = SYSTEM.solve(SHOTS, LINE, end=0.2, trace_interval=0.0025, path=tmp_path / "r.zarr")
    assert command("export", tmp_path / "r.zarr", tmp_path / "r.sgy").exit_code == 0
    with segyio.open(tmp_path / "r.sgy", ignore_geometry=True) as file:
        field = segyio.TraceField
        np.testing.assert_array_equal(file.trace.raw[:], result.traces.values.reshape(6, 81).astype(np.float32))
        assert (segyio.tools.dt(file), file.bin[segyio.BinField.Interval], int(file.format)) == (2500, 2500, 5)
        assert (
            set(file.attributes(field.SourceGroupScalar)[:]) == set(file.attributes(field.ElevationScalar)[:]) == {-100}
        )
        for key, expected in (
            (field.SourceX, np.repeat([50_005_025, 50_015_000], 3)),
            (field.GroupX, np.tile([50_001_000, 50_010_050, 50_019_000], 2)),
            (field.SourceDepth, 2250),
            (field.ReceiverGroupElevation, -4000),
            (field.offset, [-40, 50, 140, -140, -50, 40]),
            (field.FieldRecord, [1, 1, 1, 2, 2, 2]),
            (field.TRACE_SAMPLE_INTERVAL, 2500),
        ):
            np.testing.assert_array_equal(file.attributes(key)[:], expected)
    assert "--overwrite" in command("export", tmp_path / "r.zarr", tmp_path / "r.sgy").stderr
    assert command("export", tmp_path / "r.zarr", tmp_path / "r.sgy", "--overwrite").exit_code == 0
    (tmp_path / "field.sgy").write_text("precious")
    assert command("export", tmp_path / "r.zarr", tmp_path / "field.sgy", "--overwrite").exit_code == 2
    assert (tmp_path / "field.sgy").read_text() == "precious"


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("shot", "how", "message"),
    [
        (SHOTS, {"trace_interval": 0.04}, "40000 µs"),
        (SHOTS, {"trace_interval": 1 / 3000}, "333.333 µs"),
        (SHOTS, {"trace_interval": 5e-6}, "32767 samples"),
        (SHOTS, {"trace_interval": 4e-8, "end": 1e-4}, "finest interval is 1 µs"),
        (cem.Shot(initial_pressure=1.0), {}, "position for each source"),
        (cem.Shot(cem.Point({"x": 500_050.0, "z": 20.0}, 1e-50), SHOTS.wavelet), {}, "32-bit samples"),
    ],
)
def test_segy_refuses_what_it_cannot_hold(tmp_path, shot, how, message):
    with pytest.raises(cem.InputError, match=message):
        cem.export_segy(SYSTEM.solve(shot, LINE, **{"end": 0.2} | how), tmp_path / "r.sgy")
    assert not list(tmp_path.iterdir())


def test_each_recorded_quantity_has_its_gather():
    result = SYSTEM.solve(SHOTS, cem.Receivers(LINE.at, record=["pressure", "velocity_z"]), end=0.2)
    for kind, name in (("gather", "traces"), ("traces_velocity_z",) * 2):
        np.testing.assert_array_equal(cem.plot(result, kind=kind).axes[0].collections[0].get_array(), result[name][0].T)


@pytest.fixture(scope="module")
def result():
    return SYSTEM.solve(SHOTS, LINE, end=0.2, snapshots=[0.1, 0.15, 0.2])


def test_a_snapshot_has_labels_depth_downward_and_a_symmetric_scale(result):
    (axes,) = cem.plot(result, shot=1, time=0.15).axes
    mesh = axes.collections[0]
    assert (axes.get_xlabel(), axes.get_ylabel(), axes.get_ylim()) == ("x", "z", (120, 0))
    assert mesh.norm.vmin == -mesh.norm.vmax
    np.testing.assert_array_equal(mesh.get_array(), result.pressure[1, 1])


@pytest.mark.parametrize("kind", ["pressure", "velocity", "gather"])
def test_a_result_beside_its_reference(result, kind):
    reference = result.assign(
        {name: 1.25 * result[name] for name in ("pressure", "velocity_x", "velocity_z", "traces")}
    )
    ours, theirs, difference = cem.plot(result, kind=kind, reference=reference).axes
    assert difference.get_title() == "difference (20.00%)"
    arrays = [axes.collections[0].get_array() for axes in (ours, theirs, difference)]
    np.testing.assert_allclose(arrays[0] - arrays[1], arrays[2], atol=1e-12)


def test_selected_and_transposed_results_draw_and_export(result, tmp_path):
    turned = result.isel(shot=[1], receiver=[1, 2]).transpose("receiver", "x", "trace_time", ...)
    for shot in (0, 1):
        np.testing.assert_array_equal(
            cem.plot(turned, shot=shot).axes[0].collections[0].get_array(), result.pressure[1, -1]
        )
    assert cem.plot(turned, kind="velocity", reference=result).axes[2].get_title() == "difference (0.00%)"
    cem.export_segy(turned, tmp_path / "r.sgy")
    with segyio.open(tmp_path / "r.sgy", ignore_geometry=True) as file:
        np.testing.assert_array_equal(file.trace.raw[:], result.traces.values[1, 1:].astype(np.float32))
        assert file.attributes(segyio.TraceField.TraceNumber)[:].tolist() == [2, 3]
    with pytest.raises(cem.InputError, match=r"start at 0\.1"):
        cem.export_segy(result.sel(trace_time=slice(0.0999, None)), tmp_path / "late.sgy")


def test_a_chunk_that_fails_its_checksum_is_explained(tmp_path):
    SYSTEM.solve(SHOTS, LINE, end=0.2, path=tmp_path / "r.zarr")
    (tmp_path / "r.zarr/traces/c/0/0/0").write_bytes(b"not a chunk")
    for name, *rest in (
        ("compare", tmp_path / "r.zarr"),
        ("plot", "-o", tmp_path / "a.png"),
        ("export", tmp_path / "a.sgy"),
    ):
        assert "damaged chunk" in command(name, tmp_path / "r.zarr", *rest).stderr


def test_the_medium_with_its_survey_and_an_animation(result, tmp_path):
    (axes,) = cem.plot(result, kind="medium").axes
    assert {line.get_label(): len(line.get_xdata()) for line in axes.lines} == {"receivers": 3, "shots": 2}
    cem.plot(result, tmp_path / "waves.gif")
    assert Image.open(tmp_path / "waves.gif").n_frames == 3


def test_towed_receivers_are_drawn_for_the_chosen_shot():
    medium = cem.Medium(1.0, grid=cem.Grid({"y": 8, "x": 8}, extent=1.0))
    shots = cem.Shot(cem.Point({"x": [0.3, 0.6], "y": 0.5}), cem.Ricker(1.0))
    towed = cem.assemble(medium).solve(shots, cem.Receivers({"x": [0.1, 0.2], "y": 0.0}, follow=True), end=2.0)
    (axes,) = cem.plot(towed, kind="medium", shot=1).axes
    drawn = {line.get_label(): np.round(line.get_xdata(), 9).tolist() for line in axes.lines}
    assert drawn == {"receivers of shot 1": [0.7, 0.8], "shots": [0.3, 0.6]}
    assert cem.plot(towed.drop_vars("shot"), kind="gather", shot=1).axes[0].get_title() == "fine, shot 1"


def test_pictures_of_a_basis(basis):
    assert len(cem.plot(basis.path).axes[0].lines) == 6 + 7
    np.testing.assert_array_equal(cem.plot(basis, kind="gaps").axes[0].collections[0].get_array(), basis.spectral_gaps)
    shares = cem.plot(basis, kind="function", element={"x": 3, "y": 2}, mode=1).axes[1].lines[0].get_ydata()
    assert np.sum(shares**2) == pytest.approx(1)
    assert shares[2] < 0.3 * shares[0]


def test_slices_of_three_axes(build):
    basis = build(rough_medium((6, 6, 6)), (2, 2, 2), 3)
    solid = cem.assemble(basis).solve(cem.Shot(cem.Point({"z": 0.5, "y": 0.3, "x": 0.5}), cem.Ricker(1.0)), end=2.0)
    for cut, expected in ((None, solid.pressure[0, 0, :, 1]), ({"z": 0.9}, solid.pressure[0, 0, 5])):
        np.testing.assert_array_equal(cem.plot(solid, slice=cut).axes[0].collections[0].get_array(), expected)
    for kind in ("medium", "gaps", "function"):
        assert cem.plot(basis, kind=kind).axes[0].get_ylabel() == "z"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": 0.12}, "no snapshot at 0.12"),
        ({"shot": 2}, "no shot 2"),
        ({"kind": "gater"}, "'gather'"),
        ({"path": "a.doc"}, ".png"),
    ],
)
def test_bad_pictures_are_refused(result, options, message):
    with pytest.raises(cem.InputError, match=message):
        cem.plot(result, **options)
