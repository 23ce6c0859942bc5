"""Stores of automatic bases: repeated, resumed, damaged, reused, and with equal elements."""

import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client
from support import LINE, PULSE, ROOT, changed_files, files_of, relative, rough_medium, stored_bytes, two_phases

import cem_pipeline as cem
from cem_pipeline.offline import physics, tasks
from cem_pipeline.offline.build import Build
from cem_pipeline.offline.settings import Request
from cem_pipeline.store.basis import Damage
from cem_pipeline.store.compact_records import pack_arrays, unpack_arrays
from cem_pipeline.store.records import FACES, with_own_version
from cem_pipeline.support.location import Location

SETTINGS = {"elements": {"y": 3, "x": 6}, "max_frequency": 3.0}
SHOT = cem.Shot(PULSE.shape, cem.Ricker(1.2))


def traces_of(path):
    return cem.assemble(cem.open_basis(path)).solve(SHOT, LINE, end=2.0, integrator="implicit").traces


@pytest.fixture(scope="module")
def basis(cluster, tmp_path_factory):
    """Elements of 9 or 10 cells each way, with their tile. The fixture `store` is a copy of this one here."""
    medium = two_phases((29, 58), boundary={"y_min": "free"})
    return cem.build_basis(medium, tmp_path_factory.mktemp("automatic") / "b", **SETTINGS, client=cluster)


@pytest.fixture(scope="module")
def expected(basis):
    return traces_of(basis.path)


@pytest.mark.parametrize("batch", [1, 1000])
def test_any_batch_gives_the_same_store(basis, cluster, tmp_path, batch):
    cem.build_basis(basis.medium, tmp_path / "b", **SETTINGS, batch=batch, client=cluster)
    assert stored_bytes(tmp_path / "b") == stored_bytes(basis.path)


def test_zarr_reads_a_record_as_documented_and_xarray_opens_the_store(basis):
    content = zarr.open_array(f"{basis.path}/records/faces")[1:2, 2:3, 3:4].item()
    _, _, count, kind, rows, columns = np.frombuffer(content, "<i8", 6)
    assert (count, kind, rows) == (1, 2, 10)
    modes = np.frombuffer(content, "<f4", rows * columns, offset=48).reshape(rows, columns)
    np.testing.assert_array_equal(modes, basis._store.read_element((2, 3)).value.face_modes[2])
    np.testing.assert_array_equal(modes, basis._store.read_element((2, 2)).value.face_modes[3])
    with xr.open_zarr(basis.path) as dataset:
        assert dataset.cem_format_version == 2
        np.testing.assert_array_equal(dataset.eigenvalues.count("mode"), basis.modes + 1)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("stage", ["faces", "elements", "patches"])
def test_a_build_that_stopped_in_any_stage_resumes(basis, tmp_path, cluster, stage):
    store = tmp_path / "b"
    Build(basis.medium, Location.of(store), Request(**SETTINGS), None, False).store.write_layout(basis.medium)
    finished = ["faces", "elements", "patches"]
    for kind in finished[: finished.index(stage) + 1]:
        shutil.copytree(f"{basis.path}/records/{kind}/c", store / f"records/{kind}/c")
    shutil.rmtree(store / f"records/{stage}/c/1")
    assert not cem.open_basis(store).info()["complete"]
    with pytest.raises(cem.InputError, match="unfinished"):
        traces_of(store)

    before = {name: file for name, file in files_of(store).items() if "/c/" in name}
    assert cem.build_basis(basis.medium, store, client=cluster).info()["complete"]
    assert stored_bytes(store) == stored_bytes(basis.path)
    assert before.items() <= files_of(store).items()


