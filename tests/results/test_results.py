import json
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from support import LINE, PULSE, box_grid, changed_files, files_of, relative, slow_but, start_command, write_workflow

import cem_pipeline as cem
from cem_pipeline.online.spaces import basis_space
from cem_pipeline.online.spaces.basis_space import BasisSpace
from cem_pipeline.online.spaces.fluid_basis import FluidBasis
from cem_pipeline.results.writer import ResultWriter

HOW = {"end": 0.6, "snapshots": [0.3, 0.6], "trace_interval": 0.01}


def shots(count):
    return cem.Shot(cem.Point({"x": np.linspace(0.1, 1.1, count), "y": 0.3}), cem.Ricker(3.0))


@pytest.fixture(scope="module")
def system(basis):
    return cem.assemble(basis)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", ["result.zarr", "result.nc"])
def test_a_result_opens_in_plain_xarray(system, basis, tmp_path, name):
    expected = system.solve(shots(3), LINE, **HOW)
    system.solve(shots(3), LINE, **HOW, path=tmp_path / name).close()
    assert [path.name for path in tmp_path.iterdir()] == [name]
    with xr.open_dataset(tmp_path / name) as result:
        xr.testing.assert_allclose(result, expected, atol=1e-12)
        assert result.attrs == expected.attrs | {"checksums": result.checksums}
        assert result.pressure.dims == ("shot", "time", "y", "x")
        assert result.velocity_x.sizes == {"shot": 3, "time": 2, "y": 22, "x_face": 28}
        assert result.velocity_y.dims == ("shot", "time", "y_face", "x")
        assert result.traces.dims == ("shot", "receiver", "trace_time")
        assert result.energy.dims == ("shot", "time")
        np.testing.assert_allclose(result.trace_time, np.linspace(0, 0.6, 61))
        np.testing.assert_allclose(result.coords["source_x"], [0.1, 0.6, 1.1])
        np.testing.assert_allclose(result.coords["receiver_y"], 0.7)
        assert result.basis_fingerprint == basis.fingerprint


def test_traces_are_the_pressure_at_the_receivers(system):
    result = system.solve(PULSE, LINE, **HOW, near_source=False).compute()
    sampled = result.pressure.interp(x=result.receiver_x, y=result.receiver_y)
    assert relative(result.traces.isel(trace_time=[30, 60]), sampled.transpose("shot", "receiver", "time")) < 1e-10


def test_fields_are_rebuilt_only_where_selected(system, monkeypatch):
    rebuilt, original = [], BasisSpace.pressure_field
    monkeypatch.setattr(BasisSpace, "pressure_field", lambda s, c: rebuilt.append(c) or original(s, c))
    result = system.solve(shots(20), **HOW)
    assert not rebuilt
    assert result.pressure.isel(shot=7, time=1).values.any()
    assert [coefficients.shape[1] for coefficients in rebuilt] == [1]


def test_a_point_source_touches_only_the_element_under_it(basis, monkeypatch):
    touched, original = set(), FluidBasis.interior
    monkeypatch.setattr(FluidBasis, "interior", lambda s, e: touched.add(e) or original(s, e))
    shot = cem.Shot(cem.Point({"x": 0.1, "y": 0.1}), cem.Ricker(3.0))
    cem.assemble(basis).solve(shot, cem.Receivers({"x": 1.1, "y": 0.9}), end=1.0)
    assert touched == {(0, 0), (4, 5)}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["result.zarr", "result.nc"])
def test_a_result_is_kept_repeated_or_replaced_on_request(system, tmp_path, name):
    path = tmp_path / name
    system.solve(PULSE, end=0.5, path=path).close()
    before = files_of(tmp_path)
    system.solve(PULSE, end=0.5, path=path).close()
    with pytest.raises(cem.InputError, match=r"other inputs.*overwrite=True"):
        system.solve(PULSE, end=0.4, path=path)
    with pytest.raises(cem.InputError, match="unstable"):
        system.solve(PULSE, end=0.4, step=0.1, path=path, overwrite=True)
    assert files_of(tmp_path) == before
    assert system.solve(PULSE, end=0.4, path=path, overwrite=True).time == 0.4


