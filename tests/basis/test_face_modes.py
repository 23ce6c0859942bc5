"""Bases that keep a few patterns of flux on each coarse face, against plain solves and the fine grid."""

import numpy as np
import plain
import pytest
from support import LINE, PULSE, command, relative, rough_medium, slow_but, two_phases, worst_error, write_workflow

import cem_pipeline as cem

RESTRICTED = {
    "uneven": ((13, 17), (3, 4), {"modes": 3, "face_modes": 2, "layers": 1}, {}),
    "automatic": ((17, 15), (3, 2), {"max_frequency": 1.5}, {"boundary": {"y_min": "free", "x_max": "free"}}),
    "three axes": ((5, 6, 7), (2, 2, 2), {"max_frequency": 1.0, "face_modes": 4}, {"boundary": {"z_max": "free"}}),
    "one axis": ((41,), (5,), {"max_frequency": 3.0, "face_modes": 2}, {"boundary": {"x_min": "free"}}),
    "all faces": ((13, 17), (3, 4), {"max_frequency": 2.0, "face_modes": "all"}, {"mass": "lumped"}),
}


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", RESTRICTED)
def test_the_basis_equals_whole_patch_solves_with_the_same_modes(build, name):
    shape, elements, settings, options = RESTRICTED[name]
    medium = rough_medium(shape, **{"mass": "blended"} | options)
    basis = build(medium, elements, **{"modes": None} | settings)
    stored = {index: basis._store.read_element(index).value for index in np.ndindex(elements)}
    spectra = {
        at: (each.spectrum.eigenvalues, each.spectrum.modes, each.spectrum.weight) for at, each in stored.items()
    }
    low_sides = {
        (axis, at): modes for at, each in stored.items() for axis, modes in enumerate((each.face_modes or [])[::2])
    }
    is_restricted = any(modes.shape[0] > modes.shape[1] > 0 for modes in low_sides.values())
    assert (basis.info()["format_version"], is_restricted) == (2, name not in ("one axis", "all faces"))
    p, q, psi, mass, divergence, faces = plain.basis_functions(
        medium, basis.modes.values, basis.layers, basis.info()["penalty"], spectra, low_sides
    )
    rho, identity = medium.rho.reshape(-1, 1) * medium.grid.cell_volume, np.eye(basis.dimension)
    for scheme, x in (("standard", p), ("enriched", q)):  # patches are stored in single precision
        system = cem.assemble(basis, scheme)
        components = system._space.faces.split(system._space.velocity_field(identity))
        assert relative([components[axis][:, *index] for axis, index in faces], psi) < 1e-6
        assert relative(system.pressure_basis.toarray(), x) < 1e-6
        assert relative(system.velocity_mass.toarray(), psi.T @ mass @ psi) < 1e-6
        assert relative(system.coupling.toarray(), psi.T @ divergence.T @ x) < 1e-6
        assert relative(system.pressure_mass.toarray(), x.T @ (rho * x)) < 1e-6


@pytest.mark.slow_but_first
@pytest.mark.parametrize("settings", [{"modes": None, "max_frequency": 4.0}, {"modes": 5, "penalty": "gap"}])
def test_a_mode_for_every_fine_face_is_the_same_as_keeping_them_all(build, settings):
    medium = rough_medium((17, 22), boundary={"x_min": "free"})
    bases = [build(medium, (3, 4), **settings, face_modes=count) for count in (6, "all")]
    assert [basis.info()["face_modes"] for basis in bases] == [{"min": 5, "max": 6}, "all"]
    results = [cem.assemble(basis).solve(PULSE, LINE, end=1.0, snapshots=[1.0], integrator="modal") for basis in bases]
    # With given modes, only one of the two has its modes in half precision.
    assert worst_error(*results) < (1e-3 if settings["modes"] else 1e-5)


def test_patches_and_tiles_do_not_grow_with_the_cells_of_an_element(cluster, tmp_path):
    def sizes(refinement):
        coarse = two_phases((36, 36))
        kappa, rho = (np.kron(field, np.ones((refinement, refinement))) for field in (coarse.kappa, coarse.rho))
        medium = cem.Medium(kappa, rho, grid=cem.Grid(dict.fromkeys("yx", len(rho)), extent=1.0), mass="blended")
        path = tmp_path / str(refinement)
        basis = cem.build_basis(medium, path, elements=3, max_frequency=4.0, client=cluster)
        cem.assemble(basis).solve(cem.Shot(PULSE.shape, cem.Ricker(1.5)), LINE, end=1.0, integrator="implicit")
        folders = [path / "records/patches/c", path / "cache"]
        patches, tiles = (sum(file.stat().st_size for file in each.rglob("*") if file.is_file()) for each in folders)
        return np.array([patches, tiles, basis._store.read_element((1, 1)).value.flux_gram.size])

    np.testing.assert_allclose(sizes(4), sizes(1), rtol=0.35)


