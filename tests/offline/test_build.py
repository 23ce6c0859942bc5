import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import changed_files, files_of, rough_medium

import cem_pipeline as cem
from cem_pipeline.basis.coarse_grid import CoarseGrid
from cem_pipeline.offline.schedule import make_schedule
from cem_pipeline.store.audit import Inventory

SETTINGS = {"elements": {"y": 5, "x": 6}, "modes": 4, "layers": 2}


def contents(folder):
    return {name: file and file[0] for name, file in files_of(folder).items() if not name.startswith("cache")}


@pytest.mark.parametrize("batch", [1, 7, 1000])
def test_any_batch_gives_the_same_store(basis, cluster, tmp_path, batch):
    cem.build_basis(basis.medium, tmp_path / "b", **SETTINGS, batch=batch, client=cluster)
    assert contents(tmp_path / "b") == contents(basis.path)


def test_one_worker_gives_the_same_store_as_two(basis, tmp_path):
    cem.build_basis(basis.medium, tmp_path / "b", **SETTINGS, workers=1)
    assert contents(tmp_path / "b") == contents(basis.path)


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
        assert set(schedule.covered(tile)) == covered


def test_a_rerun_computes_only_what_is_missing(basis, store, cluster):
    before = files_of(store)
    with cem.Cluster() as idle:
        cem.build_basis(basis.medium, store, **SETTINGS, client=idle)
        assert idle._client is None
    assert files_of(store) == before

    lost = {"records/elements/c/1/2/0", "records/patches/c/4/4/0"}
    for name in lost:
        (store / name).unlink()
    assert not cem.open_basis(store).info()["complete"]
    assert cem.build_basis(basis.medium, store, **SETTINGS, client=cluster).info()["complete"]
    assert changed_files(before, files_of(store)) == lost
    assert contents(store) == contents(basis.path)


def test_the_store_opens_in_xarray(basis):
    with xr.open_dataset(basis.path) as dataset:
        np.testing.assert_array_equal(dataset.kappa, rough_medium((22, 27)).kappa)
        np.testing.assert_allclose(dataset.x, (np.arange(27) + 0.5) * 1.2 / 27)
        assert dataset.eigenvalues.sizes == {"element_y": 5, "element_x": 6, "mode": 5}
        assert basis.info()["spectral_gap"] == dataset.eigenvalues[..., 4].min()
        assert (dataset.fingerprint, dataset.cem_format_version) == (basis.fingerprint, 1)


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
    with pytest.raises(cem.InputError, match=f"{message}.*--rebuild"):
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
