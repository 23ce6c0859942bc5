"""The sparse stiffness: its tiles against the exact matrices, and their life in the store's cache."""

import logging
import shutil

import numpy as np
import pytest
from scipy import linalg
from support import changed_files, command, files_of, relative, rough_medium, shot_table, write_workflow

import cem_pipeline as cem
from cem_pipeline.online.spaces import tile_assembly
from cem_pipeline.online.spaces.schemes import open_space
from cem_pipeline.online.spaces.tiled_system import TiledBasisSystem

TABLES = {
    "grid": {"extent": {"x": 3.0, "y": 1.0}, "cells": {"x": 72, "y": 16}},
    "medium": {"kappa": {"preset": "cracks", "contrast": 1e4, "count": 5}},
    "basis": {"elements": {"x": 24, "y": 4}, "max_frequency": 3.0, "layers": 4},
    "shots": [shot_table(0.2, 0.4) | {"wavelet": {"kind": "ricker", "frequency": 1.5}}],
    "receivers": {"at": {"x": [0.1, 0.3], "y": 0.6}},
    "time": {"end": 2.0},
    "solve": {"integrator": "implicit"},
}


@pytest.fixture(scope="module")
def solved(cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiles")
    return folder, cem.load_workflow(write_workflow(folder / "w.toml", **TABLES)).run(client=cluster).traces.values


@pytest.fixture
def copy(solved, tmp_path):
    """The folder of a solved workflow, and a function that solves it again and checks the traces."""
    shutil.copytree(solved[0], tmp_path, dirs_exist_ok=True)

    def solve_again(tolerance=1e-6):
        assert relative(cem.load_workflow(tmp_path / "w.toml").solve(overwrite=True).traces, solved[1]) < tolerance

    return tmp_path / "basis.zarr", solve_again


def entries(store):
    return sorted((store / "cache").glob("tile_*"))


@pytest.mark.parametrize(("shape", "elements"), [((30, 27), (10, 5)), ((10, 6, 6), (5, 2, 3))])
def test_the_tiles_add_up_to_the_exact_matrices(build, shape, elements):
    basis = build(rough_medium(shape, boundary={"x_max": "free"}), elements, 4, 3, penalty="gap")
    system, parts = cem.assemble(basis), TiledBasisSystem(open_space(basis._store, "enriched"), octave=2)
    totals = {name: np.zeros((basis.dimension,) * 2) for name in ("mass", "stiffness")}
    for part in parts:
        for name, half in part.halves.items():
            totals[name][np.ix_(part.unknowns, part.unknowns)] += (half + half.T).toarray()
    assert len(list(parts)) > 1
    own, coupling = linalg.block_diag(*parts.own_modes.shapes), system.coupling.toarray()
    stiffness = own.T @ coupling.T @ np.linalg.solve(system.velocity_mass.toarray(), coupling) @ own
    np.testing.assert_allclose(totals["mass"], own.T @ system.pressure_mass @ own, atol=2e-5)
    assert relative(totals["stiffness"], stiffness) < 1e-5


def test_cached_tiles_are_used_as_they_are(copy):
    store, solve_again = copy
    before = files_of(store)
    solve_again()
    assert len(entries(store)) == 3
    assert not changed_files(before, files_of(store)) - {"cache"}


@pytest.mark.parametrize("fault", ["lost tile", "unfinished tile", "lost values", "lost columns", "flipped bit"])
@pytest.mark.slow
def test_only_a_faulty_tile_is_assembled_again(copy, fault):
    store, solve_again = copy
    first, faulty, last = entries(store)
    if fault == "lost tile":
        shutil.rmtree(faulty)
    elif fault == "flipped bit":
        content = bytearray((faulty / "stiffness/c/0").read_bytes())
        content[len(content) // 2] ^= 4
        (faulty / "stiffness/c/0").write_bytes(content)
    else:
        (faulty / {"unfinished tile": "zarr.json", "lost values": "mass/c/0"}.get(fault, "mass_columns/c/0")).unlink()
    before = files_of(first), files_of(last)
    solve_again()
    assert (files_of(first), files_of(last)) == before
    assert len([entry for entry in entries(store) if (entry / "zarr.json").exists()]) == 3


def test_traces_need_only_the_records_near_the_sources_and_receivers(copy):
    store, solve_again = copy
    for kind in ("elements", "patches"):
        for far in (store / "records" / kind).glob("c/*/2?"):
            far.unlink()
    solve_again()
    shutil.rmtree(entries(store)[-1])
    with pytest.raises(cem.StoreError, match="damaged at the elements"):
        solve_again()


def test_a_tile_from_a_machine_with_other_eigenvectors_fits(copy, monkeypatch):
    store, solve_again = copy
    shutil.rmtree(entries(store)[1])

    def other_signs(*matrices, eigh=linalg.eigh):
        values, vectors = eigh(*matrices)
        return values, vectors * (-1.0) ** np.arange(len(values))

    monkeypatch.setattr(tile_assembly.linalg, "eigh", other_signs)
    solve_again(1e-4)


@pytest.mark.slow
def test_a_much_lower_frequency_gets_tiles_of_its_own_and_a_higher_one_does_not(copy, caplog):
    store, _ = copy
    caplog.set_level(logging.INFO, "cem_pipeline")
    system, receivers = cem.assemble(cem.open_basis(store)), cem.Receivers(TABLES["receivers"]["at"])
    for frequency, count in ((3.0, 3), (0.3, 6)):
        shot = cem.Shot(cem.Point({"x": 0.5, "y": 0.5}), cem.Ricker(frequency))
        how = {"end": 3 / frequency}
        implicit, modal = (system.solve(shot, receivers, integrator=name, **how) for name in ("implicit", "modal"))
        assert relative(implicit.traces, modal.traces) < 2e-3
        assert len(entries(store)) == count


def test_verify_names_a_damaged_tile(copy):
    store, _ = copy
    (entries(store)[0] / "mass/c/0").write_bytes(b"rubbish")
    outcome = command("verify", store)
    assert (outcome.exit_code, entries(store)[0].name in outcome.output) == (1, True)
