"""Planning, building and solving with a medium that stays in its file."""

import pickle
import shutil

import numpy as np
import pytest
import xarray as xr
from large import GRID, LABELS, VALUES, all_is_large, write
from support import LINE, PULSE, relative, rough_medium, write_workflow

import cem_pipeline as cem
from cem_pipeline.model import coefficients
from cem_pipeline.online.plans import plan
from cem_pipeline.online.spaces.schemes import open_space
from cem_pipeline.store import stored_medium
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.support.location import Location

pytestmark = pytest.mark.filterwarnings("ignore::cem_pipeline.AccuracyWarning")  # so few cells are never enough


def scan_workflow(folder, name, **tables):
    """A workflow with an automatic basis, on labels that must have been written."""
    centre = {"z": 40.0, "y": 50.0, "x": 50.0}
    defaults = {
        "grid": GRID,
        "medium": {field: {"file": name, "labels": VALUES} for field in ("velocity", "density")},
        "basis": {"store": "basis.zarr"},
        "shots": [{"shape": {"kind": "point", "at": centre}, "wavelet": {"kind": "ricker", "frequency": 6.0}}],
        "receivers": {"at": centre | {"z": [10.0, 80.0]}},
        "time": {"end": 0.3},
    }
    return cem.load_workflow(write_workflow(folder / "w.toml", **defaults | tables))


def is_loaded(medium):
    return medium._coefficients.kappa._held is not None or medium._coefficients.rho._held is not None


@pytest.fixture(scope="module")
def from_memory(cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("small")
    workflow = scan_workflow(folder, write(folder / "a.npy", LABELS))
    assert is_loaded(workflow.medium)
    return workflow.build(client=cluster), workflow.solve(client=cluster)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.zarr", "a.nc", "a.tif"])
def test_a_scan_in_its_file_gives_the_same_basis_and_traces(cluster, tmp_path, from_memory, name):
    expected_basis, expected = from_memory
    with all_is_large():
        workflow = scan_workflow(tmp_path, write(tmp_path / name, LABELS))
        basis = workflow.build(client=cluster)
        found = workflow.solve(client=cluster)
    assert not is_loaded(workflow.medium)
    assert basis._store.manifest.fingerprint == expected_basis._store.manifest.fingerprint
    assert relative(found.traces, expected.traces) < 1e-6
    xr.testing.assert_equal(found.rho, expected.rho)


def test_planning_loads_no_field(tmp_path, monkeypatch):
    monkeypatch.setattr(coefficients, "MOST_SAMPLED", 200)
    with all_is_large():
        workflow = scan_workflow(tmp_path, write(tmp_path / "a.zarr", LABELS), boundary={"z_max": "absorbing"})
        assert workflow.plan().tasks
        assert workflow.plan_solve().tasks
    assert not is_loaded(workflow.medium)


@pytest.mark.parametrize(
    ("tables", "needs_every_cell"),
    [
        ({}, False),
        ({"time": {"end": 0.3, "snapshots": [0.3]}}, True),
        ({"solve": {"scheme": "fine"}}, True),
        ({"solve": {"scheme": "standard"}, "boundary": {"z_max": "absorbing"}}, True),
    ],
)
def test_only_a_solve_that_loads_the_medium_is_charged_for_it(tmp_path, monkeypatch, tables, needs_every_cell):
    workflow = scan_workflow(tmp_path, write(tmp_path / "a.zarr", LABELS), **tables)
    with_every_cell = workflow.plan_solve().worker_memory
    monkeypatch.setattr(plan, "MOST_SAMPLED", 200)
    saved = with_every_cell - workflow.plan_solve().worker_memory
    assert saved == pytest.approx(0 if needs_every_cell else plan.CELL_BYTES * (LABELS.size - 200), abs=1)


def test_a_scan_that_changes_after_planning_is_not_built(cluster, tmp_path):
    with all_is_large():
        workflow = scan_workflow(tmp_path, write(tmp_path / "a.zarr", LABELS))
        workflow.plan(client=cluster)
        write(tmp_path / "a.zarr", LABELS[::-1])
        with pytest.raises(cem.InputError, match=r"a\.zarr has changed since it was first read"):
            workflow.build(client=cluster)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("result", [None, "result.zarr", "result.nc"])
def test_a_result_holds_a_medium_that_was_read_in_parts(basis, tmp_path, result):
    expected = cem.assemble(basis).solve(PULSE, LINE, end=0.3)
    with all_is_large():
        system = cem.assemble(cem.open_basis(basis.path))
        found = system.solve(PULSE, LINE, end=0.3, path=result and tmp_path / result)
    np.testing.assert_array_equal(found.kappa, basis.medium.kappa)
    np.testing.assert_array_equal(found.rho, basis.medium.rho)
    assert relative(found.traces, expected.traces) < 1e-9


def test_a_worker_reads_only_its_blocks_and_refuses_any_that_the_client_did_not_see(build, monkeypatch):
    monkeypatch.setattr(stored_medium, "_CHUNK_CELLS_LOG2", 6)  # which gives 3 × 2 chunks
    medium = rough_medium((24, 16), boundary={"y_max": "absorbing"})
    first = (slice(0, 5), slice(0, 5))
    with all_is_large():
        store = Location.of(build(medium, (4, 2), 2).path)
        of_client = open_space(BasisStore(store), "enriched")
        rates = of_client.domain.rates
        chunks = store.path / "kappa" / "c"
        shutil.copyfile(chunks / "0" / "0", chunks / "1" / "0")  # whose own checksum still holds
        assert BasisStore(store).medium.damaged() == ["kappa or rho"]
        shutil.rmtree(chunks / "2")

        domain = pickle.loads(pickle.dumps(of_client.recipe()))().domain  # as a worker opens it
        np.testing.assert_array_equal(domain.cells(first)[0], medium.kappa[first])
        np.testing.assert_array_equal(domain.rates[0], rates[0])
        for rows in (slice(9, 12), slice(20, 30)):
            with pytest.raises(cem.StoreError, match="is damaged"):
                domain.cells((rows, slice(0, 5)))
        with pytest.raises(cem.StoreError, match="is damaged in kappa or rho"):
            open_space(BasisStore(store), "enriched")