HARMS = {
    "deleted": lambda path: path.unlink(),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "flipped": lambda path: path.write_bytes(bytes(b ^ (i == 60) for i, b in enumerate(path.read_bytes()))),
    "misplaced": lambda path: shutil.copyfile(path.with_name("1"), path),
}
DAMAGE = {
    "records/faces/c/1/2/3": Damage([], [], ["records/faces"]),
    "records/elements/c/1/2": Damage([(1, 2)], [], []),
    "records/patches/c/2/0": Damage([], [(2, 0)], []),
    "records/counts/c/0": Damage([], [], ["eigenvalues"]),
    "eigenvalues/c/0/0/0": Damage([], [], ["eigenvalues"]),
}


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("file", "harm"),
    [(file, harm) for file in DAMAGE for harm in HARMS if harm != "misplaced" or "s/c/0" not in file],
)
def test_damage_to_any_record_is_named_never_gives_numbers_and_is_repaired(basis, store, cluster, expected, file, harm):
    HARMS[harm](store / file)
    assert cem.open_basis(store).verify() == DAMAGE[file]
    if "faces" not in file:  # whose modes the elements have too
        with pytest.raises(cem.CemError, match="damaged"):
            traces_of(store)
    elif harm == "deleted":
        assert relative(traces_of(store), expected) < 1e-6
    before = files_of(store / "records")
    assert not cem.build_basis(basis.medium, store, **SETTINGS, client=cluster).verify()
    assert stored_bytes(store) == stored_bytes(basis.path)
    rewritten = {f"records/{name}" for name in changed_files(before, files_of(store / "records")) if "/c/" in name}
    assert rewritten <= {file, "records/counts/c/0"}


@pytest.mark.parametrize("array", ["records/faces", "records/counts", "eigenvalues"])
def test_lost_metadata_is_repaired(basis, store, cluster, array):
    (store / array / "zarr.json").write_text("{")
    assert array in cem.open_basis(store).verify().arrays
    assert not cem.build_basis(basis.medium, store, **SETTINGS, client=cluster).verify()
    assert stored_bytes(store) == stored_bytes(basis.path)


def test_elements_and_patches_follow_a_face_whose_modes_differ(basis, store, cluster, expected):
    """As if another machine had sampled the face, and had found one mode more."""
    stored = cem.open_basis(store)._store
    (modes,) = unpack_arrays(stored.records.read(FACES, (1, 1, 1)).value)
    other = np.hstack([-modes[:, ::-1], np.eye(len(modes), 1, dtype=np.float32)])
    stored.write_record(FACES, (1, 1, 1), with_own_version(pack_arrays([other])))
    assert cem.open_basis(store).verify().elements == [(1, 0), (1, 1)]

    repaired = cem.build_basis(basis.medium, store, **SETTINGS, client=cluster)
    assert not repaired.verify()
    assert repaired._store.coarse.face_modes[1, 0, 3] == repaired._store.coarse.face_modes[1, 1, 2] == other.shape[1]
    assert 0 < relative(traces_of(store), expected) < 5e-3


def changed(medium, cell):
    kappa = medium.kappa.copy()
    kappa[cell] /= 5
    return cem.Medium(kappa, medium.rho, grid=medium.grid, boundary=medium.boundary, mass=medium.mass)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "renewed"),
    [((14, 14), {(1, 1)}), ((14, 18), {(1, 1), (1, 2)}), ((9, 9), {(0, 0), (0, 1), (1, 0), (1, 1)})],
    ids=["inside", "beside a face", "in a corner"],
)
def test_reuse_renews_what_depends_on_a_changed_cell(basis, expected, cluster, tmp_path, caplog, cell, renewed):
    medium, before = changed(basis.medium, cell), files_of(basis.path)
    caplog.set_level("INFO", "cem_pipeline")
    new = cem.build_basis(medium, tmp_path / "new", reuse=basis.path, client=cluster)
    assert f"Of those, {18 - len(renewed)} elements" in caplog.text
    assert files_of(basis.path) == before
    versions = [{at: each._store.read_element(at).version for at in np.ndindex(3, 6)} for each in (basis, new)]
    assert {at for at, _ in versions[0].items() ^ versions[1].items()} == renewed

    fresh = cem.build_basis(medium, tmp_path / "fresh", **SETTINGS, client=cluster)
    assert stored_bytes(tmp_path / "new/records") == stored_bytes(tmp_path / "fresh/records")
    assert relative(traces_of(new.path), traces_of(fresh.path)) < 1e-6 < 1e-3 < relative(traces_of(new.path), expected)


