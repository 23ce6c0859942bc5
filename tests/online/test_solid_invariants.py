"""What holds in any solid, here one with cracks, a loose island and a piece that hangs on by a corner."""

from functools import cache

import numpy as np
import pytest
from scipy import integrate, linalg
from solid_cases import (
    BEYOND_THE_CORNER,
    BROKEN_SHAPE,
    BROKEN_STEP,
    ON_THE_ISLAND,
    RICKER,
    SPACES,
    TOP,
    broken_fields,
    broken_solid,
    system_of,
    velocities,
)
from support import relative

import cem_pipeline as cem

HERE = {"x": 0.33, "z": 0.0}
THERE = {"x": 1.91, "z": 1.42}
LINE = cem.Receivers({"x": np.linspace(0.1, 2.3, 7), "z": 0.87})
PUSH = cem.Shot(cem.Point(HERE, force={"x": 0.6, "z": 0.8}), RICKER)
RUN = {"end": 4.0, "trace_interval": 0.02}
EXPLOSION = {"xx": 1.0, "zz": 1.0}
BASIS_IS_QUICK = [pytest.param("fine", marks=pytest.mark.slow), "basis"]


@pytest.fixture(scope="module")
def systems(cluster, tmp_path_factory):
    return cache(lambda space: system_of(broken_solid(), space, cluster, tmp_path_factory.mktemp("broken")))


def forces_at(point):
    return [cem.Shot(cem.Point(point, force={axis: 1.0}), RICKER) for axis in "xz"]


@pytest.mark.parametrize("space", SPACES)
def test_forces_are_reciprocal(systems, space):
    points = [HERE, THERE, BEYOND_THE_CORNER]
    shots = [shot for point in points for shot in forces_at(point)]
    receivers = cem.Receivers({axis: [point[axis] for point in points] for axis in "xz"})
    green = velocities(systems(space).solve(shots, receivers, **RUN)).reshape(3, 2, 2, 3, -1)
    for first, second in ((0, 1), (0, 2), (1, 2)):
        assert relative(green[first, :, :, second], green[second, :, :, first].swapaxes(0, 1)) < 1e-3


@pytest.mark.parametrize("space", BASIS_IS_QUICK)
def test_an_explosion_is_reciprocal_to_a_pressure(systems, space):
    """The pressure is −(λ + μ) ∇·u, and an explosion does work on ∇·u."""
    cell = tuple(int(THERE[axis] / BROKEN_STEP) for axis in "zx")
    own = {name: values[cell] for name, values in broken_fields().items()}
    modulus = own["density"] * (own["vp"] ** 2 - own["vs"] ** 2)
    explosion = cem.Shot(cem.Point(THERE, moment=EXPLOSION), RICKER)
    moved = systems(space).solve(explosion, cem.Receivers(HERE, record=["displacement_x", "displacement_z"]), **RUN)
    pressed = systems(space).solve(forces_at(HERE), cem.Receivers(THERE, record="pressure"), **RUN)
    displacement = np.concatenate([moved.traces_displacement_x, moved.traces_displacement_z])
    assert relative(pressed.traces, -modulus * displacement) < 1e-3


@pytest.mark.parametrize("space", SPACES)
def test_the_energy_is_the_work_done_and_then_stays(systems, space):
    shots = [PUSH, *forces_at(ON_THE_ISLAND)[:1], *forces_at(BEYOND_THE_CORNER)[1:]]
    directions = [(0.6, 0.8), (1.0, 0.0), (0.0, 1.0)]
    points = cem.Receivers({axis: [point[axis] for point in (HERE, ON_THE_ISLAND, BEYOND_THE_CORNER)] for axis in "xz"})
    result = systems(space).solve(shots, points, end=8.0, trace_interval=0.02, snapshots=[2.6, 5.0, 8.0])
    times = result.trace_time.values
    power = np.einsum("sc,scst->st", directions, velocities(result)) * RICKER(times)
    work = integrate.trapezoid(power, times)
    # A Ricker wavelet leaves the island at rest again, so its energy is judged by the most that it had.
    most = integrate.cumulative_trapezoid(power, times).max(axis=1)
    assert np.abs((result.energy.values - work[:, None]) / most[:, None]).max() < 1e-3


