import json
import shutil

import numpy as np
import pytest
import xarray as xr
from support import command, files_of, relative, shot_table, start_command, write_workflow

import cem_pipeline as cem

RECORDED = {"receivers": {"at": {"x": {"start": 0.1, "stop": 0.9, "count": 9}, "y": 0.2}}}
TIME = {"end": 0.3, "snapshots": [0.1, 0.3]}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    process = start_command("run", write_workflow(folder / "w.toml", **RECORDED, time=TIME), "--workers", 1)
    output, messages = process.communicate()
    assert (process.returncode, output) == (0, ""), messages
    assert "Integrator: modal" in messages
    fine = write_workflow(
        folder / "fine.toml", **RECORDED, time=TIME, basis=None, solve={"scheme": "fine"}, output={"path": "fine.nc"}
    )
    assert command("run", fine).exit_code == 0
    return folder


def test_repeating_a_finished_workflow_changes_nothing(finished):
    before = files_of(finished)
    for name in ("run", "build", "solve"):
        outcome = command(name, finished / "w.toml")
        assert outcome.exit_code == 0
        assert "nothing to compute" in outcome.stderr
    assert files_of(finished) == before


def test_info_and_verify(finished):
    facts = json.loads(command("info", finished / "basis.zarr", "--json").stdout)
    assert (facts["complete"], facts["elements"], facts["dimension"]) == (True, {"y": 4, "x": 4}, 48)
    assert f"{facts['spectral_gap']:.4g}" in command("info", finished / "basis.zarr").stdout
    assert command("verify", finished / "basis.zarr").exit_code == 0


@pytest.mark.slow
def test_compare(finished):
    errors = json.loads(command("compare", finished / "result.zarr", finished / "fine.nc", "--json").stdout)
    result, fine = xr.open_dataset(finished / "result.zarr"), xr.open_dataset(finished / "fine.nc")
    assert errors["time"] == [0.1, 0.3]
    assert errors["pressure"][1] == pytest.approx(relative(result.pressure[0, 1], fine.pressure[0, 1]))
    assert errors["traces"] == pytest.approx(relative(result.traces, fine.traces))
    assert f"{errors['velocity'][1]:.2%}" in command("compare", finished / "result.zarr", finished / "fine.nc").stdout


@pytest.mark.slow
def test_plot(finished, tmp_path):
    arguments = finished / "result.zarr", "--reference", finished / "fine.nc", "--kind", "gather"
    assert command("plot", *arguments, "-o", tmp_path / "gather.png").exit_code == 0
    assert (tmp_path / "gather.png").read_bytes().startswith(b"\x89PNG")


def test_the_store_is_enough_to_solve(finished, tmp_path):
    shutil.copytree(finished / "basis.zarr", tmp_path / "moved.zarr")
    tables = {"grid": None, "medium": None, "basis": {"store": "moved.zarr"}, "time": TIME, **RECORDED}
    assert command("solve", write_workflow(tmp_path / "w.toml", **tables)).exit_code == 0
    xr.testing.assert_allclose(xr.open_dataset(tmp_path / "result.zarr"), xr.open_dataset(finished / "result.zarr"))


def test_solve_never_builds(tmp_path):
    outcome = command("solve", write_workflow(tmp_path / "w.toml"))
    assert outcome.exit_code == 2
    assert "cem build" in outcome.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["w.toml"]


def test_init_lists_writes_and_never_replaces(tmp_path):
    assert "example1" in command("init").stdout
    for name in cem.list_examples():
        assert command("init", name, tmp_path / "new").exit_code == 0
    assert cem.load_workflow(tmp_path / "new" / "example1.toml").medium.kappa.shape == (400, 400)
    (tmp_path / "new" / "example1.toml").write_text("edited")
    assert command("init", "example1", tmp_path / "new").exit_code == 2
    assert (tmp_path / "new" / "example1.toml").read_text() == "edited"
    assert "did you mean 'example" in command("init", "exampel1", tmp_path).stderr


def test_lines_lists_and_files_of_shots(finished, tmp_path):
    (tmp_path / "points.csv").write_text("name,y,x\nA,0.1,0.2\nB,0.3,0.4\n")
    (tmp_path / "wavelet.csv").write_text("time,value\n0,0\n0.1,1\n0.2,0\n")
    shots = [
        shot_table(x={"start": 0.2, "stop": 0.8, "count": 3}),
        shot_table(x=[0.1, 0.9], y=[0.3, 0.7]),
        {
            "shape": {"kind": "point", "at": {"file": "points.csv"}},
            "wavelet": {"kind": "samples", "file": "wavelet.csv"},
        },
    ]
    workflow = write_workflow(
        tmp_path / "w.toml", shots=shots, basis={"store": str(finished / "basis.zarr")}, **RECORDED
    )
    assert command("solve", workflow).exit_code == 0
    result = xr.open_dataset(tmp_path / "result.zarr")
    assert "pressure" not in result
    np.testing.assert_allclose(result.source_x, [0.2, 0.5, 0.8, 0.1, 0.9, 0.2, 0.4])
    np.testing.assert_allclose(result.source_y, [0.5, 0.5, 0.5, 0.3, 0.7, 0.1, 0.3])