@pytest.fixture(scope="module")
def grains(build):
    """Elements of 20² cells, under a free surface."""
    return build(two_phases((60, 60), boundary={"y_min": "free"}), (3, 3), None, max_frequency=5.0)


def at_cells(y, x):
    return {"y": (np.array(y) + 0.5) / 60, "x": (np.array(x) + 0.5) / 60}


POINTS = {
    "across a face": ((40, 30), (39, range(24, 37, 2))),
    "along a face": ((30, 19), ([24, 27, 29, 30, 33], 19)),
    "around a corner": ((40, 19), ([39, 39, 40, 41], [19, 20, 20, 22])),
    "between cells": ((39.3, 30.5), (39.6, [27.2, 30.1, 34.0])),
    "under the surface": ((0, 30), (0, range(3, 60, 6))),
    "from the surface": ((0, 30), (50, range(3, 60, 6))),
}


@pytest.mark.slow_but_first
@pytest.mark.parametrize("name", POINTS)
def test_points_beside_a_coarse_face_or_a_free_surface_are_as_accurate_as_others(grains, name):
    source, receivers = POINTS[name]
    survey = cem.Shot(cem.Point(at_cells(*source)), cem.Ricker(1.5)), cem.Receivers(at_cells(*receivers))
    ours, fine = (cem.assemble(grains, scheme).solve(*survey, end=1.5) for scheme in ("enriched", "fine"))
    assert relative(ours.traces, fine.traces) < 0.03


@pytest.mark.slow
def test_points_beside_a_coarse_face_in_3d(build):
    basis = build(two_phases((20, 20, 20)), (2, 2, 2), None, max_frequency=2.5)
    shot = cem.Shot(cem.Point({"z": 0.525, "y": 0.475, "x": 0.275}), cem.Ricker(0.8))
    line = cem.Receivers({"z": 0.475, "y": 0.475, "x": [0.175, 0.275, 0.325, 0.525]})
    ours, fine = (cem.assemble(basis, scheme).solve(shot, line, end=3.0) for scheme in ("enriched", "fine"))
    assert relative(ours.traces, fine.traces) < 0.03


def test_a_shot_beside_a_face_does_not_depend_on_the_others(grains):
    system, line = cem.assemble(grains), cem.Receivers(at_cells(39, range(10, 50, 3)))
    shots = [cem.Shot(cem.Point(at_cells(40, x)), cem.Ricker(1.5)) for x in (12, 20, 31)]
    shots.append(cem.Shot(cem.Gaussian(at_cells(39, 30), 0.2), cem.Ricker(1.5)))
    together = system.solve(shots, line, end=1.0, integrator="modal").traces
    for shot, traces in zip(shots, together, strict=True):
        assert relative(system.solve(shot, line, end=1.0, integrator="modal").traces[0], traces) < 1e-5