@pytest.mark.parametrize("name", ["out.zarr/mine.txt", "out.zarr", "out.nc", "out.zarr.partial/mine.txt"])
def test_overwrite_never_deletes_what_we_did_not_write(system, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = files_of(tmp_path)
    with pytest.raises(cem.InputError):
        system.solve(PULSE, end=0.5, path=tmp_path / ("out.nc" if "nc" in name else "out.zarr"), overwrite=True)
    assert files_of(tmp_path) == before


def test_a_users_file_inside_a_result_stops_overwrite(system, tmp_path):
    system.solve(PULSE, end=0.5, path=tmp_path / "out.zarr")
    (tmp_path / "out.zarr" / "notes.txt").write_text("mine")
    with pytest.raises(cem.InputError, match=r"notes\.txt"):
        system.solve(PULSE, end=0.4, path=tmp_path / "out.zarr", overwrite=True)


@pytest.mark.slow
def test_an_interrupted_survey_is_unreadable_and_resumes(system, tmp_path, monkeypatch):
    path, how, mark = tmp_path / "out.zarr", {"end": 0.5, "step": 2e-3}, ResultWriter.mark_finished

    def interrupt_in_the_third_block(writer, block):
        if block == 2:
            raise KeyboardInterrupt
        mark(writer, block)

    with monkeypatch.context() as patch:
        patch.setattr(ResultWriter, "mark_finished", interrupt_in_the_third_block)
        with pytest.raises(KeyboardInterrupt):
            system.solve(shots(200), LINE, **how, path=path)
    assert not path.exists()
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(f"{path}.partial", consolidated=False)
    with pytest.raises(cem.InputError, match="unfinished"):
        cem.open_result(path)
    with pytest.raises(cem.InputError, match="unfinished result from other inputs"):
        system.solve(shots(100), LINE, **how, path=path)

    before = files_of(tmp_path / "out.zarr.partial")
    result = system.solve(shots(200), LINE, **how, path=path)
    rewritten = {name for name in changed_files(before, files_of(path)) if name.startswith("traces")}
    assert rewritten == {"traces/c/2/0/0", "traces/c/3/0/0"}
    assert relative(result.traces, system.solve(shots(200), LINE, **how).traces) < 1e-12


@pytest.mark.slow
def test_memory_does_not_grow_with_the_shots(system, tmp_path):
    receivers, peaks = cem.Receivers({"x": np.linspace(0, 1.2, 30), "y": 0.5}), []
    for count in (512, 2048):
        tracemalloc.start()
        system.solve(shots(count), receivers, end=1.0, path=tmp_path / f"{count}.zarr", client=cem.Cluster(workers=1))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.1 * (2048 - 512) * 30 * 401 * 8


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["enriched", "fine"])
@pytest.mark.parametrize("name", slow_but(["out.zarr"], [None, "out.zarr", "out.nc"]))
def test_blocks_on_dask_equal_blocks_here(basis, cluster, tmp_path, scheme, name):
    system, how = cem.assemble(basis, scheme), {**HOW, "step": 1e-3}
    path = name and tmp_path / name
    remote = system.solve(shots(9), LINE, **how, path=path, client=cluster.client)
    xr.testing.assert_allclose(remote, system.solve(shots(9), LINE, **how), atol=1e-9)


def test_modes_are_cached_with_the_store(store, monkeypatch):
    first = cem.assemble(cem.open_basis(store)).solve(PULSE, LINE, end=1.0)
    monkeypatch.setattr(basis_space, "diagonalise", None)
    xr.testing.assert_identical(cem.assemble(cem.open_basis(store)).solve(PULSE, LINE, end=1.0), first)


def test_a_damaged_cache_is_named_and_recomputed(store):
    first = cem.assemble(cem.open_basis(store)).solve(PULSE, LINE, end=1.0)
    next(store.glob("cache/*/shapes/c/0/0")).unlink()
    assert cem.open_basis(store).verify().arrays[0].startswith("cache/enriched-modes")
    assert relative(cem.assemble(cem.open_basis(store)).solve(PULSE, LINE, end=1.0).traces, first.traces) < 1e-9
    assert not cem.open_basis(store).verify()


