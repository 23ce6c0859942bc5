"""The offline numerics against the plain ones."""

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import box_grid, relative, rough_medium

import cem_pipeline as cem
from cem_pipeline.basis.coarse_faces import coarse_faces
from cem_pipeline.basis.patch import FaceCholesky
from cem_pipeline.physics.acoustic.condensation import ElementInterior, condense
from cem_pipeline.physics.acoustic.element_modes import counted_spectrum
from cem_pipeline.physics.acoustic.faces import element_faces
from cem_pipeline.physics.acoustic.pressure_solver import PressureSolver

masses = st.sampled_from(["consistent", "lumped", "blended"])
seeds = st.integers(0, 1000)


def spectrum_of(medium, modes):
    return counted_spectrum(medium.kappa, medium.rho, medium.grid.spacing, medium.mass, "partition", modes)


@pytest.mark.parametrize(
    ("shape", "elements", "layers", "penalty", "options"),
    [
        ((13, 17), (4, 5), 1, "unit", {}),
        ((13, 17), (4, 5), 2, "gap", {}),
        ((13, 17), (4, 5), 2, "unit", {"mass": "lumped"}),
        ((12, 10), (4, 3), 1, "gap", {"boundary": {"y_min": "free", "x_max": "free"}}),
        ((6, 7, 8), (3, 3, 4), 1, "unit", {"boundary": {"z_min": "free"}}),
        ((30,), (5,), 2, "unit", {}),
    ],
)
def test_condensed_basis_equals_whole_patch_solves(build, shape, elements, layers, penalty, options):
    medium = rough_medium(shape, **options)
    modes = np.random.default_rng(1).integers(1, 5, elements)
    basis = build(medium, elements, modes, layers, penalty=penalty)
    p, q, psi, mass, divergence, faces = plain.basis_functions(medium, modes, layers, penalty)
    rho = medium.rho.reshape(-1, 1) * medium.grid.cell_volume

    identity, standard = np.eye(basis.dimension), cem.assemble(basis, "standard")
    signs = np.sign(np.sum(standard._space.pressure_field(identity).reshape(len(identity), -1).T * p, axis=0))
    p, q, psi = p * signs, q * signs, psi * signs
    components = standard._space.faces.split(standard._space.velocity_field(identity))
    assert relative([components[axis][:, *index] for axis, index in faces], psi) < 1e-9

    with pytest.warns(cem.AccuracyWarning, match="2 or more layers") if layers < 2 else np.errstate():
        enriched = cem.assemble(basis)
    for system, x in ((standard, p), (enriched, q)):
        assert relative(system._space.pressure_field(identity).reshape(len(identity), -1).T, x) < 1e-9
        assert relative(system.velocity_mass.toarray(), psi.T @ mass @ psi) < 1e-9
        assert relative(system.coupling.toarray(), psi.T @ divergence.T @ x) < 1e-9
        assert relative(system.pressure_mass.toarray(), x.T @ (rho * x)) < 1e-9


