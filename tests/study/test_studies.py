"""Studies, and small versions of the paper's trends."""

import shutil

import numpy as np
import pytest
import xarray as xr
from support import ROOT, changed_files, command, files_of, needs_shared, shot_table, slope, write_workflow

import cem_pipeline as cem
from cem_pipeline.study.cases import make_cases
from cem_pipeline.study.pictures import study_pictures
from cem_pipeline.study.sweep import is_study, read_sweep

PAPER = ROOT / "workflows" / "paper"
SCHEMES = 'solve.scheme = ["standard", "enriched"]'


@pytest.fixture(scope="module")
def small_example1(cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    shutil.copyfile(PAPER / "channels.toml", folder / "channels.toml")

    def study(name, sweep, basis):
        (folder / f"{name}.toml").write_text(
            '[study]\nworkflow = "channels.toml"\n[grid]\ncells = { x = 48, y = 48 }\n[time]\nsnapshots = [0.4]\n'
            f"[basis]\nelements = {{ x = 6, y = 6 }}\n{basis}\n[sweep]\n{sweep}\n{SCHEMES}\n"
        )
        return cem.run_study(folder / f"{name}.toml", client=cluster).isel(time=0)

    return study


@pytest.mark.slow
def test_first_order_or_better_in_h(small_example1):
    study = small_example1("elements", "basis.elements = [3, 6, 12]", "modes = 4")
    np.testing.assert_allclose(study.coarse_size[:, 0], np.sqrt(2) / np.array([3, 6, 12]))
    for name in ("pressure", "velocity"):
        fitted = np.polyfit(np.log(study.coarse_size[:, 0]), np.log(study[name]), 1)[0]
        np.testing.assert_allclose(study[f"{name}_slope"], fitted)
        assert (fitted >= 1).all()
    assert (study.pressure.sel(scheme="enriched") < study.pressure.sel(scheme="standard")).all()


@pytest.mark.slow
def test_errors_fall_with_the_modes(small_example1):
    study = small_example1("modes", "basis.modes = [1, 2, 4]", "")
    assert (study.pressure.diff("modes") < 0).all()
    assert (study.velocity.diff("modes") < 0).all()
    assert (study.spectral_gap.diff("modes") > 0).all()


@pytest.mark.slow
def test_errors_level_off_in_the_layers(small_example1):
    velocity = small_example1("layers", "basis.layers = [1, 3, 4]", "modes = 4").velocity
    assert (velocity.sel(layers=1) > 1.2 * velocity.sel(layers=3)).all()
    np.testing.assert_allclose(velocity.sel(layers=3), velocity.sel(layers=4), rtol=0.05)


@pytest.mark.slow
def test_errors_level_off_in_the_contrast(small_example1):
    pressure = small_example1("contrast", "medium.kappa.contrast = [1e2, 1e4, 1e6]", "modes = 6\nlayers = 4").pressure
    assert (pressure.max("contrast") < 1.5 * pressure.sel(contrast=1e2)).all()


@pytest.mark.slow
def test_each_basis_and_reference_is_made_once_and_a_rerun_resumes(tmp_path, cluster):
    sweep = {
        "basis": {"modes": [2, 3]},
        "shots[0].wavelet.frequency": [1.0, 1.5],
        "solve.scheme": ["standard", "enriched"],
    }
    path = write_workflow(
        tmp_path / "s.toml",
        sweep=sweep,
        receivers={"at": {"x": 0.2, "y": 0.3}},
        time={"end": 0.3, "snapshots": [0.1, 0.3]},
        study={"figures": {"modes": 3, "frequency": 1.5, "scheme": "enriched"}},
    )
    study = cem.run_study(path, client=cluster)
    assert study.pressure.sizes == {"modes": 2, "frequency": 2, "scheme": 2, "time": 2}
    assert study.unknowns[:, 0, 0].values.tolist() == [32, 48]
    assert (study.solve_seconds > 0).all()
    runs = sorted(tmp_path.glob("work/runs/*.zarr"))
    assert (len(list(tmp_path.glob("work/bases/*.zarr"))), len(runs)) == (2, 8 + 2)
    assert {"convergence.png", "gather-3-1.5-enriched.png"} <= {file.name for file in (tmp_path / "s-study").iterdir()}
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "s-study" / "errors.nc"), study)

    alone = cem.load_workflow(write_workflow(tmp_path / "alone.toml", shots=[shot_table(frequency=1.0)])).run(
        client=cluster
    )
    fine = cem.load_workflow(
        write_workflow(
            tmp_path / "fine.toml",
            shots=[shot_table(frequency=1.0)],
            solve={"scheme": "fine"},
            output={"path": "fine.zarr"},
        )
    ).run()
    case = study.sel(modes=3, frequency=1.0, scheme="enriched", time=0.3)
    assert case.pressure.item() == pytest.approx(cem.compare(alone, fine).pressure.item(), rel=1e-3)

    shutil.rmtree(runs[0])
    before = files_of(tmp_path / "work")
    printed = command("study", path, "--workers", 1).stdout
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "s-study" / "errors.nc").pressure, study.pressure)
    assert all(name.startswith(f"runs/{runs[0].stem}") for name in changed_files(before, files_of(tmp_path / "work")))
    assert f"{100 * case.traces.item():.2f}" in printed


