"""Lamb's problem, and the speed of its Rayleigh wave. Each run ends before the first echo."""

from functools import cache

import numpy as np
import pytest
from exact_solids import Isotropic, half_space, rayleigh_speed
from solid_cases import FINE_IS_QUICK, RICKER, SPACES, system_of, uniform, velocities
from support import SHARED, needs_shared, relative

import cem_pipeline as cem

TARGET = 0.03
SPEED_TARGET = 0.005
ROCK = Isotropic(vp=1.7, vs=1.0, density=2.5)
SOURCE_X = 0.013  # between two nodes, where it is least accurate
POINTS = np.array([(1.0, 0.0), (1.57, 0.0), (1.21, 0.43)])
FORCES = {"vertical": (0.0, 0.0, 1.0), "horizontal": (0.0, 1.0, 0.0), "buried": (0.31, 0.6, 0.8)}  # depth, x and z

PUBLISHED = Isotropic(vp=1500.0, vs=1000.0, density=2200.0)
PUBLISHED_WAVELET = cem.Ricker(14.5, 0.08)
PUBLISHED_DEPTH = 60.0
PUBLISHED_POINTS = np.array([(60.0, 20.0), (62.0, 22.0)])
PUBLISHED_TIMES = 5e-4 * np.arange(601)


def exact_velocities(*problem):
    exact = half_space(*problem)
    return np.array([exact["velocity_x"], exact["velocity_z"]])


@pytest.fixture(scope="module")
def gathers(cluster, tmp_path_factory):
    @cache
    def solve(space):
        # The shortest S wave has 16 cells.
        grid = cem.Grid({"z": 128, "x": 240}, spacing=0.025, origin={"x": -2.25})
        system = system_of(uniform(ROCK, grid), space, cluster, tmp_path_factory.mktemp("lamb"))
        shapes = [cem.Point({"x": SOURCE_X, "z": depth}, force={"x": x, "z": z}) for depth, x, z in FORCES.values()]
        receivers = cem.Receivers({"x": SOURCE_X + POINTS[:, 0], "z": POINTS[:, 1]})
        return system.solve([cem.Shot(shape, RICKER) for shape in shapes], receivers, end=3.5, trace_interval=0.035)

    return solve


@pytest.mark.slow
@pytest.mark.parametrize("force", FORCES)
@pytest.mark.parametrize("space", FINE_IS_QUICK)
def test_every_trace_with_its_amplitude(gathers, space, force):
    depth, *components = FORCES[force]
    result = gathers(space)
    exact = exact_velocities(ROCK, RICKER, depth, POINTS, result.trace_time.values, components)
    found = velocities(result)[list(FORCES).index(force)]
    for receiver in range(len(POINTS)):
        assert relative(found[:, receiver], exact[:, receiver]) < TARGET


def published_error(found):
    """The files have a scale of their own, and their z points up."""
    files = [np.loadtxt(SHARED / "data" / "lamb" / f"U{axis}_file_ascii").reshape(2, -1) for axis in "xz"]
    published = np.array([files[0], -files[1]])[..., : len(PUBLISHED_TIMES)]
    return relative(found * np.vdot(found, published) / np.vdot(found, found), published)


@needs_shared
def test_the_exact_answer_is_the_published_one():
    exact = exact_velocities(PUBLISHED, PUBLISHED_WAVELET, PUBLISHED_DEPTH, PUBLISHED_POINTS, PUBLISHED_TIMES, (0, 1))
    assert published_error(exact) < 0.002


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("space", SPACES)
def test_the_published_answer(cluster, tmp_path, space):
    grid = cem.Grid({"z": 125, "x": 225}, spacing=2.0, origin={"x": -194.0})
    system = system_of(uniform(PUBLISHED, grid), space, cluster, tmp_path, 2.5 * PUBLISHED_WAVELET.frequency)
    shot = cem.Shot(cem.Point({"x": 0.0, "z": PUBLISHED_DEPTH}, force={"z": 1.0}), PUBLISHED_WAVELET)
    receivers = cem.Receivers(dict(zip("xz", PUBLISHED_POINTS.T, strict=True)))
    result = system.solve(shot, receivers, end=PUBLISHED_TIMES[-1], trace_interval=PUBLISHED_TIMES[1])
    assert published_error(velocities(result)[0]) < TARGET


@pytest.mark.slow
@pytest.mark.parametrize("space", SPACES)
def test_the_speed_of_a_rayleigh_wave(cluster, tmp_path, space):
    """From the change of its phase along the surface, at frequencies on both sides of the wavelet's peak."""
    grid = cem.Grid({"z": 130, "x": 320}, spacing=0.04, origin={"x": -4.4})
    system = system_of(uniform(ROCK, grid), space, cluster, tmp_path)
    offsets = np.linspace(2.0, 4.4, 25)
    shot = cem.Shot(cem.Point({"x": 0.0, "z": 0.0}, force={"z": 1.0}), RICKER)
    result = system.solve(shot, cem.Receivers({"x": offsets, "z": 0.0}), end=7.0, trace_interval=0.04)
    times = result.trace_time.values
    # A window leaves out the P wave. It follows the S wave, so that it knows nothing of the answer.
    window = np.exp(-(((times - RICKER.delay - offsets[:, None] / ROCK.vs) / 1.3) ** 8))
    for frequency in (1.0, 1.5, 2.0):
        spectrum = (window * result.traces_velocity_z.values[0]) @ np.exp(2j * np.pi * frequency * times)
        wavenumber = np.polyfit(offsets, np.unwrap(np.angle(spectrum)), 1)[0]
        assert 2 * np.pi * frequency / wavenumber == pytest.approx(rayleigh_speed(ROCK), rel=SPEED_TARGET)
