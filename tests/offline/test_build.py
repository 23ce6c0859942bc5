import numpy as np
import plain
import pytest
import xarray as xr
import zarr
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from support import changed_files, command, files_of, relative, rough_medium, shot_table, stored_bytes, write_workflow

import cem_pipeline as cem
from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.offline import physics, tasks
from cem_pipeline.offline.schedule import make_schedule
from cem_pipeline.store.audit import Inventory

SETTINGS = {"elements": {"y": 5, "x": 6}, "modes": 4, "layers": 2}


@pytest.mark.slow_but_first
@pytest.mark.parametrize("batch", [1, 7, 1000])
def test_any_batch_gives_the_same_store(basis, cluster, tmp_path, batch):
    cem.build_basis(basis.medium, tmp_path / "b", **SETTINGS, batch=batch, client=cluster)
    assert stored_bytes(tmp_path / "b") == stored_bytes(basis.path)


def test_one_worker_gives_the_same_store_as_two(basis, tmp_path):
    cem.build_basis(basis.medium, tmp_path / "b", **SETTINGS, workers=1)
    assert stored_bytes(tmp_path / "b") == stored_bytes(basis.path)


@given(st.lists(st.integers(1, 7), min_size=1, max_size=3), st.integers(1, 3), st.integers(1, 30))
def test_a_patch_task_waits_for_exactly_the_elements_it_covers(shape, layers, batch):
    coarse = CoarseGrid(tuple(shape), np.ones(shape, int), layers, ((False, False),) * len(shape))
    schedule = make_schedule(coarse, Inventory(), batch)
    owners = [(element, tile) for tile in schedule.element_tiles for element in schedule.block(tile)]
    assert sorted(element for element, _ in owners) == list(np.ndindex(*shape))
    for tile in schedule.patch_tiles:
        centres = np.array(list(schedule.block(tile)))
        assert len(centres) <= batch
        covered = {owner for element, owner in owners if np.abs(centres - element).max(axis=1).min() <= layers}
        assert set(schedule.around(tile, layers)) == covered


def test_a_rerun_computes_only_what_is_missing(basis, store, cluster):
    before = files_of(store)
    with cem.Cluster() as idle:
        cem.build_basis(basis.medium, store, **SETTINGS, client=idle)
        assert idle._pool._client is None
    assert files_of(store) == before

    lost = {"records/elements/c/1/2/0", "records/patches/c/4/4/0"}
    for name in lost:
        (store / name).unlink()
    assert not cem.open_basis(store).info()["complete"]
    assert cem.build_basis(basis.medium, store, **SETTINGS, client=cluster).info()["complete"]
    assert changed_files(before, files_of(store)) == lost
    assert stored_bytes(store) == stored_bytes(basis.path)


def test_records_are_the_chunks_that_zarr_reads_and_writes(basis, store):
    ours, array = cem.open_basis(store)._store, zarr.open_array(store / "records/patches")
    record = ours.read_patch((2, 3))
    np.testing.assert_array_equal(array[2, 3, 1 : 2 + record.value.size], [record.version, *record.value.flat])
    array[2, 3, 2] = 0.5
    assert ours.read_patch((2, 3)).value[0, 0] == 0.5


@pytest.mark.slow
def test_equal_elements_and_patches_are_computed_once_and_rightly(tmp_path, monkeypatch):
    cell = rough_medium((4, 5))
    grid = cem.Grid({"y": 28, "x": 40}, spacing={"y": 0.1, "x": 0.1})
    kappa, rho = np.tile(cell.kappa, (7, 8)), np.tile(cell.rho, (7, 8))
    rho[0, 0] *= 2
    medium, calls = cem.Medium(kappa, rho, grid=grid, boundary={"x_max": "free"}), []

    def counted(real):
        return lambda *arguments, **options: calls.append(real.__name__) or real(*arguments, **options)

    for module, name in ((physics, "condense"), (tasks, "solve_patch")):
        monkeypatch.setattr(module, name, counted(getattr(module, name)))
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=1, protocol="tcp://", **loopback) as here:
        basis = cem.build_basis(medium, tmp_path / "b", elements={"y": 7, "x": 8}, modes=3, layers=1, client=here)
    assert (calls.count("condense"), calls.count("solve_patch")) == (2, 15)
    _, _, psi, mass, *_ = plain.basis_functions(medium, basis.modes.values, 1, "unit")
    assert relative(abs(cem.assemble(basis, "standard").velocity_mass.toarray()), abs(psi.T @ mass @ psi)) < 1e-9