@pytest.mark.slow
def test_a_rerun_replaces_its_own_pictures_and_repairs_its_work(tmp_path, cluster):
    def study(modes):
        tables = {"sweep": {"basis.modes": [2, 3]}, "study": {"figures": {"modes": modes}}}
        return cem.run_study(write_workflow(tmp_path / "s.toml", **tables), client=cluster)

    first = study(2)
    (tmp_path / "s-study" / "pressure-mine.png").touch()
    lost, garbled, _ = (next(run.glob("pressure/c/0/0/0/0")) for run in tmp_path.glob("work/runs/*.zarr"))
    lost.unlink()
    garbled.write_bytes(b"not a chunk")
    shutil.rmtree(tmp_path / "work" / "bases")
    xr.testing.assert_allclose(study(3)[["pressure", "spectral_gap"]], first[["pressure", "spectral_gap"]])
    assert {file.name for file in tmp_path.glob("s-study/pressure*")} == {"pressure-3.png", "pressure-mine.png"}


@pytest.mark.slow
def test_a_whole_table_sweeps_and_errors_of_zero_are_drawn(tmp_path, cluster):
    sweep = {"time": [{"end": 0.1}, {"end": 0.2}]}
    study = cem.run_study(write_workflow(tmp_path / "s.toml", solve={"scheme": "fine"}, sweep=sweep), client=cluster)
    assert study.pressure.dims == ("time_table", "time")
    np.testing.assert_array_equal(study.pressure, [[0, np.nan], [np.nan, 0]])
    assert (tmp_path / "s-study" / "convergence.png").exists()


@pytest.mark.slow
def test_a_refused_run_is_named_and_the_others_are_kept(tmp_path, cluster):
    with pytest.raises(cem.InputError, match=r"with step = 0\.3: .*unstable"):
        cem.run_study(write_workflow(tmp_path / "s.toml", sweep={"time.step": [0.3, 0.002]}), client=cluster)
    before = files_of(tmp_path / "work")
    cem.run_study(write_workflow(tmp_path / "s.toml", sweep={"time.step": [0.002]}), client=cluster)
    assert files_of(tmp_path / "work") == before


