"""The two promises: programs keep working, and stored data keeps opening. Add to tests/formats; never regenerate it."""

import inspect
import json
import re
import shutil

import pytest
import typer
import xarray as xr
import zarr
from support import ROOT, changed_files, command, files_of, relative, shot_table, workflow_tables, write_workflow

import cem_pipeline as cem
from cem_pipeline.cli.app import app

FORMATS = ROOT / "tests" / "formats"


def public_surface():
    """One line for each name, argument, flag and workflow key that a program can rely on."""

    def arguments(name, function):
        yield name
        for place, (argument, parameter) in enumerate(inspect.signature(function).parameters.items()):
            default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
            yield f"{name}({'' if parameter.kind is parameter.KEYWORD_ONLY else f'{place}: '}{argument}{default})"

    for name in cem.__all__:
        value = getattr(cem, name)
        is_error = isinstance(value, type) and issubclass(value, Exception)
        made_for_users = name in ("Basis", "System", "Workflow")
        yield from arguments(name, value) if callable(value) and not (is_error or made_for_users) else [name]
        for member in dir(value) if isinstance(value, type) and not is_error else ():
            if not member.startswith("_"):
                attribute = getattr(value, member)
                yield from arguments(f"{name}.{member}", attribute) if callable(attribute) else [f"{name}.{member}"]
    for name, subcommand in typer.main.get_command(app).commands.items():
        yield from (f"cem {name} {flag}" for parameter in subcommand.params for flag in parameter.opts)
    for table in workflow_tables():
        yield from (f"{table.__name__}.{key}" for key in table.model_fields)


def test_the_public_surface_only_grows_and_only_on_purpose():
    recorded, current = set((FORMATS / "surface.txt").read_text().splitlines()), set(public_surface())
    as_required = {re.sub(r"=.*\)$", ")", line) for line in current}  # a required argument may gain a default
    assert not recorded - current - as_required, "released programs rely on these"
    assert not current - recorded, "add these to surface.txt if they are meant to last"


@pytest.mark.parametrize("archive", sorted(FORMATS.glob("format-*.zip")), ids=lambda path: path.stem)
def test_released_stores_and_results_open_and_give_the_same_waves(archive, tmp_path):
    shutil.unpack_archive(archive, tmp_path)
    assert not cem.open_basis(tmp_path / "basis.zarr").verify()
    assert command("run", tmp_path / "workflow.toml").stderr.count("nothing to compute") == 2
    stored = xr.load_dataset(tmp_path / "result.zarr")
    assert max(error.max() for error in cem.compare(tmp_path / "result.nc", stored).data_vars.values()) < 1e-12
    again = cem.load_workflow(tmp_path / "workflow.toml").solve(overwrite=True)
    for name, values in stored.data_vars.items():
        assert relative(again[name], values) < 1e-5


