"""Building the store of a changed medium from an older one."""

import shutil

import numpy as np
import pytest
from support import command, files_of, relative, rough_medium, write_workflow

import cem_pipeline as cem

SETTINGS = {"elements": {"y": 5, "x": 6}, "modes": 4, "layers": 2}


def changed(medium, cell=(0, 0), field="kappa", **options):
    fields = {"kappa": medium.kappa.copy(), "rho": medium.rho.copy()}
    fields[field][cell] *= 3
    return cem.Medium(**fields, grid=medium.grid, **{"boundary": medium.boundary, "mass": medium.mass} | options)


def records(store):
    return {name: file and file[0] for name, file in files_of(store / "records").items()}


@pytest.mark.slow_but_first
@pytest.mark.parametrize(("field", "layers", "damaged"), [("kappa", 2, False), ("rho", 2, True), ("kappa", 3, False)])
def test_the_new_store_is_a_fresh_one_and_the_old_is_only_read(basis, store, cluster, tmp_path, field, layers, damaged):
    if damaged:
        (store / "records/elements/c/4/4/0").write_bytes(b"garbage")
        (store / "records/patches/c/4/5/0").unlink()
    medium, before, how = changed(basis.medium, field=field), files_of(store), SETTINGS | {"layers": layers}
    cem.build_basis(medium, tmp_path / "new", **how, reuse=store, client=cluster)
    assert files_of(store) == before
    cem.build_basis(medium, tmp_path / "fresh", **how, client=cluster)
    assert records(tmp_path / "new") == records(tmp_path / "fresh")

    shutil.rmtree(store)
    (tmp_path / "new/records/elements/c/2/2/0").unlink()
    assert not cem.build_basis(medium, tmp_path / "new", **how, reuse=store, client=cluster).verify()


@pytest.mark.slow_but_first
@pytest.mark.parametrize(
    ("options", "settings", "reason"),
    [
        ({"mass": "lumped"}, {}, "the consistent mass"),
        ({"boundary": {"x_min": "free"}}, {}, "other boundaries"),
        ({}, {"elements": {"y": 4, "x": 6}}, "5 × 6 elements"),
        ({}, {"penalty": "gap"}, "the unit penalty"),
        ({}, {"modes": 3}, "other numbers of modes"),
        ({"cell": ...}, {}, "every element has changed"),
    ],
)
def test_a_store_that_cannot_help_is_named_with_the_reason(basis, cluster, tmp_path, caplog, options, settings, reason):
    medium = changed(basis.medium, **options)
    assert not cem.build_basis(medium, tmp_path / "b", **SETTINGS | settings, reuse=basis.path, client=cluster).verify()
    assert f"{basis.path} cannot be reused" in caplog.text
    assert reason in caplog.text


@pytest.mark.parametrize(("reuse", "message"), [("absent", "reuse: there is no basis at"), ("b", "its own path")])
def test_a_wrong_path_to_reuse_is_refused(tmp_path, reuse, message):
    with pytest.raises(cem.InputError, match=message):
        cem.build_basis(rough_medium((22, 27)), tmp_path / "b", **SETTINGS, reuse=tmp_path / reuse, rebuild=True)
    assert not list(tmp_path.iterdir())


def workflow(folder, name, regions, frequency=1.5, **basis):
    """Long and thin, so that it has tiles which a change does not reach."""
    shot = {
        "shape": {"kind": "point", "at": {"x": 2.0, "y": 0.3}},
        "wavelet": {"kind": "ricker", "frequency": frequency},
    }
    return write_workflow(
        folder / f"{name}.toml",
        grid={"spacing": {"x": 0.04, "y": 0.04}, "cells": {"x": 240, "y": 16}, "mass": "blended"},
        medium={"kappa": {"preset": "channels", "contrast": 4.0, "regions": regions}},
        boundary={"x_min": "absorbing", "y_max": "absorbing"},
        basis={"store": f"{name}-basis.zarr", **basis},
        shots=[shot],
        receivers={"at": {"x": [0.2, 1.0, 4.0], "y": 0.5}},
        time={"end": 4.0},
        output={"path": f"{name}.zarr"},
    )


