"""Transducers, signals, maps and steady waves in workflow files."""

import json

import numpy as np
import pytest
from support import command, relative, write_workflow

import cem_pipeline as cem
from cem_pipeline.model.survey import frequency_band

PROBE = {"centre": {"x": 0.5, "y": 0.1}, "facing": {"y": 1.0}, "count": 4, "pitch": 0.15, "width": 0.1}
BURST = {"kind": "tone-burst", "frequency": 1.5, "cycles": 2}
FINE = {"solve": {"scheme": "fine"}, "basis": None}
TIMES = np.linspace(0, 1.5, 61)
SIGNALS = np.array([cem.ToneBurst(1.5, 2, delay=0.05 * element)(TIMES) for element in range(4)])


def file_of(folder, name="w", **tables):
    defaults = {
        "medium": {"kappa": 1.0},
        "transducers": {"Probe": PROBE},
        "shots": [{"transducer": "probe", "wavelet": BURST}],
        "receivers": {"transducer": "PROBE"},
        "time": {"end": 1.5},
        "output": {"path": f"{name}.zarr"},
    }
    return write_workflow(folder / f"{name}.toml", **(defaults | tables))


def solved(folder, name="w", **tables):
    return cem.load_workflow(file_of(folder, name, **(FINE | tables))).solve()


def playing(**signals):
    return [{"transducer": "probe", "signals": signals}]


def save_signals(path, scale=1.0):
    np.savetxt(path, np.vstack([1e3 * TIMES, scale * SIGNALS]).T, delimiter=",", header="time (ms),a,b,c,d")


def test_a_workflow_gives_what_python_does_with_one_transducer(tmp_path):
    beam = {"transducer": "probe", "wavelet": BURST, "speed": 1.0}
    shots = [
        beam | {"steer": {"start": -20, "stop": 20, "count": 3}, "apodization": "Hann"},
        beam | {"focus": {"x": [0.4, 0.6], "y": 0.7}, "apodization": [1, 0.5, 0.5, 1]},
        {"transducer": "probe", "wavelet": BURST},
    ]
    workflow = cem.load_workflow(file_of(tmp_path, **FINE, shots=shots, output={"maps": "peak"}))
    result = workflow.solve()
    probe, burst = cem.Transducer(**PROBE), cem.ToneBurst(1.5, 2)
    same = [
        cem.Shot(probe, burst, steer=[-20, 0, 20], speed=1.0, apodization="hann"),
        cem.Shot(probe, burst, focus={"x": [0.4, 0.6], "y": 0.7}, speed=1.0, apodization=[1, 0.5, 0.5, 1]),
        cem.Shot(probe, burst),
    ]
    expected = cem.assemble(workflow.medium).solve(same, cem.Receivers(probe), end=1.5, maps="peak")
    assert result.fingerprint == expected.fingerprint
    assert relative(result.pressure_peak, expected.pressure_peak) < 1e-9
    survey = workflow._survey
    assert {shape.transducer for shot in survey.shots for shape in shot.shape} == {
        survey.recording.receivers.transducer
    }
    np.testing.assert_array_equal(result.steer, [-20, 0, 20, *[np.nan] * 6])
    np.testing.assert_array_equal(result.focus_x, [*[np.nan] * 3, 0.4, 0.6, *[np.nan] * 4])
    np.testing.assert_array_equal(result.element, [*[np.nan] * 5, 0, 1, 2, 3])
    (described,) = json.loads(result.transducers)
    assert (described["count"], described["sends"], described["receives"]) == (4, True, True)


@pytest.mark.slow
def test_signals_come_from_tables_and_a_changed_table_outdates_the_result(tmp_path):
    save_signals(tmp_path / "timed.csv")
    np.savetxt(tmp_path / "backward.txt", SIGNALS.T[::-1])
    timed = solved(tmp_path, "timed", shots=playing(file="timed.csv"))
    backward = solved(tmp_path, "backward", shots=playing(file="backward.txt", interval=0.025, reverse=True))
    probe = cem.Transducer(**PROBE)
    shot = cem.Shot(probe, signals=[cem.ToneBurst(1.5, 2, delay=0.05 * element) for element in range(4)])
    medium = cem.load_workflow(tmp_path / "timed.toml").medium
    expected = cem.assemble(medium).solve(shot, cem.Receivers(probe), end=1.5)
    assert relative(timed.traces, expected.traces) < 0.01
    assert relative(backward.traces, timed.traces) < 1e-6
    assert "up to date" in command("solve", tmp_path / "timed.toml").stderr
    save_signals(tmp_path / "timed.csv", scale=2.0)
    assert "from other inputs" in command("solve", tmp_path / "timed.toml").stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heard.zarr", "heard.nc"])
def test_an_earlier_result_is_played_backwards(tmp_path, name):
    heard = solved(tmp_path, "heard", output={"path": name})
    result = solved(tmp_path, shots=playing(file=name, shot=2, reverse=True))
    probe = cem.Transducer(**PROBE)
    gather = heard.traces[2].load()
    shot = cem.Shot(probe, signals=gather.copy(data=gather.values[:, ::-1]))
    expected = cem.assemble(cem.load_workflow(tmp_path / "w.toml").medium).solve(shot, cem.Receivers(probe), end=1.5)
    assert relative(result.traces, expected.traces) < 1e-4
    for tables, message in [
        ({"shots": playing(file=name)}, "has 4 shots; choose one"),
        ({"shots": playing(file=name, shot=4)}, "there is no shot 4"),
        ({"shots": playing(file=name, shot=0), "transducers": {"probe": PROBE | {"count": 3}}}, "has 4 receivers, but"),
        ({"shots": playing(file=name, shot=0), "output": {"path": name}}, "also where this result goes"),
    ]:
        with pytest.raises(cem.InputError, match=message):
            solved(tmp_path, "refused", **tables)
    turned = {"probe": PROBE | {"facing": {"x": 1.0}, "centre": {"x": 0.1, "y": 0.5}}}
    with pytest.warns(cem.AccuracyWarning, match="recorded elsewhere"):
        cem.load_workflow(
            file_of(tmp_path, "t", **FINE, shots=playing(file=name, shot=0), transducers=turned)
        ).plan_solve()


