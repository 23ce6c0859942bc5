"""Modes that are chosen from each element's spectrum, on materials with pores and bubbles."""

import numpy as np
import plain
import pytest
from scipy import linalg, ndimage
from support import box_grid, relative, rough_medium, two_phases

import cem_pipeline as cem
from cem_pipeline.model.resolution import CUTOFF

OF_THE_BASIS = pytest.mark.filterwarnings("error:.*(basis|modes):cem_pipeline.AccuracyWarning")


def discs(cells, count, radius, seed):
    """A square of cells with round holes, which keep clear of its sides."""
    centres = np.random.default_rng(seed).uniform(0.12 * cells, 0.88 * cells, (count, 2, 1, 1))
    return (np.linalg.norm(np.indices((cells, cells)) - centres, axis=1) < radius).any(axis=0)


def with_holes(is_hole, matrix, hole):
    """Each material is a speed and a density. Cells are a millimetre wide."""
    speed, density = (np.where(is_hole, inside, outside) for outside, inside in zip(matrix, hole, strict=True))
    grid = cem.Grid(dict(zip("yx", is_hole.shape, strict=True)), spacing=1e-3)
    return cem.Medium.from_velocity(speed, density, grid=grid, mass="blended")


def through(medium, peak):
    """A point source on one side of a square, and receivers on the other."""
    side = medium.grid.extent[0]
    shot = cem.Shot(cem.Point({"y": 0.0045, "x": 0.4 * side + 5e-4}), cem.Ricker(peak))
    return shot, cem.Receivers({"y": side - 0.0045, "x": np.arange(0.0045, side, 0.01)})


WATER, AIR, RESIN = (1480.0, 1000.0), (343.0, 1.2), (2600.0, 1200.0)
SPECTRA = {
    "grains": lambda: (two_phases((30, 34)), 3.0),
    "bubbles": lambda: (with_holes(discs(32, 5, 1.6, seed=1), WATER, AIR), 8e4),
    "three axes": lambda: (rough_medium((12, 12, 14), contrast=3.0, mass="lumped"), 1.6),
    "one axis": lambda: (rough_medium((101,), contrast=3.0), 6.0),
}


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", SPECTRA)
def test_each_element_keeps_the_modes_that_a_dense_solve_finds_below_the_cutoff(build, name):
    medium, frequency = SPECTRA[name]()
    basis = build(medium, (2,) * medium.kappa.ndim, None, max_frequency=frequency)
    for index in np.ndindex(basis.modes.shape):
        window = basis._store.coarse.window(index)
        mass, divergence, _ = plain.rt0(medium, window, with_free_sides=False)
        inertia = medium.rho[window].ravel() * medium.grid.cell_volume
        squares, vectors = linalg.eigh(divergence @ np.linalg.solve(mass, divergence.T), np.diag(inertia))
        over_cutoff = np.sqrt(abs(squares)) / (2 * np.pi * CUTOFF * basis._store.manifest.frequency)
        assert medium.kappa.ndim + 1 < np.sum(over_cutoff < 0.97) <= basis.modes[index] <= np.sum(over_cutoff < 1.001)

        waves = vectors[:, over_cutoff < 1 / CUTOFF]
        kept, _ = np.linalg.qr(np.sqrt(inertia)[:, None] * basis._store.read_element(index).value.spectrum.modes)
        assert np.linalg.norm(kept.T @ (np.sqrt(inertia)[:, None] * waves), axis=0).min() > 0.999


def test_long_waves_still_get_a_constant_and_a_slope_along_each_axis(build):
    assert build(cem.Medium(1.0, grid=box_grid((8, 8))), (2, 2), None, max_frequency=1e-3).modes.min() >= 3


@pytest.mark.slow
@OF_THE_BASIS
def test_shear_waves_in_porous_mortar_need_few_unknowns(cluster, tmp_path):
    """κ is the shear modulus and ρ the density, and a pore has almost none of either."""
    solid = np.where(discs(240, 70, 2.0, seed=5), 1e-4, 1.0)
    grid = cem.Grid({"y": 240, "x": 240}, spacing=1e-3)
    medium = cem.Medium(1.04e10 * solid, 2050.0 * solid, grid=grid, mass="blended")
    basis = cem.build_basis(medium, tmp_path / "b", max_frequency=7e4, client=cluster)
    assert basis.dimension <= 1200
    assert cem.assemble(basis).solve(*through(medium, 2.8e4), end=3.5e-4, check=1).check_error < 0.02


@pytest.mark.slow
@OF_THE_BASIS
@pytest.mark.parametrize(("matrix", "peak"), [(WATER, 2.5e4), (RESIN, 4e4)], ids=["water", "resin"])
def test_air_in_water_and_in_a_solid_is_within_two_percent(cluster, tmp_path, matrix, peak):
    medium = with_holes(discs(80, 7, 1.8, seed=2), matrix, AIR)
    basis = cem.build_basis(medium, tmp_path / "b", max_frequency=2.5 * peak, client=cluster)
    assert basis.dimension < 0.1 * medium.kappa.size
    without_air = with_holes(np.zeros((80, 80), bool), matrix, AIR)
    ours, fine, unscattered = (
        cem.assemble(source).solve(*through(medium, peak), end=5 / peak).traces
        for source in (basis, medium, without_air)
    )
    assert relative(ours, fine) < 0.02 < 0.3 < relative(unscattered, fine)


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", ["abutting pores", "permeable streaks"])
def test_face_modes_add_little_where_slow_cells_meet_a_face(build, name):
    if name == "abutting pores":
        is_hole = np.zeros((60, 60), bool)
        is_hole[30:33, 12:15] = is_hole[28:33, 17:22] = is_hole[9:14, 26:30] = True
        medium = with_holes(is_hole, (3950.0, 2050.0), AIR)
        peak = 8e4
    else:
        noise = ndimage.gaussian_filter(np.random.default_rng(1).standard_normal((60, 60)), (4, 1))
        grid = cem.Grid({"y": 60, "x": 60}, spacing=1e-3)
        medium = cem.Medium(np.where(noise > 0, 1e4, 1.0) * np.exp(noise / noise.std()), grid=grid, mass="lumped")
        peak = 25.0
    few, every = (
        cem.assemble(build(medium, (2, 2), None, max_frequency=2.5 * peak, face_modes=face_modes))
        .solve(*through(medium, peak), end=6 / peak)
        .traces
        for face_modes in (None, "all")
    )
    assert relative(few, every) < 0.005