@pytest.fixture(scope="module")
def baseline(cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("baseline")
    cem.load_workflow(workflow(folder, "old", [], elements={"x": 32, "y": 3})).run(client=cluster)
    return folder


@pytest.mark.slow
def test_only_what_a_change_touches_is_computed(baseline, tmp_path, cluster, caplog):
    pocket, old = [{"at": {"x": 1.1, "y": 0.1}, "radius": 0.05, "value": 0.2}], baseline / "old-basis.zarr"
    new = workflow(tmp_path, "new", pocket, reuse=str(old))
    assert "reused  94 elements, 78 patches and 2 assembled tiles" in command("run", new, "--dry-run").stdout
    caplog.set_level("INFO", "cem_pipeline")
    traces = cem.load_workflow(new).run(client=cluster).traces
    assert "Assembling 2 tiles" in caplog.text

    ours, theirs = cem.open_basis(tmp_path / "new-basis.zarr"), cem.open_basis(old)
    assert (ours.elements, ours._store.manifest.padding) == (theirs.elements, theirs._store.manifest.padding)
    assert (ours.modes > theirs.modes).sum() == (ours.modes != theirs.modes).sum() > 0
    fresh = cem.load_workflow(workflow(tmp_path, "fresh", pocket, elements={"x": 32, "y": 3})).run(client=cluster)
    assert (
        relative(traces, fresh.traces) < 1e-6 < 1e-2 < relative(traces, cem.open_result(baseline / "old.zarr").traces)
    )


@pytest.mark.slow
def test_tiles_with_pads_are_not_reused_if_their_damping_changes(baseline, tmp_path):
    faster = [{"min": {"x": 6.0, "y": 0.6}, "value": 9.0}]
    plan = cem.load_workflow(workflow(tmp_path, "new", faster, reuse=str(baseline / "old-basis.zarr"))).plan()
    assert (plan.reused_patches > 40, plan.reused_tiles) == (True, 0)


def test_an_old_store_cannot_serve_a_much_higher_frequency(baseline, tmp_path):
    path = workflow(tmp_path, "new", [], frequency=3.0, reuse=str(baseline / "old-basis.zarr"))
    assert "too few modes for frequencies up to 7.5" in command("build", path, "--dry-run").stderr


def test_regions_are_drawn_in_order(tmp_path):
    def kappa(*regions):
        path = write_workflow(tmp_path / "w.toml", medium={"kappa": {"value": 1.0, "regions": list(regions)}})
        return cem.load_workflow(path).medium.kappa

    expected = np.ones((16, 16))
    expected[8:, 4:], expected[7:9, 7:9] = 2.0, 5.0
    ball = {"at": {"x": 0.5, "y": 0.5}, "radius": 0.06, "value": 5.0}
    np.testing.assert_array_equal(kappa({"min": {"x": 0.25, "y": 0.5}, "value": 2.0}, ball), expected)
    for region, message in (({"radius": 0.01}, "no cell's centre"), ({"value": -1.0}, "positive")):
        with pytest.raises(cem.InputError, match=message):
            kappa(ball | region)


def test_smoothing_is_by_a_length(tmp_path):
    np.save(tmp_path / "k.npy", 2 + np.cos(4 * np.pi * (np.arange(64) + 0.5) / 64) * np.ones((4, 1)))
    tables = {"grid": {"extent": 1.0}, "medium": {"kappa": {"file": "k.npy", "smooth": 0.05}}}
    kappa = cem.load_workflow(write_workflow(tmp_path / "w.toml", **tables)).medium.kappa
    assert kappa[0, 32] - 2 == pytest.approx(np.cos(np.pi / 32) * np.exp(-((4 * np.pi * 0.05) ** 2) / 2), rel=1e-3)