def test_the_basis_and_the_pads_follow_from_signals_and_frequencies(tmp_path):
    save_signals(tmp_path / "timed.csv")
    automatic = {"basis": {}, "boundary": {"y_max": "absorbing"}}
    for tables in (
        {"shots": playing(file="timed.csv")},
        {"shots": [{"transducer": "probe"}], "time": None, "output": {"frequencies": 2.0}},
        {"time": None, "output": {"frequencies": 0.5}},
        {"output": {"frequencies": [0.5, 4.0]}},
    ):
        workflow = cem.load_workflow(file_of(tmp_path, **automatic, **tables))
        assert workflow._band() == frequency_band(workflow._survey.shots)
    outcome = command("run", tmp_path / "w.toml", "--dry-run", "--workers", 1)
    assert outcome.exit_code == 0, outcome.stderr


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"transducers": None}, r"describe it in a table \[transducers.probe\]"),
        ({"receivers": {"transducer": "prob"}}, "transducer 'prob'"),
        ({"transducers": {"probe": PROBE | {"width": 0.2}}}, "transducers.probe: elements of width 0.2 overlap"),
        ({"receivers": {"transducer": "probe", "at": {"x": 0.5, "y": 0.5}}}, "either at or transducer"),
        ({"receivers": {"transducer": "probe", "record": "velocity_x"}}, "neither follow nor record"),
        ({"shots": [{"wavelet": BURST, "steer": 5}]}, "steer belongs to the shot of a transducer"),
        ({"shots": [{"transducer": "probe", "wavelet": BURST, "steer": 5}]}, "go with speed"),
        ({"shots": [{"transducer": "probe", "wavelet": BURST, "apodization": "hamming"}]}, "apodization 'hamming'"),
        ({"shots": [{"transducer": "probe"}]}, "needs both a shape and a wavelet"),
        ({"shots": playing(file="lost.zarr")}, "signals: there is no result at .*lost.zarr"),
        ({"shots": playing(file="lost.csv")}, "lost.csv does not exist"),
        ({"shots": playing(file="bare.txt")}, "has 4 columns; it needs the times"),
        ({"shots": playing(file="timed.csv", interval=0.1)}, "has 5 columns; with interval"),
        ({"shots": playing(file="short.txt", interval=0.1)}, "only rises, as times do"),
        ({"shots": playing(file="counted.txt")}, "like sample numbers"),
        ({"shots": playing(file="timed.csv", shot=0)}, "shot belongs to a result"),
        ({"shots": playing(file="timed.csv"), "output": {"frequencies": 1.0}}, "no signals or initial data"),
        ({"output": {"maps": "mean"}}, "map 'mean'"),
        ({"output": {"maps": "peak", "frequencies": 1.0}, "time": None}, r"need \[time\]"),
        ({"output": {"frequencies": [-1.0]}}, "positive numbers"),
        ({"time": None}, r"unless \[output\] has frequencies"),
    ],
)
def test_bad_input_is_refused_with_its_cause(tmp_path, tables, message):
    save_signals(tmp_path / "timed.csv")
    np.savetxt(tmp_path / "bare.txt", SIGNALS.T)
    np.savetxt(tmp_path / "short.txt", np.vstack([TIMES, SIGNALS[:3]]).T)
    np.savetxt(tmp_path / "counted.txt", np.vstack([np.arange(TIMES.size), SIGNALS]).T)
    with pytest.raises(cem.InputError, match=message):
        solved(tmp_path, **tables)


def test_a_gradient_takes_transducers_and_needs_traces_in_time(tmp_path):
    solved(tmp_path, "observed", medium={"kappa": 1.1})
    tables = {**FINE, "gradient": {"observed": "observed.zarr"}}
    output = {"maps": "peak", "frequencies": 1.0}
    gradient = cem.load_workflow(file_of(tmp_path, **tables, output=output)).gradient()
    assert gradient.gradient_kappa.sum() < 0
    with pytest.raises(cem.InputError, match="needs traces in time"):
        cem.load_workflow(file_of(tmp_path, **tables, time=None, output={"frequencies": 1.0})).gradient()


@pytest.mark.slow
@pytest.mark.parametrize("time", [None, {"end": 1.5}])
def test_a_study_measures_maps_and_steady_waves(tmp_path, cluster, time):
    output = {"frequencies": [0.8, 1.2]} | ({"maps": "rms"} if time else {})
    tables = {"sweep": {"basis": {"modes": [2, 6]}}, "study": {"figures": {"modes": 6}}}
    tables["basis"] = {"elements": 4, "layers": 2, "weight": "wave", "penalty": "gap"}
    path = file_of(tmp_path, **tables, time=time, output=output, boundary={"y_max": "absorbing"})
    study = cem.run_study(path, client=cluster)
    for name in ["pressure_steady", "traces_steady", *["pressure_rms"] * bool(time)]:
        assert study[name][1] < study[name][0]
    assert (tmp_path / "w-study" / "pressure_amplitude-6.png").is_file()