def test_the_store_opens_in_xarray(basis):
    with xr.open_dataset(basis.path) as dataset:
        np.testing.assert_array_equal(dataset.kappa, rough_medium((22, 27)).kappa)
        np.testing.assert_allclose(dataset.x, (np.arange(27) + 0.5) * 1.2 / 27)
        assert dataset.eigenvalues.sizes == {"element_y": 5, "element_x": 6, "mode": 5}
        assert basis.info()["spectral_gap"] == dataset.eigenvalues[..., 4].min()
        assert (dataset.fingerprint, dataset.cem_format_version) == (basis.fingerprint, 1)


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("medium", "settings", "message"),
    [
        (rough_medium((22, 27), seed=1), {}, "another medium"),
        (rough_medium((22, 27), mass="lumped"), {}, "consistent mass"),
        (rough_medium((22, 27), boundary={"y_min": "free"}), {}, "other boundaries"),
        (rough_medium((22, 27)), {"modes": 3, "layers": 3}, "4 modes and 2 layers"),
    ],
)
def test_a_store_of_other_inputs_is_replaced_only_on_request(store, cluster, medium, settings, message):
    (store / "notes.txt").write_text("mine")
    before = files_of(store)
    with pytest.raises(cem.InputError, match=f"{message}.*rebuild=True"):
        cem.build_basis(medium, store, **SETTINGS | settings, client=cluster)
    assert files_of(store) == before
    rebuilt = cem.build_basis(medium, store, **SETTINGS | settings, rebuild=True, client=cluster)
    assert not rebuilt.verify()
    np.testing.assert_array_equal(rebuilt.medium.kappa, medium.kappa)
    assert (store / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("name", ["folder/thesis.tex", "folder/records", "folder"])
def test_a_foreign_path_is_never_touched(basis, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = files_of(tmp_path)
    with pytest.raises(cem.InputError, match="not a basis store"):
        cem.build_basis(basis.medium, tmp_path / "folder", **SETTINGS, rebuild=True)
    assert files_of(tmp_path) == before


def test_pattern_characters_in_a_path_are_plain_text(basis, store, cluster):
    before, odd = files_of(store), store.with_name("[b]asis.* #1?")
    for _ in range(2):
        assert not cem.build_basis(basis.medium, odd, **SETTINGS, rebuild=True, client=cluster).verify()
    assert files_of(store) == before


@pytest.mark.slow
@pytest.mark.parametrize("has_survey", [True, False])
def test_a_build_warns_at_once_if_this_machine_could_not_solve(tmp_path, has_survey):
    survey = {"shots": [shot_table()], "receivers": {"at": {"x": 0.3, "y": 0.3}}, "time": {"end": 1.0}}
    for cells, is_too_large in ((40, False), (6000, True)):
        workflow = write_workflow(
            tmp_path / "w.toml",
            grid={"cells": {"y": cells, "x": cells}, "extent": {"y": 1.0, "x": 1.0}},
            medium={"kappa": 1.0},
            basis={"elements": cells // 20, "modes": 200, "layers": 3},
            **(survey if has_survey else {}),
        )
        messages = command("build", workflow, "--dry-run").stderr
        assert ("this machine could not solve with the basis" in messages) == is_too_large
    assert not (tmp_path / "basis.zarr").exists()