def test_a_damaged_store_still_serves_for_reuse_and_for_a_lower_frequency(basis, store, cluster, tmp_path):
    for file in DAMAGE:
        HARMS["flipped"](store / file)
    cem.build_basis(basis.medium, tmp_path / "new", max_frequency=2.5, reuse=store, client=cluster)
    assert stored_bytes(tmp_path / "new/records") == stored_bytes(f"{basis.path}/records")


PARTITION = {"max_frequency": 2.0, "weight": "partition", "penalty": "gap", "face_modes": "all"}


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ({"max_frequency": 1.0}, {"max_frequency": 2.0}, "too few modes for frequencies up to 2"),
        ({"max_frequency": 2.0, "face_modes": 3}, {"max_frequency": 2.0}, "3 face modes"),
        ({"max_frequency": 2.0}, {"modes": 4, "weight": "wave", "penalty": "gap"}, "automatic modes"),
        ({"modes": 4}, {"modes": 4, "face_modes": 3}, "all face modes"),
        (PARTITION | {"modes": "the same"}, PARTITION, "counted in advance"),
    ],
)
def test_a_store_of_other_modes_or_another_format_is_declined(cluster, tmp_path, caplog, old, new, reason):
    medium, how = rough_medium((12, 12)), {"elements": 2, "client": cluster}
    fresh = cem.build_basis(medium, tmp_path / "fresh", **new, **how)
    if old.get("modes") == "the same":
        old = old | {"modes": fresh.modes.values}
    cem.build_basis(medium, tmp_path / "old", **old, **how)
    cem.build_basis(medium, tmp_path / "new", **new, reuse=tmp_path / "old", **how)
    assert ("cannot be reused" in caplog.text, reason in caplog.text) == (True, True)
    assert stored_bytes(tmp_path / "new") == stored_bytes(fresh.path)


def test_a_released_automatic_store_is_repaired_in_its_own_format_and_declined_for_reuse(cluster, tmp_path, caplog):
    shutil.unpack_archive(ROOT / "tests/formats/sponge-1.zip", tmp_path)
    old = cem.open_basis(tmp_path / "basis.zarr")
    assert "modes" not in old._store.manifest.request
    eigenvalues = old.eigenvalues
    for name in ("records/elements/c/0/0/0", "records/patches/c/0/0/0", "eigenvalues/c/0/0/0"):
        (tmp_path / "basis.zarr" / name).unlink()
    repaired = cem.build_basis(old.medium, old.path, max_frequency=2.0, client=cluster)
    assert (bool(repaired.verify()), repaired.info()["format_version"]) == (False, 1)
    np.testing.assert_allclose(repaired.eigenvalues, eigenvalues, rtol=0.05, atol=1e-8)

    assert not cem.build_basis(old.medium, tmp_path / "new", max_frequency=2.0, reuse=old.path, client=cluster).verify()
    assert "counted in advance" in caplog.text


def test_equal_faces_and_elements_are_computed_once_and_rightly(tmp_path, monkeypatch):
    cell, calls = rough_medium((6, 7), contrast=3.0), []
    grid = cem.Grid({"y": 30, "x": 42}, spacing=0.1)
    boundary = {"y_min": "free", "x_max": "free"}
    medium = cem.Medium(np.tile(cell.kappa, (5, 6)), np.tile(cell.rho, (5, 6)), grid=grid, boundary=boundary)

    def counted(real):
        return lambda *arguments, **options: calls.append(real.__name__) or real(*arguments, **options)

    for name in ("face_modes", "condense"):
        monkeypatch.setattr(physics, name, counted(getattr(physics, name)))
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=1, protocol="tcp://", **loopback) as here:
        how = {"elements": {"y": 5, "x": 6}, "max_frequency": 1.5, "client": here}
        cem.build_basis(medium, tmp_path / "shared", **how)
        # Along an axis there are four places: at either boundary, next to the free row, and between them.
        # A face has two places along its normal and three across it. Within a free row, two places are alike.
        assert (calls.count("face_modes"), calls.count("condense")) == (2 * (2 * 3 - 1), 4 * 4 - 2)
        monkeypatch.setattr(tasks, "SHARED_BYTES", 0)
        cem.build_basis(medium, tmp_path / "alone", **how)
    assert calls.count("condense") == 4 * 4 - 2 + 5 * 6
    assert stored_bytes(tmp_path / "shared") == stored_bytes(tmp_path / "alone")
