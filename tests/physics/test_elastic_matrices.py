"""What the mass and the stiffness of any solid must satisfy, on seeded random ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import relative

import cem_pipeline as cem

SEEDS = st.integers(0, 10**6)
ENTRIES = {"c11": (0, 0), "c12": (0, 1), "c22": (1, 1), "c66": (2, 2), "c16": (0, 2), "c26": (1, 2)}


def random_solid(seed, voids=0.0, **options):
    """A crystal of its own in each cell, with cells up to five times as long as wide, in any units."""
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 7, 2).tolist())
    length, modulus, mass = 10 ** rng.uniform(-6, 6, 3)
    spacing = {"z": length, "x": length * 5 ** rng.uniform(-1, 1)}
    grid = cem.Grid(dict(zip("zx", shape, strict=True)), spacing=spacing)
    roots = rng.standard_normal((*shape, 3, 3))
    voigt = modulus * (roots @ roots.mT + 0.02 * np.eye(3)) * 30 ** rng.random((*shape, 1, 1))
    is_solid = rng.random(shape) >= voids
    is_solid[1, 1] = True
    density = mass * 10 ** rng.random(shape) * is_solid
    stiffness = {name: voigt[..., *index] for name, index in ENTRIES.items()}
    return cem.Solid(stiffness=stiffness, density=density, grid=grid, **options), voigt


def linear_motion(solid, translation, gradient):
    """On the fine system's unknowns, with vectors as (z, x)."""
    is_solid = np.pad(solid.fields["density"] > 0, 1)
    touches = is_solid[1:, 1:] | is_solid[1:, :-1] | is_solid[:-1, 1:] | is_solid[:-1, :-1]
    return (translation + (np.argwhere(touches) * solid.grid.spacing) @ np.transpose(gradient)).ravel()


def scaled_eigenvalues(matrix):
    scales = matrix.diagonal() ** -0.5
    return np.linalg.eigvalsh(scales[:, None] * matrix.toarray() * scales)


@given(SEEDS)
def test_both_are_symmetric_and_neither_has_a_negative_energy(seed):
    system = cem.assemble(random_solid(seed, voids=0.3)[0])
    for matrix in (system.mass, system.stiffness):
        assert relative(matrix.T.toarray(), matrix.toarray()) < 1e-13
    assert scaled_eigenvalues(system.mass)[0] > 1e-3
    assert scaled_eigenvalues(system.stiffness)[0] > -1e-12


@given(SEEDS, st.sampled_from([({}, 3), ({"x_min": "rigid"}, 0), ({"z_max": "rigid"}, 0)]))
def test_only_a_free_body_s_rigid_motions_cost_nothing(seed, case):
    boundary, count = case
    stiffness = cem.assemble(random_solid(seed, boundary=boundary)[0]).stiffness
    assert np.sum(scaled_eigenvalues(stiffness) < 1e-11) == count


@given(SEEDS)
def test_rigid_motions_have_no_force_and_a_translation_has_the_whole_mass(seed):
    solid, _ = random_solid(seed, voids=0.3)
    system = cem.assemble(solid)
    translation = linear_motion(solid, [0.6, -0.8], np.zeros((2, 2)))
    for motion in (translation, linear_motion(solid, 0.0, [[0, -1], [1, 0]])):
        assert np.abs(system.stiffness @ motion).max() < 1e-12 * abs(system.stiffness).max() * np.abs(motion).max()
    mass = solid.fields["density"].sum() * np.prod(solid.grid.spacing)
    assert translation @ system.mass @ translation / mass == pytest.approx(1, abs=1e-12)


@given(SEEDS)
def test_a_uniform_strain_has_its_exact_energy(seed):
    solid, voigt = random_solid(seed, voids=0.3)
    (zz, zx), (xz, xx) = gradient = np.random.default_rng(seed).standard_normal((2, 2))
    motion = linear_motion(solid, 0.0, gradient)
    strain = np.array([xx, zz, xz + zx])
    exact = strain @ voigt[solid.fields["density"] > 0].sum(axis=0) @ strain * np.prod(solid.grid.spacing)
    assert motion @ cem.assemble(solid).stiffness @ motion / exact == pytest.approx(1, abs=1e-9)


@given(SEEDS)
def test_an_isotropic_tensor_at_any_angle_is_the_isotropic_solid(seed):
    rng = np.random.default_rng(seed)
    grid = cem.Grid({"z": 4, "x": 5}, spacing={"z": 1.0, "x": rng.uniform(0.5, 2)})
    vs, density, ratio = rng.uniform(1.2, 4, (3, 4, 5))
    shear = density * vs**2
    axial = shear * ratio**2
    stiffness = {"c11": axial, "c22": axial, "c12": axial - 2 * shear, "c66": shear}
    turned = cem.assemble(cem.Solid(stiffness=stiffness, angle=rng.uniform(0, 360, (4, 5)), density=density, grid=grid))
    plain = cem.assemble(cem.Solid(vp=ratio * vs, vs=vs, density=density, grid=grid))
    assert relative(turned.stiffness.toarray(), plain.stiffness.toarray()) < 1e-12
    assert relative(turned.mass.toarray(), plain.mass.toarray()) < 1e-12
