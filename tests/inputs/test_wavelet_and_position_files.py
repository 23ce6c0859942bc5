"""Wavelets and signals in binary files or wide tables, and positions after a count or in degrees."""

import wave

import numpy as np
import pytest
from scipy.io import wavfile
from seismic_files import write_traces
from support import write_workflow

import cem_pipeline as cem
from cem_pipeline.inputs.position_files import question_degrees, read_positions
from cem_pipeline.inputs.signal_files import read_signals
from cem_pipeline.inputs.wavelet_files import read_wavelet

pytestmark = pytest.mark.filterwarnings("error::cem_pipeline.AccuracyWarning")

TIMES = 0.002 * np.arange(100)
PULSE = 0.9 * cem.Ricker(15.0, 0.1)(TIMES)


def assert_is_pulse(wavelet, times=TIMES, tolerance=1e-6):
    np.testing.assert_allclose(wavelet.time, times, rtol=0, atol=1e-12)
    np.testing.assert_allclose(wavelet.value, PULSE, rtol=0, atol=tolerance)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("width", [1, 2, 3, 4, "f4", "f8"])
def test_a_wav_file_gives_fractions_of_its_full_scale(tmp_path, width, channels):
    path = tmp_path / "a.WAV"
    values = np.column_stack([-PULSE] * (channels - 1) + [PULSE])
    step = 1e-7
    if isinstance(width, str):
        wavfile.write(path, 500, values.astype(width))
    else:
        step = 2.0 ** (1 - 8 * width)
        counts = np.round(values / step).astype(int).ravel().tolist()
        frames = [bytes([n + 128]) if width == 1 else n.to_bytes(width, "little", signed=True) for n in counts]
        with wave.open(str(path), "wb") as file:
            file.setparams((channels, width, 500, 0, "NONE", ""))
            file.writeframes(b"".join(frames))
    assert_is_pulse(read_wavelet(path, None, column=channels), tolerance=step)
    np.testing.assert_allclose(read_signals(path, channels, None, None), values.T, rtol=0, atol=step)
    if channels > 1:
        with pytest.raises(cem.InputError, match="3 channels; choose one with column"):
            read_wavelet(path, None)
    whole = path.read_bytes()
    for length in (0, 10, 30, 44, len(whole) - 24):
        path.write_bytes(whole[:length])
        with pytest.raises(cem.InputError, match=r"a\.WAV"):
            read_wavelet(path, None, column=1)


@pytest.mark.parametrize("endian", ["big", "little"])
@pytest.mark.parametrize("name", ["a.su", "a.sgy"])
def test_a_trace_keeps_the_times_and_the_scale_of_its_header(tmp_path, name, endian):
    path = write_traces(tmp_path / name, 8 * PULSE[None], {117: 2000, 109: -100, 169: 3}, endian=endian)
    assert_is_pulse(read_wavelet(path, None, delay=0.1))
    assert_is_pulse(read_wavelet(path, None, interval=0.001), TIMES / 2 - 0.1)


def test_one_trace_among_several_is_the_signature_or_the_chosen_one(tmp_path):
    values = np.array([-PULSE, PULSE, 2 * PULSE])
    path = write_traces(tmp_path / "a.sgy", values, {117: 2000, 29: [1, 10, 2]})
    assert_is_pulse(read_wavelet(path, None))
    np.testing.assert_allclose(read_signals(path, 2, None, None), [-PULSE, 0 * PULSE], atol=1e-6)
    write_traces(path, values, {117: 2000, 29: [1, 118, 2]}, {3257: 1})
    assert_is_pulse(read_wavelet(path, None, column=1))
    for column, message in ((None, "3 traces; choose"), (4, "from 1 to 3"), (2, "no signal in time"), (3, "dead")):
        with pytest.raises(cem.InputError, match=message):
            read_wavelet(path, None, column=column)


@pytest.mark.parametrize(
    ("header", "keys"),
    [
        ("time (ms),envelope,Amplitude (Pa)", {}),
        ("time (ms),amplitude,value", {}),
        ("time (ms),near,far", {"column": "Far"}),
        ("time (ms),near,far", {"column": 3}),
    ],
)
def test_a_wide_table_names_its_wavelet(tmp_path, header, keys):
    np.savetxt(tmp_path / "a.csv", np.c_[1000 * TIMES, abs(PULSE), PULSE], delimiter=",", header=header, comments="")
    assert_is_pulse(read_wavelet(tmp_path / "a.csv", None, **keys))


def test_a_wide_table_is_never_guessed(tmp_path):
    path = tmp_path / "a.txt"
    np.savetxt(path, np.c_[TIMES, -PULSE, PULSE], header="time amplitude signal")
    for column, message in ((None, "set column"), (4, "set column"), (1, "that of the times"), ("sgnal", "'signal'")):
        with pytest.raises(cem.InputError, match=message):
            read_wavelet(path, None, column=column)
    np.savetxt(path, np.c_[PULSE, -PULSE, PULSE])
    assert_is_pulse(read_wavelet(path, None, 0.002, column=1))


