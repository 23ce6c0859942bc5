"""The solvers of a closed box and of a whole domain against plain solves."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from cem_pipeline.linalg import box_dissection
from cem_pipeline.physics.acoustic.faces import CELL_MASS, element_faces
from cem_pipeline.physics.acoustic.pressure_solver import DomainSolver, PressureSolver, solver_counts

SPACING = (1.0, 1.3, 0.7)
SHAPES = [(1,), (2,), (9,), (131,), (1, 1), (1, 37), (5, 5), (17, 33), (26, 3), (1, 1, 1), (4, 4, 4), (7, 1, 11)]
SHAPES += [(9, 7, 5), (2, 19, 6), (9, 9, 9), (3, 4, 7), (67, 65)]
TOLERANCES = {np.float64: 1e-10, np.float32: 2e-5}


def rough_problem(shape):
    rng = np.random.default_rng(0)
    faces = element_faces(shape, SPACING[: len(shape)])
    return faces, 10 ** rng.uniform(0, 3, shape), rng.random(faces.cell_count), rng.normal(size=(faces.cell_count, 3))


def mixed_solve(faces, kappa, mass, reaction, loads, free=None):
    """Solve for velocities and pressures together, and refine in extended precision where the platform has it."""
    moving = faces.interior if free is None else faces.unknowns(free)
    divergence = faces.divergence[:, moving]
    inertia = faces.mass(1 / kappa, mass).to_sparse().tocsr()[moving][:, moving]
    matrix = sparse.block_array([[inertia, -divergence.T], [divergence, sparse.diags_array(reaction)]], format="csc")
    all_loads = np.vstack([np.zeros((moving.size, loads.shape[1])), loads])
    values = np.zeros(all_loads.shape, np.longdouble)
    for _ in range(2):
        values += spsolve(matrix, (all_loads - matrix @ values).astype(float))
    return values[moving.size :].astype(float)


def error(found, expected):
    return (np.linalg.norm(found - expected, axis=0) / np.linalg.norm(expected, axis=0)).max()


@pytest.mark.slow_but_first
@pytest.mark.parametrize("mass", CELL_MASS)
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_every_shape_and_mass_equals_a_mixed_solve(shape, mass):
    faces, kappa, reaction, loads = rough_problem(shape)
    expected = mixed_solve(faces, kappa, mass, reaction, loads)
    for dtype, tolerance in TOLERANCES.items():
        assert error(PressureSolver(faces, kappa, mass, reaction, dtype).solve(loads), expected) < tolerance


@pytest.mark.parametrize("mass", CELL_MASS)
@pytest.mark.parametrize("shape", [(1,), (9,), (1, 1), (1, 37), (17, 13), (1, 1, 1), (7, 1, 6), (6, 7, 5)], ids=str)
def test_free_sides_and_a_softness_for_each_axis_equal_a_mixed_solve(shape, mass):
    faces, _, reaction, loads = rough_problem(shape)
    rng = np.random.default_rng(2)
    kappa = 10 ** rng.uniform(0, 6, (*shape, len(shape)))
    for share in (0.0, 0.5, 1.0):
        free = (rng.random((len(shape), 2)) < share).tolist()
        pressure = DomainSolver(faces, np.moveaxis(1 / kappa, -1, 0), mass, reaction, free).solve(loads)
        assert error(pressure, mixed_solve(faces, kappa, mass, reaction, loads, free)) < 1e-8


@pytest.mark.parametrize("mass", CELL_MASS)
@pytest.mark.parametrize("shape", [(45,), (21, 19), (9, 7, 10)], ids=str)
@pytest.mark.parametrize("contrast", [1e-8, 1e-4, 1e4, 1e8])
def test_high_contrast_with_one_cell_tied_down(shape, mass, contrast):
    faces, _, _, loads = rough_problem(shape)
    kappa = np.where(np.random.default_rng(1).random(shape) < 0.3, contrast, 1.0)
    reaction = np.zeros(kappa.size)
    reaction[kappa.argmax()] = kappa.max()
    expected = mixed_solve(faces, kappa, mass, reaction, loads)
    assert error(PressureSolver(faces, kappa, mass, reaction).solve(loads), expected) < 1e-6
    assert error(PressureSolver(faces, kappa, mass, reaction, np.float32).solve(loads), expected) < 1e-4


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_units_do_not_matter(dtype, unit):
    faces, kappa, reaction, loads = rough_problem((11, 14))
    sizes = np.array([1e-50, 1.0, 1e50])
    pressure = PressureSolver(faces, kappa * unit, "blended", reaction * unit, dtype).solve(loads * sizes)
    assert pressure.dtype == np.float64
    assert error(pressure * unit / sizes, mixed_solve(faces, kappa, "blended", reaction, loads)) < TOLERANCES[dtype]


@pytest.mark.parametrize("most_bytes", [1, 20_000])
def test_small_batches_give_the_same_pressures(monkeypatch, most_bytes):
    monkeypatch.setattr(box_dissection, "_FACTOR_BYTES", most_bytes)
    monkeypatch.setattr(box_dissection, "_SOLVE_BYTES", most_bytes)
    faces, kappa, reaction, loads = rough_problem((35, 27))
    pressure = PressureSolver(faces, kappa, "blended", reaction).solve(loads)
    assert error(pressure, mixed_solve(faces, kappa, "blended", reaction, loads)) < 1e-10


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_threads_share_a_solver_and_leave_the_loads_alone(dtype):
    faces, kappa, reaction, loads = rough_problem((9, 10, 11))
    blocks = [loads + shift for shift in range(8)]
    solver = PressureSolver(faces, kappa, "blended", reaction, dtype)
    with ThreadPoolExecutor(4) as pool:
        pressures = list(pool.map(solver.solve, blocks))
    again = PressureSolver(faces, kappa, "blended", reaction, dtype)
    for shift, pressure in enumerate(pressures):
        assert np.array_equal(blocks[shift], loads + shift)
        assert np.array_equal(pressure, again.solve(blocks[shift]))


@pytest.mark.parametrize("dtype", TOLERANCES)
def test_loads_may_be_empty_or_zero_or_in_any_order(dtype):
    faces, kappa, reaction, loads = rough_problem((11, 14))
    solver = PressureSolver(faces, kappa, "blended", reaction, dtype)
    assert solver.solve(loads[:, :0]).shape == (faces.cell_count, 0)
    assert not solver.solve(0 * loads).any()
    assert error(solver.solve(np.asfortranarray(loads)), solver.solve(loads)) < TOLERANCES[dtype]


def test_a_singular_matrix_is_refused():
    faces, kappa, reaction, _ = rough_problem((11, 14))
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        PressureSolver(faces, kappa, "blended", 0 * reaction)


@pytest.mark.parametrize("shape", [(5,), (17, 33), (9, 7, 5)], ids=str)
def test_the_counts_give_the_entries_kept(shape):
    faces, kappa, reaction, _ = rough_problem(shape)
    operators = PressureSolver(faces, kappa, "blended", reaction)._factors._operators
    counts = solver_counts(shape)
    assert counts.entries == sum(stack.size for stack in operators)
    assert 2 * counts.entries <= counts.column_flops <= 4 * counts.entries
