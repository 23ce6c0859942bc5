"""The speeds of a plate's Lamb modes, and of plane waves in a crystal."""

import numpy as np
import pytest
from exact_solids import Isotropic, crystal_waves, lamb_speed
from scipy import optimize
from solid_cases import FINE_IS_QUICK, system_of, uniform, velocities
from support import relative

import cem_pipeline as cem

TARGET = 0.005
METAL = Isotropic(vp=1.9, vs=1.0, density=2.7)
THICKNESS = 0.32
WELD = {"c11": 3.3, "c12": 1.8, "c22": 2.7, "c66": 1.6}
DENSITY = 0.5
CRYSTALS = {
    "upright": (WELD, 0.0, ("z", "x")),
    "turned": (WELD, 25.0, ("z", "x")),
    "turned, with x first": (WELD, 25.0, ("x", "z")),
    "oblique": (WELD | {"c16": 0.3, "c26": -0.2}, 0.0, ("x", "z")),
    "oblique and turned": (WELD | {"c16": 0.3, "c26": -0.2}, -70.0, ("z", "x")),
}


def wavenumber_of(standing, step):
    """Any wave with one wavenumber k has u(x − d) + u(x + d) = 2 cos(kd) u(x)."""
    middle = standing[1:-1]
    return np.arccos(np.vdot(middle, standing[:-2] + standing[2:]) / (2 * np.vdot(middle, middle))) / step


@pytest.mark.parametrize("space", FINE_IS_QUICK)
def test_the_first_two_lamb_modes(cluster, tmp_path, space):
    """Away from its ends, a normal mode of a long plate is a standing Lamb wave."""
    grid = cem.Grid({"z": 10, "x": 200}, spacing=THICKNESS / 10)
    modes = system_of(uniform(METAL, grid), space, cluster, tmp_path).modes(30)
    errors = {"A0": [], "S0": []}
    for frequency, along, across in zip(modes.frequency, modes.displacement_x, modes.displacement_z, strict=True):
        if frequency < 0.3:
            continue
        is_symmetric = np.vdot(along[0], along[-1]) > 0
        name, motion = ("S0", along) if is_symmetric else ("A0", across)
        wavenumber = wavenumber_of(motion.values[5, 40:-40:6], 6 * grid.spacing[1])
        exact = lamb_speed(METAL, THICKNESS, float(frequency), name)
        errors[name].append(float(2 * np.pi * frequency / wavenumber / exact - 1))
    for of_mode in errors.values():
        assert len(of_mode) >= 5
        assert np.abs(of_mode).max() < TARGET


@pytest.mark.parametrize(
    ("space", "crystal"),
    [
        ("fine", "turned"),
        *(pytest.param("fine", name, marks=pytest.mark.slow) for name in CRYSTALS if name != "turned"),
        *(pytest.param("basis", name, marks=pytest.mark.slow) for name in ("upright", "oblique and turned")),
    ],
)
def test_a_crystal_in_three_directions(cluster, tmp_path, space, crystal):
    """A standing plane wave rings as cos(ωt) in the middle of a box, until the sides are heard."""
    stiffness, angle, dims = CRYSTALS[crystal]
    grid = cem.Grid({"z": 80, "x": 80}, extent=4.0, origin={"z": -2.0, "x": -2.0}, dims=dims)
    solid = cem.Solid(stiffness=stiffness, angle=angle, density=DENSITY, grid=grid)
    nodes = dict(zip(dims, np.ix_(*[np.linspace(-2, 2, 81)] * 2), strict=True))
    points = {"x": np.array([0.0, 0.1, -0.15, 0.2, -0.05]), "z": np.array([0.0, 0.2, 0.1, -0.1, -0.2])}
    frequency = 1.5
    shots = []
    waves = []
    for direction in (0.0, 45.0, 90.0):
        normal = np.exp(1j * np.radians(direction))
        for speed, polarisation in crystal_waves(stiffness, DENSITY, direction, angle):
            k = 2 * np.pi * frequency / speed * normal
            profile = np.cos(k.real * nodes["x"] + k.imag * nodes["z"])
            shots.append(cem.Shot(initial_velocity={"x": polarisation[0] * profile, "z": polarisation[1] * profile}))
            waves.append(np.outer(polarisation, np.cos(k.real * points["x"] + k.imag * points["z"])))
    system = system_of(solid, space, cluster, tmp_path)
    result = system.solve(shots, cem.Receivers(points), end=0.45, trace_interval=0.01)
    times = result.trace_time.values
    for found, wave in zip(velocities(result), waves, strict=True):
        ringing = np.tensordot(wave, found, 2) / np.vdot(wave, wave)
        fit, _ = optimize.curve_fit(lambda t, a, f: a * np.cos(2 * np.pi * f * t), times, ringing, (1.0, frequency))
        assert fit[1] == pytest.approx(frequency, rel=TARGET)
        assert relative(found, np.multiply.outer(wave, np.cos(2 * np.pi * frequency * times))) < 0.03