def test_an_empty_last_column_hides_no_header_and_a_count_passes_for_no_sample(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("amplitude,time (min),notes\n1,0,\n3,0.5,\n")
    assert read_wavelet(path, None) == cem.Samples([0, 30], [1, 3])
    path.write_text("time (min),left,notes\n0,1,\n0.5,3,\n")
    assert read_signals(path, 1, None, None).time.values.tolist() == [0, 30]
    np.savetxt(path, PULSE, header="100", comments="")
    with pytest.warns(cem.AccuracyWarning, match="if it is their count"):
        read_wavelet(path, None, 0.002)


def test_a_workflow_sends_the_wavelet_of_a_trace_to_positions_after_a_count(tmp_path):
    write_traces(tmp_path / "w.su", np.array([-PULSE, PULSE]), {117: 2000})
    (tmp_path / "p.dat").write_text("2\n50.0 0.0\n150.0 0.0\n")
    shot = {"shape": {"kind": "point", "at": {"x": 100.0}}, "wavelet": {"kind": "samples", "file": "w.su", "column": 2}}
    path = write_workflow(
        tmp_path / "w.toml",
        grid={"dims": ["x"], "cells": {"x": 100}, "spacing": 2.0},
        medium={"velocity": 2000.0},
        basis=None,
        shots=[shot],
        receivers={"at": {"file": "p.dat", "columns": ["x", "y"]}},
        solve={"scheme": "fine"},
        time={"end": 0.15},
    )
    traces = cem.load_workflow(path).run().traces[0].compute()
    assert traces.receiver_x.values.tolist() == [50, 150]
    assert traces.idxmax("trace_time").values == pytest.approx([0.125, 0.125], abs=1e-3)


@pytest.mark.parametrize("delimiter", [" ", "\t", ",", ";"])
@pytest.mark.parametrize("start", ["{n}\n", "{n}\n# x,y,z\n", "stations\n{n}\n", "{n}\nx,y,z\n", "x,y,z\n{n}\n"])
@pytest.mark.parametrize("count", [1, 3])
def test_a_count_above_the_positions(tmp_path, start, delimiter, count):
    path = tmp_path / "p.dat"
    rows = "".join(f"{50 * number},0,40\n" for number in range(1, count + 1))
    path.write_text((start.format(n=count) + rows).replace(",", delimiter))
    found = read_positions(path, ("z", "x"), None, None, ["x", "y", "z"])
    assert (found["x"].tolist(), found["z"].tolist()) == ([50, 100, 150][:count], [40] * count)


def test_a_count_and_its_positions_must_be_right(tmp_path):
    path = tmp_path / "p.dat"
    path.write_text("3\n50 40\n100 40\n")
    with pytest.raises(cem.InputError, match=r"line 1: if 3 is the number of positions.*2 follow"):
        read_positions(path, ("z", "x"), None, None, ["x", "z"])
    path.write_text("2\n50 40\nnan 40\n")
    with pytest.raises(cem.InputError, match="line 3: a coordinate is not finite"):
        read_positions(path, ("z", "x"), None, None, ["x", "z"])
    path.write_text("2\n50.0\n100.0\n")
    with pytest.warns(cem.AccuracyWarning, match="if it is a count"):
        assert read_positions(path, ("x",), None, None, ["x"])["x"].tolist() == [2, 50, 100]


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("lon,lat", None),
        ("x (deg),y (deg)", None),
        ("x [°],y [°]", None),
        ("x,y\ndegrees_east,degrees_north", None),
        ("Longitude,Latitude", ["x", "y"]),
        ("# lon,lat", ["x", "y"]),
        ("east,north\ndeg,deg", ["x", "y"]),
        ("station_lon,station_lat\n-,-", ["x", "y"]),
    ],
)
def test_degrees_do_not_pass_for_metres(tmp_path, header, columns):
    (tmp_path / "p.csv").write_text(f"{header}\n8.51,47.31\n8.52,47.33\n")
    with pytest.raises(cem.InputError, match="in degrees; project"):
        read_positions(tmp_path / "p.csv", ("y", "x"), None, None, columns)


def test_degrees_beside_metres_do_no_harm_and_unnamed_ones_are_questioned(tmp_path):
    path = tmp_path / "p.csv"
    grid = cem.Grid({"z": 10, "y": 10, "x": 10}, spacing=10.0)
    path.write_text("lon,lat,x,y,z\n8.51,47.31,10,20,5\n8.52,47.33,30,40,5\n")
    question_degrees(path, read_positions(path, grid.dims, None, None), grid)
    path.write_text("x,y,z\n8.51,47.31,5\n8.52,47.33,5\n")
    with pytest.warns(cem.AccuracyWarning, match="as longitudes and latitudes would"):
        question_degrees(path, read_positions(path, grid.dims, None, None), grid)