@pytest.mark.slow
def test_two_processes_solve_from_one_store_at_once(store, tmp_path):
    tables = {"grid": None, "medium": None, "basis": {"store": store.name}}
    workflows = [write_workflow(tmp_path / f"{name}.toml", **tables, output={"path": f"{name}.zarr"}) for name in "ab"]
    for process in [start_command("solve", workflow) for workflow in workflows]:
        assert (process.communicate()[1], process.returncode)[1] == 0
    first, second = (xr.open_dataset(tmp_path / f"{name}.zarr") for name in "ab")
    assert relative(first.pressure, second.pressure) < 1e-9
    assert json.loads(first.workflow)["output"] == {"path": "a.zarr"}
    assert len(list(store.glob("cache/enriched-*"))) == 1
    assert not cem.open_basis(store).verify()


def test_compare_uses_the_weighted_norms(system):
    reference = system.solve(shots(2), LINE, **HOW).compute()
    result = reference.copy(deep=True)
    result.pressure[0, 1, 3, 4] += 1.0
    result["velocity_x"] *= 1.01
    result["velocity_y"] *= 1.01
    result.traces[1] *= 0.9
    errors = cem.compare(result, reference)
    norm = float((reference.rho * reference.pressure[:, 1] ** 2).sum())
    np.testing.assert_allclose(errors.pressure, [0, np.sqrt(float(reference.rho[3, 4]) / norm)])
    np.testing.assert_allclose(errors.velocity, 0.01)
    np.testing.assert_allclose(errors.traces_by_shot, [0, 0.1])
    assert errors.traces == pytest.approx(relative(result.traces, reference.traces))
    with pytest.raises(cem.InputError, match="different trace_time"):
        cem.compare(result.isel(trace_time=slice(5)), reference)


def test_results_on_different_grids_are_compared_by_their_traces(caplog):
    coarse, fine = (cem.assemble(cem.Medium(1.0, grid=box_grid((n, n)))).solve(PULSE, LINE, **HOW) for n in (40, 80))
    errors = cem.compare(coarse, fine)
    assert set(errors) == {"traces", "traces_by_shot"}
    assert errors.traces == pytest.approx(relative(coarse.traces, fine.traces))
    assert "Only their traces are compared" in caplog.text
    with pytest.raises(cem.InputError, match="different grids"):
        cem.compare(coarse.drop_vars("traces"), fine)


@pytest.mark.slow
def test_modes_of_a_replaced_basis_never_serve_the_new_one(basis, store, cluster):
    old = cem.assemble(cem.open_basis(store))
    new = cem.build_basis(basis.medium, store, elements=basis.elements, modes=4, layers=3, rebuild=True, client=cluster)
    expected = cem.assemble(new).solve(PULSE, LINE, end=1.0, step=2e-4)
    old.solve(PULSE, LINE, end=1.0, integrator="modal")
    assert relative(cem.assemble(new).solve(PULSE, LINE, end=1.0).traces, expected.traces) < 1e-4


def test_what_appears_at_the_path_during_a_run_is_kept(system, tmp_path, monkeypatch):
    mark = ResultWriter.mark_finished
    monkeypatch.setattr(
        ResultWriter, "mark_finished", lambda *own: (mark(*own), (tmp_path / "out.nc").write_text("mine"))
    )
    with pytest.raises(cem.InputError, match="not a result"):
        system.solve(PULSE, end=0.5, path=tmp_path / "out.nc")
    assert (tmp_path / "out.nc").read_text() == "mine"


def test_a_task_of_an_abandoned_attempt_cannot_write_into_the_next(system, tmp_path, monkeypatch):
    writers, mark = [], ResultWriter.mark_finished

    def abandon_the_first(writer, block):
        writers.append(writer)
        if len(writers) == 1:
            raise KeyboardInterrupt
        with pytest.raises(cem.StoreError, match="was replaced"):
            mark(writers[0], block)
        mark(writer, block)

    monkeypatch.setattr(ResultWriter, "mark_finished", abandon_the_first)
    with pytest.raises(KeyboardInterrupt):
        system.solve(PULSE, end=0.5, path=tmp_path / "out.zarr")
    assert system.solve(PULSE, end=0.5, path=tmp_path / "out.zarr").energy > 0