@pytest.mark.slow
def test_snapshots_velocities_and_normal_modes_are_the_fine_grids(grains):
    shot = cem.Shot(PULSE.shape, cem.Ricker(1.5))
    line = cem.Receivers(at_cells([10, 20, 39, 50], [20, 30, 40, 45]), record=["pressure", "velocity_x", "velocity_y"])
    ours, fine = cem.assemble(grains), cem.assemble(grains, "fine")
    expected = fine.solve(shot, line, end=1.5, snapshots=[1.5])
    for integrator in ("modal", "implicit", "leapfrog"):
        assert worst_error(ours.solve(shot, line, end=1.5, snapshots=[1.5], integrator=integrator), expected) < 0.02
    np.testing.assert_allclose(ours.modes(10).frequency, fine.modes(10).frequency, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("shape", slow_but([(40, 48)], [(40, 48), (12, 12, 12)]))
def test_the_pml_and_attenuation_are_the_fine_grids(cluster, tmp_path, shape):
    peak = {2: 2.0, 3: 1.0}[len(shape)]
    medium = two_phases(shape, boundary={"y_min": "free", "y_max": "absorbing", "x_min": "absorbing"})
    basis = cem.build_basis(medium, tmp_path / "b", max_frequency=2.5 * peak, client=cluster)
    assert basis.info()["face_modes"] != "all"
    middle = dict.fromkeys(medium.grid.dims, 0.45)
    survey = cem.Shot(cem.Point(middle), cem.Ricker(peak)), cem.Receivers(middle | {"y": 0.8, "x": [0.1, 0.5, 0.9]})
    quality = np.linspace(10, 40, shape[-1]) * np.ones(shape)
    traces = []
    for attenuation in (None, cem.Attenuation(quality, peak)):
        how = {"end": 5 / peak, "attenuation": attenuation}
        ours, fine = (cem.assemble(basis, scheme).solve(*survey, **how).traces for scheme in ("enriched", "fine"))
        assert relative(ours, fine) < 0.02
        traces.append(ours)
    assert relative(*traces) > 0.1


def test_the_units_change_nothing(build):
    """Single and half precision have little range."""

    def traces(metre, second, kilogram):
        unit = two_phases((24, 24))
        grid, density = cem.Grid({"y": 24, "x": 24}, extent=metre), kilogram / metre**3
        medium = cem.Medium(unit.kappa / density, unit.rho * second**2 / (density * metre**2), grid=grid)
        basis = build(medium, (2, 2), None, max_frequency=3.0 / second)
        shot = cem.Shot(cem.Point({"y": 0.48 * metre, "x": 0.3 * metre}), cem.Ricker(1.0 / second))
        line = cem.Receivers({"y": 0.52 * metre, "x": np.array([0.3, 0.8]) * metre})
        values = cem.assemble(basis).solve(shot, line, end=3 * second, trace_interval=0.1 * second).traces.values
        return values / np.abs(values).max()

    expected = traces(1.0, 1.0, 1.0)
    assert relative(traces(1e-5, 1e-8, 1e-12), expected) < 1e-3
    assert relative(traces(1e4, 3.0, 1e15), expected) < 1e-3


@pytest.mark.filterwarnings("error:the basis has too few face modes")
def test_too_few_face_modes_warn(build):
    medium, shot = two_phases((36, 36)), cem.Shot(PULSE.shape, cem.Ricker(1.5))
    few, enough = (cem.assemble(build(medium, (3, 3), None, max_frequency=4.0, face_modes=count)) for count in (2, 7))
    with pytest.warns(cem.AccuracyWarning, match="too few face modes: it keeps 2"):
        poor = few.solve(shot, LINE, end=1.5)
    assert worst_error(poor, enough.solve(shot, LINE, end=1.5)) > 0.03


@pytest.mark.parametrize("value", [0, -1, 2.5, True, "chosen", "", [3]])
def test_a_bad_number_of_face_modes_is_refused(tmp_path, value):
    with pytest.raises(cem.InputError, match="face_modes must be a whole number of at least 1"):
        cem.build_basis(rough_medium((8, 8)), tmp_path / "b", max_frequency=1.0, face_modes=value)
    outcome = command("build", write_workflow(tmp_path / "w.toml", basis={"max_frequency": 1.0, "face_modes": value}))
    assert (outcome.exit_code, "face_modes" in outcome.stderr) == (2, True)
    assert [path.name for path in tmp_path.iterdir()] == ["w.toml"]


def test_face_modes_that_are_left_out_agree_with_the_store_and_others_do_not(cluster, tmp_path):
    medium, how = rough_medium((12, 12)), {"modes": 4, "max_frequency": 1.0, "client": cluster}
    first = cem.build_basis(medium, tmp_path / "b", **how, face_modes=2)
    assert cem.build_basis(medium, tmp_path / "b", **how).fingerprint == first.fingerprint
    for other in (3, "all"):
        with pytest.raises(cem.InputError, match="built with 2 face modes"):
            cem.build_basis(medium, tmp_path / "b", **how, face_modes=other)


@pytest.mark.slow
@pytest.mark.parametrize("mass", ["lumped", "blended"])
def test_a_velocity_on_a_coarse_face_is_as_accurate_as_one_beside_it(build, mass):
    grid = cem.Grid({"y": 60, "x": 60}, spacing=0.04)
    medium = cem.Medium(np.ones(grid.shape), np.ones(grid.shape), grid=grid, mass=mass)
    basis = build(medium, (3, 3), modes=None, max_frequency=2.5)
    shot = cem.Shot(cem.Point({"y": 0.5, "x": 1.1}), cem.Ricker(1.0))

    def error(row):
        receivers = cem.Receivers({"y": grid.faces("y")[row], "x": grid.centres("x")[::3]}, record="velocity_y")
        how = {"end": 3.5, "trace_interval": 0.05}
        ours, fine = (cem.assemble(space).solve(shot, receivers, **how).traces_velocity_y for space in (basis, medium))
        return relative(ours, fine)

    assert error(40) < 1.2 * max(error(39), error(41)) < 0.03