UNIT_SQUARE = {"extent": {"x": 1.0, "y": 1.0}}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"medium": {"kappa": {"file": "negative.npy"}}},
            "kappa must be positive and finite, but it is -1 at index (y=3, x=5)",
        ),
        ({"medium": {"kappa": {"file": "negative.npy", "power": 2}}}, "kappa must be positive"),
        ({"medium": {"kappa": 1.0, "rho": {"file": "nan.npy"}}}, "it is nan at index (y=3, x=5)"),
        ({"medium": {"kappa": 0}}, "kappa must be positive"),
        ({"grid": UNIT_SQUARE, "medium": {"kappa": {"file": "ones.npy"}, "rho": {"file": "small.npy"}}}, "(4, 6)"),
        ({"medium": {"kappa": {"file": "absent.npy"}}}, "absent.npy does not exist"),
        ({"medium": {"kappa": {"file": "pickled.npy"}}}, "never loaded"),
        ({"medium": {"kappa": "ones.npy"}}, "medium.kappa: a field is a number"),
        ({"medium": {"kappa": 1.0, "velocity": 1.0}}, "either kappa"),
        ({"medium": {"kappa": {"preset": "chanels"}}}, "did you mean 'channels'"),
        ({"basis": {"elements": {"x": 4, "y": 4}, "modes": 17}}, "modes = 17 is more than the 16 cells"),
        ({"basis": {"elements": {"x": 40, "y": 4}, "modes": 1}}, "40 elements along x"),
        ({"basis": {"elements": {"x": 4, "z": 4}, "modes": 1}}, "unknown axis 'z'"),
        ({"basis": {"elements": [4, 4], "modes": 1}}, "basis.elements must be a valid integer"),
        ({"basis": {"elements": {"x": 4, "y": 4}, "mode": 3}}, "basis: unknown key 'mode'; did you mean 'modes'?"),
        ({"basis": {"elements": {"x": 4, "y": 4}, "modes": 2.5}}, "basis.modes must be a valid integer"),
        ({"shots": [shot_table(x=1.5)]}, "shots[0]: the source at x = 1.5 is outside the domain"),
        ({"shots": [shot_table(frequency=-1)]}, "shots[0].wavelet.frequency must be greater than 0"),
        ({"shots": [{**shot_table(), "shape": {"kind": "gausian"}}]}, "did you mean 'gaussian'"),
        ({"shots": [{**shot_table(), "shape": {"kind": "point"}}]}, "shots[0].shape.at is missing"),
        (
            {
                "shots": [{"initial_pressure": {"file": "small.npy"}}],
                "grid": UNIT_SQUARE,
                "medium": {"kappa": {"file": "ones.npy"}},
            },
            "(4, 6)",
        ),
        ({"shots": None}, "[[shots]]"),
        ({"receivers": {"at": {"x": -0.1, "y": 0.5}}}, "a receiver at x = -0.1 is outside"),
        ({"time": {"end": 0.3, "snapshots": [0.4]}}, "snapshot at 0.4 is outside"),
        ({"time": {"end": 0.3, "step": 0.1}, "solve": {"scheme": "fine"}}, "unstable: the limit"),
        ({"solve": {"scheme": "enrich"}}, "did you mean 'enriched'"),
        ({"boundary": {"y_min": "fre"}}, "did you mean 'free'"),
        ({"outptu": {"path": "a.zarr"}}, "did you mean 'output'"),
        ({"output": {"path": "result.txt"}}, ".zarr or .nc"),
        ({"output": {"path": "basis.zarr"}}, "separate paths"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(tmp_path, tables, message):
    for name, value in (("ones", 1.0), ("negative", -1.0), ("nan", np.nan)):
        field = np.ones((16, 16))
        field[3, 5] = value
        np.save(tmp_path / f"{name}.npy", field)
    np.save(tmp_path / "small.npy", np.ones((4, 6)))
    np.save(tmp_path / "pickled.npy", np.array([{}]))
    workflow = write_workflow(tmp_path / "w.toml", **tables)
    before = files_of(tmp_path)
    outcome = command("run", workflow)
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert message in outcome.stderr
    assert len(outcome.stderr.splitlines()) == 1
    assert files_of(tmp_path) == before


@pytest.mark.parametrize("name", ["run", "build", "solve"])
def test_a_store_of_another_medium_is_refused(finished, tmp_path, name):
    shutil.copytree(finished / "basis.zarr", tmp_path / "basis.zarr")
    workflow = write_workflow(tmp_path / "w.toml", medium={"kappa": 2.0})
    before = files_of(tmp_path)
    outcome = command(name, workflow)
    assert outcome.exit_code == 2
    assert "another medium" in outcome.stderr
    assert files_of(tmp_path) == before


def test_run_refuses_to_replace_a_result_before_it_builds(finished, tmp_path):
    shutil.copytree(finished / "result.zarr", tmp_path / "result.zarr")
    assert command("run", write_workflow(tmp_path / "w.toml")).exit_code == 2
    assert not (tmp_path / "basis.zarr").exists()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "warnings"), [("first-run", 0), ("quickstart", 1)])
def test_the_first_examples_run_as_the_manual_says(tmp_path, name, warnings):
    run = start_command("run", cem.write_example(name, tmp_path), "--check", 1)
    messages = run.communicate()[1]
    assert (run.returncode, messages.count("warning:")) == (0, warnings), messages
    assert warnings or "cautious estimate" not in messages
    assert cem.open_result(tmp_path / f"{name}.zarr").check_error < 0.03
