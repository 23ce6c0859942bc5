"""The basis, the loads and the modes, as researchers get them."""

import gc
import weakref

import numpy as np
import pytest
from scipy import linalg
from support import LINE, PULSE, box_grid, relative, rough_medium

import cem_pipeline as cem
from cem_pipeline.support import limits


@pytest.mark.slow_but_first
@pytest.mark.parametrize("scheme", ["enriched", "standard"])
@pytest.mark.parametrize(
    ("shape", "sides"), [((13, 17), {"y_min": "free", "x_max": "absorbing"}), ((6, 7, 8), {"z_max": "free"})]
)
def test_the_bases_carry_the_fine_system_to_ours(cluster, tmp_path, shape, sides, scheme):
    medium = rough_medium(shape, 1e4, boundary=sides, mass="blended")
    basis = cem.build_basis(medium, tmp_path / "b", elements=3, max_frequency=0.5, layers=2, client=cluster)
    ours, fine = cem.assemble(basis, scheme), cem.assemble(basis, "fine")
    psi, x = ours.velocity_basis, ours.pressure_basis
    assert relative((psi.T @ fine.velocity_mass @ psi).toarray(), ours.velocity_mass.toarray()) < 1e-8
    assert relative((x.T @ fine.pressure_mass @ x).toarray(), ours.pressure_mass.toarray()) < 1e-8
    assert relative((psi.T @ fine.coupling @ x).toarray(), ours.coupling.toarray()) < 1e-8

    at = dict.fromkeys(medium.grid.dims, (0.2, 0.7))
    shots, receivers = cem.Shot(cem.Gaussian(at, 0.2), cem.Ricker(1.0)), cem.Receivers(at)
    assert relative(ours.loads(shots), x.T @ fine.loads(shots)) < 1e-10
    assert relative(ours.probe(receivers).toarray(), (fine.probe(receivers) @ x).toarray()) < 1e-10
    c = np.random.default_rng(0).standard_normal((ours.dimension, 2))
    for name, field in ours.fields(c, c).items():
        assert relative(field, fine.fields(x @ c, psi @ c)[name]) < 1e-10
    assert ours.fields(velocity=c[:, 0]).velocity_x.dims == (*medium.grid.dims[:-1], "x_face")


def test_the_fine_unknowns_are_in_the_documented_order():
    fine = cem.assemble(cem.Medium(1.0, grid=box_grid((2, 3)), boundary={"x_max": "free"}))
    fields = fine.fields(np.arange(6), 1 + np.arange(9))
    np.testing.assert_array_equal(fields.pressure, [[0, 1, 2], [3, 4, 5]])
    np.testing.assert_array_equal(fields.velocity_y, [[0, 0, 0], [1, 2, 3], [0, 0, 0]])
    np.testing.assert_array_equal(fields.velocity_x, [[0, 4, 5, 6], [0, 7, 8, 9]])


def test_the_modes_of_a_box_are_the_exact_ones(build):
    medium = cem.Medium(4.0, grid=box_grid((30, 40), (1.0, 1.3)), mass="blended")
    exact = np.sort(np.hypot(*np.ix_(np.arange(5) / 1.0, np.arange(5) / 1.3)), axis=None)[:8]
    for source in (medium, build(medium, (5, 5), 8, 3, penalty="gap", weight="wave")):
        modes = cem.assemble(source).modes(8)
        np.testing.assert_allclose(modes.frequency, exact, rtol=1e-3, atol=1e-4)
        assert (
            relative(abs(modes.pressure[1]), abs(np.cos(np.pi * modes.x / 1.3) + 0 * modes.y).T * (2 / 1.3) ** 0.5)
            < 0.01
        )


@pytest.mark.parametrize("scheme", ["enriched", "standard"])
@pytest.mark.parametrize("count", [5, 120])
def test_the_lowest_modes_equal_a_dense_solve(basis, scheme, count):
    system = cem.assemble(basis, scheme)
    coupling, mass = system.coupling.toarray(), system.velocity_mass.toarray() + 1e-13 * np.eye(120)
    squares = linalg.eigvalsh(coupling.T @ np.linalg.solve(mass, coupling), system.pressure_mass.toarray())
    np.testing.assert_allclose(system.modes(count).frequency[1:], np.sqrt(squares[1:count]) / (2 * np.pi), rtol=1e-5)


def test_what_is_too_large_is_refused_with_its_size(basis, monkeypatch):
    system = cem.assemble(basis)
    monkeypatch.setattr(limits, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(limits, "memory_limit", lambda: 1000)
    for ask in (
        lambda: system.velocity_basis,
        lambda: system.pressure_basis,
        lambda: system.modes(3),
        lambda: system.probe(LINE),
        lambda: system.loads([PULSE] * 2),
        lambda: system.fields(np.ones(120)),
    ):
        with pytest.raises(cem.InputError, match=r"needs about [\d.]+ [kM]B of memory"):
            ask()


def test_wrong_requests_are_named(basis):
    system = cem.assemble(basis)
    for ask, message in (
        (lambda: system.fields(np.ones(7)), r"shape \(120,\)"),
        (lambda: system.modes(121), "only 120 modes"),
        (lambda: system.probe(cem.Receivers({"x": 0.0, "y": 0.0}, follow=True)), "stay in place"),
        (lambda: system.loads(cem.Shot(cem.Point({"x": 0.1, "y": 0.1}, delay=0.1), PULSE.wavelet)), "delays"),
    ):
        with pytest.raises(cem.InputError, match=message):
            ask()


@pytest.mark.parametrize("integrator", ["modal", "implicit", "leapfrog"])
def test_a_system_is_freed_without_the_garbage_collector(build, integrator):
    """An inversion makes a new one in each iteration, and each may hold gigabytes."""
    system = cem.assemble(build(rough_medium((12, 12)), (3, 3), 6, penalty="gap"))
    space = weakref.ref(system._space)
    gc.disable()
    try:
        assert system.solve(PULSE, LINE, end=2.0, integrator=integrator).traces.any()
        del system
        assert space() is None
    finally:
        gc.enable()