@pytest.fixture
def survey(tmp_path):
    """A store with cached tiles, sealed results and a gradient, with a blended mass and a PML, from commit 00a47ef."""
    shutil.unpack_archive(FORMATS / "survey-1.zip", tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", ["pml", "fine"])
def test_released_surveys_are_up_to_date_and_are_reproduced_from_their_tiles(survey, name):
    assert not cem.open_basis(survey / "basis.zarr").verify()
    before = files_of(survey)
    assert "nothing to compute" in command("solve", survey / f"{name}.toml").stderr
    assert not changed_files(before, files_of(survey))
    stored = cem.open_result(survey / f"{name}.zarr").load()
    again = cem.load_workflow(survey / f"{name}.toml").solve(overwrite=True)
    assert again.fingerprint == stored.fingerprint
    for variable, values in stored.data_vars.items():
        assert relative(again[variable], values) < 1e-4
    assert not {file for file in changed_files(before, files_of(survey)) if file.startswith("basis.zarr")}


@pytest.mark.parametrize(
    ("action", "result", "fault", "tolerance"),
    [("solve", "lossy.nc", "one Q alone", 2e-3), ("gradient", "gradient.zarr", "pads that were held fixed", 1e-4)],
)
def test_released_results_that_a_correction_has_outdated_are_kept_and_say_so(survey, action, result, fault, tolerance):
    workflow = (survey / result).with_suffix(".toml")
    before = files_of(survey)
    assert fault in command(action, workflow).stderr
    assert not changed_files(before, files_of(survey))
    with cem.open_result(survey / result) as opened:
        stored = opened.load()
    again = getattr(cem.load_workflow(workflow), action)(overwrite=True)
    for name, values in stored.isel(x=slice(-1)).data_vars.items():  # the last cells have gained their pad
        assert relative(again.isel(x=slice(-1))[name], values) < tolerance


def interrupt(result, strategy):
    """Turn a finished result into the draft of a run that ended after its first block."""
    fingerprint = cem.open_result(result).fingerprint
    draft = result.rename(result.with_name(f"{result.name}.partial"))
    progress = draft / "progress"
    progress.mkdir()
    (progress / "plan.json").write_text(json.dumps({"fingerprint": fingerprint, "attempt": "a", "strategy": strategy}))
    (draft / "zarr.json").rename(progress / "root.json")
    (progress / "0").touch()


@pytest.mark.parametrize(
    ("name", "chosen"),
    [
        ("pml", {"integrator": "implicit", "band": 2.19, "tolerance": 0.005, "octave": 2}),
        ("fine", {"integrator": "leapfrog", "step": 0.00625}),
    ],
)
def test_a_draft_of_the_second_release_resumes_as_it_began(survey, name, chosen):
    stored = xr.load_dataset(survey / f"{name}.zarr")
    defaults = {"near_source": True, "block": 1, "step": None, "warp": None, "band": None, "tolerance": 1e-3}
    defaults |= {"is_rough": False, "octave": 0, "receiver_block": None, "oversampling": 1}
    interrupt(survey / f"{name}.zarr", defaults | chosen)
    zarr.open_array(survey / f"{name}.zarr.partial/traces")[1] = 0.0
    assert "Resuming: 1 of 2 blocks" in command("solve", survey / f"{name}.toml").stderr
    assert relative(cem.open_result(survey / f"{name}.zarr").traces, stored.traces) < 1e-4


def test_a_released_store_serves_the_frequency_that_it_was_chosen_for(tmp_path):
    shutil.unpack_archive(FORMATS / "sponge-1.zip", tmp_path)
    basis = cem.open_basis(tmp_path / "basis.zarr")
    assert cem.build_basis(basis.medium, basis.path, max_frequency=2.0, workers=1).fingerprint == basis.fingerprint


def test_a_draft_of_the_released_damped_modes_resumes_with_its_sponge(tmp_path, cluster):
    tables = {"boundary": {"x_max": "absorbing"}, "receivers": {"at": {"x": 0.9, "y": 0.5}}, "time": {"end": 3.0}}
    workflow = cem.load_workflow(write_workflow(tmp_path / "w.toml", **tables, shots=[shot_table(x=[0.3, 0.6])]))
    whole = workflow.run(client=cluster).load()
    strategy = {"near_source": True, "block": 1, "step": None, "top": None, "by_receivers": False}
    interrupt(tmp_path / "result.zarr", strategy)
    assert relative(workflow.solve().traces, whole.traces) < 1e-6


@pytest.mark.parametrize(("workflow", "result"), [("workflow.toml", "result.zarr"), ("fine.toml", "fine.nc")])
def test_a_result_with_the_sponge_stays_until_it_is_overwritten_with_the_corrected_one(workflow, result, tmp_path):
    shutil.unpack_archive(FORMATS / "sponge-1.zip", tmp_path)
    old, before = xr.load_dataset(tmp_path / result), files_of(tmp_path)
    outcome = command("run", tmp_path / workflow)
    assert (outcome.exit_code, "--overwrite gives the corrected answer" in outcome.stderr) == (0, True)
    assert not {name for name in changed_files(before, files_of(tmp_path)) if name.startswith(result)}

    assert command("run", tmp_path / workflow, "--overwrite").exit_code == 0
    assert "--overwrite" not in command("run", tmp_path / workflow).stderr
    assert (
        files_of(tmp_path / "basis.zarr/records").items()
        <= {name.removeprefix("basis.zarr/records/"): file for name, file in before.items()}.items()
    )
    grid = cem.Grid({"y": 43, "x": 20}, spacing={"y": 0.1, "x": 0.1}, origin={"y": -4.0})
    survey = cem.Shot(cem.Point({"x": 0.15, "y": 0.05}), cem.Ricker(0.8)), cem.Receivers({"x": [1.0, 1.9], "y": 0.05})
    deep = cem.assemble(cem.Medium(1.0, grid=grid, mass="lumped")).solve(*survey, end=5.0, trace_interval=0.1)
    assert relative(xr.load_dataset(tmp_path / result).traces, deep.traces) < 0.01 < relative(old.traces, deep.traces)