@pytest.mark.slow
def test_tables_and_booleans_sweep_on_one_axis_and_warnings_are_kept(tmp_path, cluster):
    path = write_workflow(
        tmp_path / "s.toml",
        grid={"dims": ["x"], "extent": {"x": 1.0}, "cells": {"x": 60}},
        medium={"kappa": 1.0},
        shots=[{"shape": {"kind": "point", "at": {"x": 0.4}}, "wavelet": {"kind": "ricker", "frequency": 2.0}}],
        basis={"elements": {"x": 1}, "modes": 4},
        receivers={"at": {"x": [0.2, 0.7]}},
        time={"end": 1.5, "snapshots": [1.5]},
        sweep={"solve.near_source": [True, False], "basis.elements.x": [12, 3]},
        study={"figures": {"near_source": True, "x": 12}},
    )
    study = cem.run_study(path, client=cluster).sel(near_source=True)
    assert study.traces_slope.item() == pytest.approx(slope([1 / 12, 1 / 3], study.traces))
    assert ["too few modes" in message for message in study.warnings.values] == [False, True]
    assert {file.name for file in tmp_path.glob("s-study/*.png")} == {"convergence.png", "gather-True-12.png"}
    assert "cem study" in command("run", path).stderr


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"basis.mode": [1, 2]}, "did you mean 'modes'"),
        ({"basis.modes": [2, 99]}, "with modes = 99"),
        ({"basis.modes": 2}, "must be a list"),
        ({"basis.modes": {"start": 2, "stop": 4, "count": 2}}, "must list its values"),
        ({"basis.store": ["a.zarr", "b.zarr"]}, "would change no result"),
        ({"basis.modes": [2, 2]}, "twice"),
        ({"shots.3.wavelet.frequency": [1.0]}, "names no key"),
        (None, "sweep is missing"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(tmp_path, sweep, message):
    outcome = command("study", write_workflow(tmp_path / "s.toml", sweep=sweep))
    assert (outcome.exit_code, message in outcome.stderr) == (2, True), outcome.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["s.toml"]


@pytest.mark.slow
@needs_shared
def test_the_papers_studies_are_valid_and_share_their_work(tmp_path):
    cases = [
        case
        for path in filter(is_study, cem.write_example("paper", tmp_path).glob("*.toml"))
        for case in make_cases(read_sweep(path))
    ]
    assert len(cases) == 2 * (6 + 4 + 8 + 12 + 4 + 4) + 3
    assert len({case.reference.location for case in cases}) == 3 + 1 + 4


@pytest.mark.slow
def test_swept_names_stay_text_in_the_table_and_the_picture(tmp_path, cluster):
    names = ["a|b.npy", "$x^$.npy", "_c.npy"]
    for number, name in enumerate(names):
        np.save(tmp_path / name, np.full((16, 16), 1.0 + number))
    for stem, other in (("ticks", {}), ("legend", {"basis": {"modes": [2, 3]}})):
        sweep = {"medium": {"kappa": {"file": names}}, **other}
        path = write_workflow(tmp_path / f"{stem}.toml", medium={"kappa": {"file": names[0]}}, sweep=sweep)
        study = cem.run_study(path, client=cluster)
        rows = [line for line in (tmp_path / f"{stem}-study/table.md").read_text().splitlines() if line[:1] == "|"]
        assert len({row.replace("\\|", "").count("|") for row in rows}) == 1
        assert {row[2:].split(" ")[0] for row in rows[2:]} == {r"a\|b.npy", r"\$x^\$.npy", r"\_c.npy"}
    legend = study_pictures(read_sweep(path), [], study)["convergence.png"]().axes[0].get_legend()
    assert len(legend.texts) == 3


@pytest.mark.slow
def test_a_study_measures_recorded_velocities(tmp_path, cluster):
    receivers = {"at": {"x": 0.2, "y": 0.5}, "record": "velocity_x"}
    path = write_workflow(tmp_path / "s.toml", receivers=receivers, sweep={"basis": {"modes": [2, 12]}})
    errors = cem.run_study(path, client=cluster).traces_velocity_x
    assert errors[1] < errors[0]
    assert "traces_velocity_x %" in (tmp_path / "s-study/table.md").read_text()