@given(st.lists(st.integers(1, 6), min_size=1, max_size=3), masses, seeds, st.data())
def test_small_spectral_problems(shape, mass, seed, data):
    medium = rough_medium(tuple(shape), seed=seed, mass=mass)
    modes = data.draw(st.integers(1, int(np.prod(shape))))
    values, _, weight = plain.spectral_problem(medium, plain.whole(medium))
    spectrum = spectrum_of(medium, modes)
    np.testing.assert_allclose(spectrum.weight, weight, rtol=1e-9)
    np.testing.assert_allclose(spectrum.eigenvalues, np.append(values, np.inf)[: modes + 1], rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(spectrum.modes.T @ (weight[:, None] * spectrum.modes), np.eye(modes), atol=1e-9)


@pytest.mark.parametrize(("shape", "contrast"), [((20, 23), 100), ((20, 23), 1e4), ((7, 8, 6), 100)])
def test_lanczos_finds_the_lowest_modes(shape, contrast):
    medium = rough_medium(shape, contrast)
    values, vectors, weight = plain.spectral_problem(medium, plain.whole(medium))
    spectrum = spectrum_of(medium, 6)
    np.testing.assert_allclose(spectrum.eigenvalues, values[:7], rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(np.abs(vectors[:, :6].T @ (weight[:, None] * spectrum.modes)), np.eye(6), atol=1e-6)


@pytest.mark.parametrize("shape", [(20, 20), (7, 7, 7)])
def test_no_copy_of_a_multiple_eigenvalue_is_missed_and_its_split_is_reproducible(shape):
    medium = cem.Medium(1.0, grid=box_grid(shape))
    values, _, _ = plain.spectral_problem(medium, plain.whole(medium))
    spectrum = spectrum_of(medium, 5)
    assert values[4] == pytest.approx(values[5])
    np.testing.assert_allclose(spectrum.eigenvalues, values[:6], atol=1e-8)
    rounded_otherwise = spectrum_of(cem.Medium(3.0, grid=medium.grid), 5)
    assert relative(rounded_otherwise.modes * np.sqrt(3), spectrum.modes) < 1e-7


@pytest.mark.parametrize("mass", ["lumped", "blended"])
@pytest.mark.parametrize(("shape", "contrast"), [((20, 23), 1.0), ((23, 20), 1e4), ((18, 18), 1e7), ((6, 8, 7), 100.0)])
def test_an_element_with_rough_modes_is_condensed_exactly(shape, contrast, mass):
    medium = rough_medium(shape, contrast, mass=mass)
    cells = medium.kappa, medium.rho, medium.grid.spacing, mass
    rough = condense(*cells, counted_spectrum(*cells, "wave", 14, roughly=True), "gap")
    exact = counted_spectrum(*cells, "wave", 14)
    assert 1e-9 < np.abs(rough.spectrum.eigenvalues[1:] / exact.eigenvalues[1:] - 1).max() < 0.05

    faces, z = element_faces(shape, medium.grid.spacing), np.eye(len(rough.flux_gram))
    interior = ElementInterior(faces, medium.kappa, mass, rough.penalised)
    velocity = interior.velocity(z, pressure := interior.pressure(z))
    assert relative(faces.divergence @ velocity, interior.constraints @ rough.outflow) < 1e-7
    assert relative(interior.constraints.T @ pressure, rough.moments) < 1e-7
    gram = velocity.T @ (interior.mass @ velocity)
    sizes = np.sqrt(np.diag(gram) + 1e-12 * gram.max())
    assert np.abs((gram - rough.flux_gram) / np.outer(sizes, sizes)).max() < 1e-6


@given(st.lists(st.integers(1, 6), min_size=1, max_size=3), masses, seeds)
def test_the_pressure_solver_equals_a_dense_solve(shape, mass, seed):
    medium, rng = rough_medium(tuple(shape), 1e3, seed), np.random.default_rng(seed)
    faces = element_faces(tuple(shape), medium.grid.spacing)
    divergence = faces.divergence.toarray()[:, faces.interior]
    inertia = faces.mass(1 / medium.kappa, mass).to_sparse().toarray()[np.ix_(faces.interior, faces.interior)]
    reaction, loads = rng.random(faces.cell_count), rng.standard_normal((faces.cell_count, 3))
    expected = np.linalg.solve(divergence @ np.linalg.solve(inertia, divergence.T) + np.diag(reaction), loads)
    assert relative(PressureSolver(faces, medium.kappa, mass, reaction).solve(loads), expected) < 1e-9


@given(st.lists(st.lists(st.integers(1, 3), min_size=1, max_size=4), min_size=1, max_size=3), seeds)
def test_nested_dissection_equals_a_dense_solve(widths, seed):
    rng = np.random.default_rng(seed)
    free = tuple((bool(low), bool(high)) for low, high in rng.integers(0, 2, (len(widths), 2)))
    each = np.stack(np.meshgrid(*widths, indexing="ij"), axis=-1)
    faces = coarse_faces(np.repeat(each.prod(axis=-1, keepdims=True) // each, 2, axis=-1), free)
    matrix, local = np.zeros((faces.size + 1,) * 2), {}
    for element in np.ndindex(faces.shape):
        unknowns = faces.rows(element)
        root = rng.standard_normal((len(unknowns), 2 * len(unknowns)))
        local[element] = root @ root.T
        np.add.at(matrix, np.ix_(unknowns, unknowns), local[element])
    loads = rng.standard_normal((faces.size, 2))
    solution = FaceCholesky(faces, local.__getitem__).solve(loads)
    np.testing.assert_allclose(matrix[:-1, :-1] @ solution, loads, atol=1e-9)
