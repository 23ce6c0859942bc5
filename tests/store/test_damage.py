"""Damaged stores never give numbers, and are repaired."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from support import LINE, PULSE, changed_files, command, files_of, relative, write_workflow

import cem_pipeline as cem
from cem_pipeline.basis.eigenpairs import Spectrum
from cem_pipeline.store.basis_store import BasisStore
from cem_pipeline.store.records import ELEMENTS, with_own_version
from cem_pipeline.support.location import Location

SETTINGS = {"elements": {"y": 5, "x": 6}, "modes": 4, "layers": 2}


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 4
    path.write_bytes(content)


HARMS = {
    "deleted": lambda path: path.unlink(),
    "emptied": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "flipped": flip_a_bit,
}


def traces_of(path):
    return cem.assemble(cem.open_basis(path)).solve(PULSE, LINE, end=1.0, step=2e-3).traces


@pytest.fixture(scope="module")
def expected(basis):
    return traces_of(basis.path)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize(
    ("file", "named"),
    [
        ("records/elements/c/1/2/0", "damaged elements: (y=1, x=2)\n"),
        ("records/patches/c/4/0/0", "patches of the elements: (y=4, x=0)\n"),
        ("kappa/c/0/0", "kappa"),
        ("eigenvalues/c/0/0/0", "eigenvalues"),
    ],
)
def test_damage_is_refused_named_and_repaired(basis, store, cluster, expected, harm, file, named):
    HARMS[harm](store / file)
    workflow = write_workflow(store.with_name("w.toml"), grid=None, medium=None, basis={"store": store.name})
    solved, verified = command("solve", workflow), command("verify", store)
    assert (solved.exit_code > 0, "damaged" in solved.stderr) == (True, True)
    assert not store.with_name("result.zarr").exists()
    assert (verified.exit_code, named in verified.stdout) == (1, True)
    assert not cem.build_basis(basis.medium, store, **SETTINGS, client=cluster).verify()
    assert relative(traces_of(store), expected) < 1e-12


@pytest.mark.slow_but_first
@pytest.mark.parametrize("array", ["records/elements", "rho", "x", "eigenvalues"])
def test_lost_metadata_is_repaired(basis, store, cluster, expected, array):
    (store / array / "zarr.json").write_text("{")
    assert cem.open_basis(store).verify()
    assert not cem.build_basis(basis.medium, store, **SETTINGS, client=cluster).verify()
    assert relative(traces_of(store), expected) < 1e-12


def test_a_valid_chunk_in_the_wrong_place_is_damage(store):
    shutil.copyfile(store / "records/elements/c/0/0/0", store / "records/elements/c/0/2/0")
    assert cem.open_basis(store).verify().elements == [(0, 2)]


def test_patches_follow_an_element_whose_eigenvectors_differ(basis, store, cluster, expected):
    """As if another machine had rebuilt the element, with the other sign for one mode."""
    stored = BasisStore(Location.of(store))
    element = stored.read_element((0, 0)).value
    modes, z = np.ones(4), np.ones(element.moments.shape[1])
    modes[2] = z[-2] = -1
    spectrum = Spectrum(element.spectrum.weight, element.spectrum.modes * modes, element.spectrum.eigenvalues)
    grams = {name: getattr(element, name) * np.outer(z, z) for name in ("flux_gram", "state_gram")}
    other = replace(element, spectrum=spectrum, moments=element.moments * np.outer(modes, z), **grams)
    stored.write_record(ELEMENTS, (0, 0), with_own_version(stored.records.pack_element(other, ())))

    covering = list(np.ndindex(3, 3))
    assert cem.open_basis(store).verify().patches == covering
    with pytest.raises(cem.StoreError, match="damaged at the elements"):
        traces_of(store)
    before = files_of(store)
    cem.build_basis(basis.medium, store, **SETTINGS, client=cluster)
    assert changed_files(before, files_of(store)) == {f"records/patches/c/{y}/{x}/0" for y, x in covering}
    assert relative(traces_of(store), expected) < 1e-9

    # Its cached modes belong to those signs, and must not outlive them.
    modal = cem.assemble(cem.open_basis(store)).solve(PULSE, LINE, end=1.0).traces
    (store / "records/elements/c/0/0/0").unlink()
    rebuilt = cem.build_basis(basis.medium, store, **SETTINGS, client=cluster)
    assert not list(store.glob("cache/enriched-*"))
    assert relative(cem.assemble(rebuilt).solve(PULSE, LINE, end=1.0).traces, modal) < 1e-9


def edit_json(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


def test_a_changed_manifest_is_damage(basis, store, cluster):
    (store / "zarr.json").write_text((store / "zarr.json").read_text().replace('layers\\": 2', 'layers\\": 3'))
    with pytest.raises(cem.StoreError, match=r"manifest.*rebuild=True"):
        cem.open_basis(store)
    assert not cem.build_basis(basis.medium, store, **SETTINGS, rebuild=True, client=cluster).verify()


def test_a_newer_format_is_refused_by_name(basis, store):
    edit_json(store / "zarr.json", lambda root: root["attributes"].update(cem_format_version=99, version="7.0"))
    before = files_of(store)
    for attempt in (
        lambda: cem.open_basis(store),
        lambda: cem.build_basis(basis.medium, store, **SETTINGS, rebuild=True),
    ):
        with pytest.raises(cem.InputError, match=r"format 99, written by cem-pipeline 7\.0"):
            attempt()
    assert files_of(store) == before


def test_a_store_cannot_name_a_codec_that_unpickles(store):
    codec = {"name": "numcodecs.pickle", "configuration": {}}
    edit_json(store / "kappa" / "zarr.json", lambda array: array["codecs"].append(codec))
    assert cem.open_basis(store).verify().arrays == ["kappa or rho"]


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"grid": {"extent": {"x": 1, "y": 1}, "cells": {"x": 10**6, "y": 10**6}}}, "1000000 × 1000000 cells"),
        ({"basis": {"elements": {"x": 1, "y": 1}, "modes": 5000}}, "each worker of this build"),
        ({"basis": {"elements": {"x": 500, "y": 500}, "modes": 4, "layers": 8}}, "solving with 1,000,000 unknowns"),
        (
            {
                "time": {"end": 1, "snapshots": np.linspace(0, 1, 10**5).tolist()},
                "shots": [
                    {
                        "shape": {"kind": "point", "at": {"x": {"start": 0, "stop": 1, "count": 999}, "y": 0.5}},
                        "wavelet": {"kind": "constant"},
                    }
                ],
            },
            "of disk",
        ),
    ],
)
def test_what_cannot_fit_is_refused_with_need_and_limit(tmp_path, tables, message):
    large = {"grid": {"extent": {"x": 1, "y": 1}, "cells": {"x": 1500, "y": 1500}}, "medium": {"kappa": 1}}
    large["basis"] = {"elements": {"x": 30, "y": 30}, "modes": 3}
    outcome = command("build" if "worker" in message else "run", write_workflow(tmp_path / "w.toml", **large | tables))
    assert outcome.exit_code == 2
    assert all(part in outcome.stderr for part in (message, "needs about", "the limit is"))
    assert [path.name for path in tmp_path.iterdir()] == ["w.toml"]


def test_a_dry_run_prints_its_projections_and_writes_nothing(tmp_path, cluster):
    grid = {"extent": {"x": 1, "y": 1}, "cells": {"x": 100, "y": 100}}
    path = write_workflow(tmp_path / "w.toml", grid=grid, basis={"elements": {"x": 5, "y": 5}, "modes": 5, "batch": 1})
    lines = command("build", path, "--dry-run").stdout.splitlines()
    assert [line.split()[0] for line in lines] == ["tasks", "memory", "disk", "time"]
    assert "50 (25 elements, 25 patches)" in lines[0]
    assert [file.name for file in tmp_path.iterdir()] == ["w.toml"]
    workflow = cem.load_workflow(path)
    assert workflow.plan().disk == pytest.approx(workflow.build(client=cluster).info()["bytes"], rel=0.3)
    assert workflow.plan().tasks == 0