@pytest.mark.parametrize("space", BASIS_IS_QUICK)
def test_a_loose_island_obeys_newton_and_nothing_else_moves(systems, space):
    pulse = cem.Samples(np.linspace(0, 2, 201), np.sin(np.linspace(0, np.pi, 201)) ** 4)  # its integral is 3/4
    shot = cem.Shot(cem.Point({"x": 0.525, "z": 1.35}, force={"x": 1.0}), pulse)  # at the centre of mass
    result = systems(space).solve(shot, end=3.0)
    velocity = result.velocity_x.values[0, 0].copy()
    mass = 1.5 * 6 * 7 * BROKEN_STEP**2
    island = (slice(24, 31), slice(7, 15))
    assert velocity[island] == pytest.approx(0.75 / mass, rel=2e-3)
    velocity[island] = 0
    assert np.abs(velocity).max() < 1e-3 * 0.75 / mass


@pytest.mark.parametrize("space", BASIS_IS_QUICK)
def test_each_piece_has_its_rigid_motions(systems, space):
    """The body and the island have three each, and the piece can turn about its corner."""
    frequencies = systems(space).modes(9).frequency.values
    assert frequencies[5] < 1e-3 * frequencies[7]
    assert frequencies[6] < 0.1 * frequencies[7]  # a basis holds the turn about the corner only nearly
    assert frequencies[7:] == pytest.approx(systems("fine").modes(9).frequency.values[7:], rel=0.005)
    assert frequencies[7] > 0.1


def test_a_basis_has_the_traces_of_the_fine_grid(systems):
    basis, fine = (velocities(systems(space).solve(PUSH, LINE, **RUN)) for space in ("basis", "fine"))
    assert relative(basis, fine) < 0.02


def test_the_matrices_of_a_basis_are_projections(systems):
    basis = systems("basis")
    fine = systems("fine")
    functions = basis.displacement_basis.toarray()
    assert relative(basis.mass.toarray(), functions.T @ (fine.mass @ functions)) < 1e-5
    assert relative(basis.stiffness.toarray(), functions.T @ (fine.stiffness @ functions)) < 1e-5
    assert relative(basis.loads(PUSH), functions.T @ fine.loads(PUSH)) < 1e-5
    assert relative(basis.probe(LINE).toarray(), fine.probe(LINE) @ functions) < 1e-5
    coefficients = np.random.default_rng(0).standard_normal(basis.dimension)
    expected = fine.fields(displacement=functions @ coefficients)
    for name, field in basis.fields(displacement=coefficients).items():
        assert relative(field, expected[name]) < 1e-5


@pytest.mark.slow
def test_so_are_those_with_pads(cluster, tmp_path):
    solid = broken_solid(boundary={"x_max": "absorbing", "z_max": "rigid"})
    basis = cem.build_basis(solid, tmp_path / "basis.zarr", max_frequency=TOP, client=cluster)
    reduced = cem.assemble(basis)
    fine = cem.assemble(basis, "fine")
    functions = reduced.displacement_basis.toarray()
    for name in ("mass", "damping", "stiffness"):
        assert relative(getattr(reduced, name).toarray(), functions.T @ (getattr(fine, name) @ functions)) < 1e-5


