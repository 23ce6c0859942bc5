"""`refine` splits the cells of a workflow, and leaves its medium what it was."""

import numpy as np
import pytest
from support import command, heeded, relative, shot_table, write_workflow

import cem_pipeline as cem

CELLS = {"y": 18, "x": 24}
LABELS = {"0": 1.0, "1": 2.0}


def split(values, parts):
    return np.kron(values, np.ones((parts, parts)))


@pytest.fixture
def workflow(tmp_path):
    np.save(tmp_path / "labels.npy", np.random.default_rng(0).integers(2, size=(18, 24)))
    return lambda **tables: cem.load_workflow(write_workflow(tmp_path / "w.toml", **tables))


@pytest.mark.parametrize("size", [{"spacing": 0.05}, {"extent": {"y": 0.9, "x": 1.2}}])
@pytest.mark.parametrize(
    ("cells", "field"),
    [
        ({}, {"file": "labels.npy", "labels": LABELS}),
        ({"cells": CELLS}, {"file": "labels.npy", "labels": LABELS}),
        ({"cells": CELLS}, {"preset": "trabecular-bone", "thickness": 2, "labels": LABELS}),
        ({"cells": CELLS}, {"preset": "cracks", "count": 3}),
        ({"cells": {"y": 9, "x": 12}}, {"file": "labels.npy", "labels": LABELS}),
        ({"cells": CELLS}, {"value": 1.0, "regions": [{"min": {"x": 0.61}, "value": 2.0}]}),
    ],
)
def test_each_part_of_a_cell_keeps_its_material_and_its_place(workflow, size, cells, field):
    grid = size | cells | {"origin": {"y": -0.1, "x": 0.2}}
    coarse, said_before = heeded(lambda: workflow(grid=grid, medium={"kappa": field}).medium)
    fine, said = heeded(lambda: workflow(grid=grid | {"refine": 3}, medium={"kappa": field}).medium)
    assert np.array_equal(fine.kappa, split(coarse.kappa, 3))
    assert fine.grid.faces("x")[::3] == pytest.approx(coarse.grid.faces("x"))
    assert said == said_before


def test_a_solid_keeps_its_voids_and_its_grains(workflow):
    medium = {
        "stiffness": {"c11": 3.2, "c22": 3.2, "c12": 2.15, "c66": 1.97},
        "angle": {"preset": "grains", "grain_size": 5},
        "density": {"file": "labels.npy", "labels": {"0": 0.0, "1": 1.0}},
    }
    coarse, fine = (workflow(grid={"spacing": 0.05, "refine": parts}, medium=medium).medium for parts in (1, 2))
    for name in ("angle", "density"):
        assert np.array_equal(fine.fields[name], split(coarse.fields[name], 2))


def test_the_fields_of_a_survey_are_split_too(workflow, tmp_path):
    np.save(tmp_path / "split.npy", split(np.load(tmp_path / "labels.npy"), 2))

    def traces(file, grid):
        field = {"file": file, "labels": LABELS}
        tables = {"medium": {"kappa": field}, "attenuation": {"quality": field | {"scale": 10.0}, "frequency": 1.5}}
        survey = {"shots": [shot_table()], "receivers": {"at": {"x": 0.8, "y": 0.5}}, "solve": {"scheme": "fine"}}
        return workflow(grid=grid, **tables, **survey).solve(overwrite=True).traces.values

    assert np.array_equal(traces("labels.npy", {"spacing": 0.05, "refine": 2}), traces("split.npy", {"spacing": 0.025}))


@pytest.mark.parametrize("cells", [{}, {"cells": {"x": 40}}])
def test_refined_initial_data_comes_closer_to_the_exact_wave(workflow, tmp_path, cells):
    def pulse(x):
        return np.exp(-(((x - 0.3) / 0.06) ** 2))

    faces = np.linspace(0, 1, 41)
    np.save(tmp_path / "kappa.npy", np.ones(40))
    np.save(tmp_path / "v.npy", pulse(faces))
    np.save(tmp_path / "p.npy", pulse((faces[1:] + faces[:-1]) / 2))
    tables = {
        "medium": {"kappa": {"file": "kappa.npy"}},
        "shots": [{"initial_pressure": {"file": "p.npy"}, "initial_velocity": {"x": {"file": "v.npy"}}}],
        "receivers": {"at": {"x": 0.7}},
        "time": {"end": 0.6, "trace_interval": 0.005, "step": 0.001},
        "solve": {"scheme": "fine", "integrator": "leapfrog"},
    }
    errors = []
    for refine in (1, 3):
        grid = {"dims": ["x"], "extent": 1.0, "refine": refine} | cells
        traces = workflow(grid=grid, basis=None, **tables).solve(overwrite=True).traces[0, 0]
        errors.append(relative(traces.values, pulse(0.7 - traces.trace_time.values)))
    assert errors[1] < errors[0] / 5  # it would be a ninth, but for the straight lines between the given faces


def test_a_transposed_file_is_still_refused(workflow):
    grid = {"extent": {"y": 1.2, "x": 0.9}, "cells": {"y": 24, "x": 18}, "refine": 2}
    with pytest.raises(cem.InputError, match="in another order"):
        _ = workflow(grid=grid, medium={"kappa": {"file": "labels.npy", "labels": LABELS}}).medium


@pytest.mark.parametrize(("rows", "columns", "is_warned"), [(27, 36, True), (36, 36, True), (36, 72, False)])
def test_cells_that_move_the_edges_of_a_picture_are_warned_of(workflow, rows, columns, is_warned):
    grid = {"extent": 1.0, "cells": {"y": rows, "x": columns}}
    _, said = heeded(lambda: workflow(grid=grid, medium={"kappa": {"file": "labels.npy", "labels": LABELS}}).medium)
    assert ("edges between its materials move" in said) == is_warned


@pytest.mark.parametrize("cells", [{}, {"cells": CELLS}])
@pytest.mark.parametrize(("refine", "cause"), [(0, "grid.refine"), (1.5, "grid.refine"), (10**5, "memory")])
def test_a_refinement_that_cannot_be_had_is_refused(workflow, tmp_path, cells, refine, cause):
    tables = {"grid": {"spacing": 0.05, "refine": refine} | cells, "medium": {"kappa": {"file": "labels.npy"}}}
    tables["medium"]["kappa"]["labels"] = LABELS
    outcome = command("run", write_workflow(tmp_path / "w.toml", **tables), "--dry-run")
    assert outcome.exit_code == 2
    assert cause in outcome.stderr
