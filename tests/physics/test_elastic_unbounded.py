"""Waves in an unbounded solid against the exact ones, with amplitude. Each run ends before the first echo."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from exact_solids import Isotropic, shear_horizontal, unbounded
from solid_cases import RICKER, system_of, traces_of, uniform
from support import relative

import cem_pipeline as cem

TARGET = 0.03
ROCK = Isotropic(vp=1.7, vs=1.0, density=2.5)
END = 3.0
OFFSETS = np.array([(1.0, 0.1), (0.75, 0.8), (-0.4, 0.85), (-0.5, -0.9), (0.05, -1.0)])
FAINT = "double couple", "pressure"  # which has a test of its own
SOURCES = {
    "force": {"force": (0.6, -0.8)},
    "explosion": {"moment": [[1.0, 0.0], [0.0, 1.0]]},
    "double couple": {"moment": [[0.6, 0.8], [0.8, -0.6]]},
}
MOTIONS = ("velocity", "displacement")
LOSSES = {
    "lossless": (None, ROCK),
    "one Q": (cem.Attenuation(12.0, 1.0), replace(ROCK, quality_p=12.0, quality_s=12.0)),
    "Qp above Qs": (cem.Attenuation(8.0, 0.7, quality_p=22.0), Isotropic(1.7, 1.0, 2.5, 22.0, 8.0, 0.7)),
    "Qp below Qs": (cem.Attenuation(40.0, 1.0, quality_p=8.0), replace(ROCK, quality_p=8.0, quality_s=40.0)),
}
# The shortest wavelength has 10 cells along the longer side of a cell.
GRIDS = {
    "zx": cem.Grid({"z": 150, "x": 150}, extent=6.0, dims=("z", "x")),
    "xz": cem.Grid({"x": 150, "z": 200}, extent=6.0, dims=("x", "z"), origin={"x": -40.0, "z": 7.0}),
    "yx": cem.Grid({"y": 150, "x": 200}, extent=6.0, dims=("y", "x"), origin={"x": 0.3, "y": -6.0}),
}
INSIDE = (3.11, 2.87)  # from the grid's lowest corner, and well within an element of an automatic basis

slow = pytest.mark.slow


def misses(errors):
    return {case: error for case, error in errors.items() if not error < TARGET}


def place(grid, point):
    """From (x, z) to the grid's own axes."""
    x, other = sorted(grid.dims)
    origin = dict(zip(grid.dims, grid.origin, strict=True))
    return {x: origin[x] + np.transpose(point)[0], other: origin[other] + np.transpose(point)[1]}


def shot_of(grid, point, force=None, moment=None):
    x, other = sorted(grid.dims)
    if force:
        return cem.Shot(cem.Point(place(grid, point), force={x: force[0], other: force[1]}), RICKER)
    entries = {x + x: moment[0][0], x + other: moment[0][1], other + other: moment[1][1]}
    return cem.Shot(cem.Point(place(grid, point), moment=entries), RICKER)


@pytest.fixture(scope="module")
def systems(cluster, tmp_path_factory):
    @cache
    def system(space, axes):
        return system_of(uniform(ROCK, GRIDS[axes]), space, cluster, tmp_path_factory.mktemp("unbounded"))

    return system


@pytest.fixture(scope="module")
def errors(systems):
    """By source and quantity."""

    @cache
    def measure(space, axes, losses="lossless", point=INSIDE):
        grid = GRIDS[axes]
        attenuation, material = LOSSES[losses]
        own = {kind: [f"{kind}_{axis}" for axis in sorted(grid.dims)] for kind in MOTIONS}
        own["pressure"] = ["pressure"]
        receivers = cem.Receivers(place(grid, point + OFFSETS), record=[name for of in own.values() for name in of])
        shots = [shot_of(grid, point, **mechanism) for mechanism in SOURCES.values()]
        result = systems(space, axes).solve(shots, receivers, end=END, trace_interval=0.03, attenuation=attenuation)
        found = {}
        for number, (source, mechanism) in enumerate(SOURCES.items()):
            exact = unbounded(material, RICKER, OFFSETS, result.trace_time.values, **mechanism)
            for quantity, names in own.items():
                expected = [exact[name.replace("_y", "_z")] for name in names]
                found[source, quantity] = relative([traces_of(result, name)[number] for name in names], expected)
        return found

    return measure


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axes", "losses"),
    [
        ("xz", "Qp above Qs"),
        pytest.param("zx", "lossless", marks=slow),
        pytest.param("yx", "lossless", marks=slow),
        pytest.param("zx", "one Q", marks=slow),
        pytest.param("zx", "Qp below Qs", marks=slow),
    ],
)
def test_every_source_and_quantity_on_the_fine_grid(errors, axes, losses):
    assert misses(errors("fine", axes, losses)) == {}


@slow
@pytest.mark.parametrize("losses", ["lossless", "Qp above Qs"])
def test_every_source_and_quantity_on_a_basis(errors, losses):
    assert misses(errors("basis", "zx", losses)).keys() <= {FAINT}


@slow
@pytest.mark.xfail(reason="the S wave's error leaks into the divergence", raises=AssertionError, strict=True)
def test_the_faint_pressure_of_a_double_couple_on_a_basis(errors, beside_a_corner):
    assert max(errors("basis", "zx")[FAINT], beside_a_corner[FAINT]) < TARGET


@pytest.fixture(scope="module")
def beside_a_corner(systems, errors):
    """The source is in a cell at which four elements meet."""
    edges = systems("basis", "xz")._space.coarse.edges
    point = tuple((along[len(along) // 2] + 0.4) * step for along, step in zip(edges, GRIDS["xz"].spacing, strict=True))
    return errors("basis", "xz", point=point)


@slow
def test_a_force_where_elements_meet(beside_a_corner):
    assert max(beside_a_corner["force", motion] for motion in MOTIONS) < TARGET


@slow
def test_a_moment_where_elements_meet(beside_a_corner):
    assert misses(beside_a_corner).keys() <= {FAINT}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "axes", "cases"),
    [
        ("fine", "xz", ["lossless"]),
        pytest.param("fine", "zx", ["one Q"], marks=slow),
        pytest.param("basis", "yx", ["lossless", "one Q"], marks=slow),
    ],
)
def test_shear_horizontal_waves(cluster, tmp_path, space, axes, cases):
    grid = GRIDS[axes]
    x, other = sorted(grid.dims)
    (normal,) = set("xyz") - set(grid.dims)
    system = system_of(cem.Solid(vs=ROCK.vs, density=ROCK.density, waves="sh", grid=grid), space, cluster, tmp_path)
    shots = [
        cem.Shot(cem.Point(place(grid, INSIDE), force={normal: -2.0}), RICKER),
        cem.Shot(cem.Point(place(grid, INSIDE), moment={x + normal: 0.6, other + normal: -0.8}), RICKER),
    ]
    receivers = cem.Receivers(place(grid, INSIDE + OFFSETS), record=[f"velocity_{normal}", f"displacement_{normal}"])
    for attenuation, material in map(LOSSES.get, cases):
        result = system.solve(shots, receivers, end=END, trace_interval=0.03, attenuation=attenuation)
        for number, mechanism in enumerate([{"force": -2.0}, {"moment": (0.6, -0.8)}]):
            exact = shear_horizontal(material, RICKER, OFFSETS, result.trace_time.values, **mechanism)
            for kind in MOTIONS:
                assert relative(traces_of(result, f"{kind}_{normal}")[number], exact[f"{kind}_y"]) < TARGET