@pytest.mark.parametrize("integrator", [pytest.param("implicit", marks=pytest.mark.slow), "modal"])
def test_traces_are_those_of_the_matrices(systems, integrator):
    """Each mode answers a force with ∫ cos(ω(t − τ)) w(τ) dτ."""
    system = systems("basis")
    squares, modes = linalg.eigh(system.stiffness.toarray(), system.mass.toarray())
    result = system.solve(PUSH, LINE, near_source=False, integrator=integrator, **RUN)
    times = np.linspace(0, RUN["end"], 20 * (result.sizes["trace_time"] - 1) + 1)
    turns = np.exp(1j * np.outer(np.sqrt(squares.clip(0)), times))
    answers = (turns * integrate.cumulative_trapezoid(RICKER(times) / turns, times, initial=0)).real[:, ::20]
    expected = system.probe(LINE) @ modes @ (modes.T @ system.loads(PUSH) * answers)
    assert relative(velocities(result).reshape(expected.shape), expected) < 2e-3


@pytest.mark.parametrize("space", BASIS_IS_QUICK)
def test_an_initial_velocity_in_the_shape_of_a_mode_rings_at_its_frequency(systems, space):
    mode = systems("fine").modes(12).isel(mode=-1)
    omega = 2 * np.pi * float(mode.frequency)
    shot = cem.Shot(initial_velocity={axis: mode[f"displacement_{axis}"].values for axis in "xz"})
    times = np.array([0.0, 0.7, 2.0])
    result = systems(space).solve(shot, end=2.0, snapshots=times)
    assert result.energy.values == pytest.approx(0.5, rel=2e-3)
    for axis in "xz":
        shape = mode[f"displacement_{axis}"].values
        assert relative(result[f"velocity_{axis}"][0], np.multiply.outer(np.cos(omega * times), shape)) < 0.02
        assert (
            relative(result[f"displacement_{axis}"][0], np.multiply.outer(np.sin(omega * times), shape / omega)) < 0.02
        )


@pytest.mark.slow
@pytest.mark.parametrize("space", SPACES)
def test_si_units_give_the_wave_of_millimetres_and_microseconds(systems, cluster, tmp_path, space):
    length = 1e-3
    time = 1e-6
    density = 1e3
    fields = broken_fields()
    speeds = {name: fields[name] * length / time for name in ("vp", "vs")}
    grid = cem.Grid(dict(zip("zx", BROKEN_SHAPE, strict=True)), spacing=BROKEN_STEP * length)
    solid = cem.Solid(**speeds, density=density * fields["density"], grid=grid)

    def traces(system, length, time, density):
        force = density * length**3 / time**2  # along a unit of length
        source = {axis: length * place for axis, place in THERE.items()}
        shapes = [cem.Point(source, force, force={"z": 1.0}), cem.Point(source, force * length, moment={"xz": 1.0})]
        shots = [cem.Shot(shape, cem.Ricker(1 / time)) for shape in shapes]
        at = {axis: length * np.array(places) for axis, places in LINE.at.items()}
        receivers = cem.Receivers(at, record=["velocity_x", "displacement_z", "pressure"])
        losses = cem.Attenuation(20.0, 1 / time, quality_p=30.0)
        result = system.solve(shots, receivers, end=4 * time, trace_interval=0.02 * time, attenuation=losses)
        units = {"traces_velocity_x": length / time, "traces_displacement_z": length, "traces": force / length}
        return [result[name].values[number] / unit for name, unit in units.items() for number in (0, 1)]

    in_si = traces(system_of(solid, space, cluster, tmp_path, TOP / time), length, time, density)
    for found, expected in zip(in_si, traces(systems(space), 1.0, 1.0, 1.0), strict=True):
        assert relative(found, expected) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("space", SPACES)
def test_an_isotropic_tensor_gives_the_wave_of_its_speeds(systems, cluster, tmp_path, space):
    fields = broken_fields()
    shear = fields["density"] * fields["vs"] ** 2
    axial = fields["density"] * fields["vp"] ** 2
    stiffness = {"c11": axial, "c22": axial, "c12": axial - 2 * shear, "c66": shear}
    solid = broken_solid({"stiffness": stiffness, "density": fields["density"], "angle": 30.0})
    found = system_of(solid, space, cluster, tmp_path).solve(PUSH, LINE, **RUN)
    assert relative(velocities(found), velocities(systems(space).solve(PUSH, LINE, **RUN))) < 1e-4
