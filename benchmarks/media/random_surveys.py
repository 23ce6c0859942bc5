"""Seeded random surveys whose true wave is known.

Lengths are in peak wavelengths of the fluid around the source. The wavelet is a Ricker that peaks at frequency 1.
"""

import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import ndimage

import cem_pipeline as cem
from benchmarks.bench import write_workflow
from benchmarks.media.exact_waves import Cylinder, Layers, synthesise

WAVELET = cem.Ricker(1.0)
ENDS = ("min", "max")
MASSES = ["blended"] * 4 + ["consistent", "lumped"]
FINER = 4  # times the cells along each axis, for media without an exact wave


@dataclass
class Survey:
    step: float
    velocity: np.ndarray
    density: np.ndarray
    sources: np.ndarray  # they fire as one shot
    receivers: np.ndarray
    end: float
    exact: Layers | Cylinder | None
    delays: np.ndarray = field(default_factory=lambda: np.zeros(1))
    quality: np.ndarray | None = None
    is_closed: bool = False

    @property
    def dims(self):
        return ["z", "x"][: self.velocity.ndim]

    @property
    def boundary(self):
        sides = {f"{axis}_{end}": "rigid" if self.is_closed else "absorbing" for axis in self.dims for end in ENDS}
        return sides | ({"z_min": "free"} if getattr(self.exact, "free_top", False) else {})

    def at(self, points):
        return dict(zip(self.dims, np.transpose(points).tolist(), strict=True))

    def workflow(self, folder, mass, scheme):
        fields = {"velocity": self.velocity, "density": self.density, "quality": self.quality}
        for name, values in fields.items():
            np.save(folder / f"{name}.npy", values)
        tables = {}
        if self.quality is not None:
            tables["attenuation"] = {"quality": {"file": "quality.npy"}, "frequency": self.exact.reference_frequency}
        points = zip(self.sources, self.delays.tolist(), strict=True)
        shapes = [{"kind": "point", "at": self.at(point), "delay": delay} for point, delay in points]
        return write_workflow(
            folder / "w.toml",
            grid={"dims": self.dims, "spacing": self.step, "mass": mass},
            medium={"velocity": {"file": "velocity.npy", "scale": 1}, "density": {"file": "density.npy"}},
            boundary=self.boundary,
            shots=[{"shape": shapes, "wavelet": {"kind": "ricker", "frequency": 1.0}}],
            receivers={"at": self.at(self.receivers)},
            time={"end": float(self.end)},
            solve={"scheme": scheme},
            **tables,
        )

    def true_traces(self, times):
        if self.exact is None:
            return self._on_finer_cells(times)
        traces = np.zeros((len(self.receivers), len(times)))
        for trace, receiver in zip(traces, self.receivers, strict=True):
            for source, delay in zip(self.sources, self.delays, strict=True):
                green = partial(self.exact.green, source, receiver)
                trace += synthesise(cem.Ricker(1.0, WAVELET.delay + delay), times, green)
        return traces

    def _on_finer_cells(self, times):
        velocity, density = (np.kron(values, np.ones((FINER, FINER))) for values in (self.velocity, self.density))
        grid = cem.Grid(dict(zip(self.dims, velocity.shape, strict=True)), spacing=self.step / FINER, dims=self.dims)
        medium = cem.Medium.from_velocity(velocity, density, grid=grid, boundary=self.boundary, mass="blended")
        survey = cem.Shot(cem.Point(self.at(self.sources)), WAVELET), cem.Receivers(self.at(self.receivers))
        with warnings.catch_warnings(action="ignore"):
            return cem.assemble(medium).solve(*survey, end=self.end, trace_interval=times[1]).traces.values[0]


def cells_of(sizes, step):
    return np.round(np.array(sizes) / step).astype(int)


def layered(rng, step, sizes, interfaces, free_top, contrast=1.0):
    """A medium with interfaces at these shares of its depth, and its exact wave."""
    cells = cells_of(sizes, step)
    firsts = np.unique(np.append(0, np.round(np.multiply(interfaces, cells[0])))).astype(int)
    speeds = np.append(1.0, np.exp(contrast * rng.uniform(-0.2, 0.8, len(firsts) - 1)))
    densities = np.append(1.0, np.exp(contrast * rng.uniform(-0.4, 0.9, len(firsts) - 1)))
    numbers = np.searchsorted(firsts, np.indices(cells)[0], "right") - 1
    return Layers(firsts * step, speeds, densities, bool(free_top)), numbers


def in_layers(step, layers, numbers, source, receivers, end, **more):
    medium = layers.speeds[numbers], layers.densities[numbers]
    return Survey(step, *medium, np.atleast_2d(source), receivers, end, layers, **more)


def scattered(rng, low, high, away_from):
    points = rng.uniform(low, high, (60, len(high)))
    return points[np.linalg.norm(points - away_from, axis=1) > 0.5][:5]


def line(depth, start, stop):
    return np.column_stack([np.full(6, depth), np.linspace(start, stop, 6)])


def two_layers(rng, step):
    sizes = [rng.uniform(3, 20)] if rng.random() < 0.2 else [rng.uniform(1.2, 2.5), rng.uniform(2, 6)]
    layers, numbers = layered(rng, step, sizes, rng.uniform(0.4, 0.7, rng.integers(2)), rng.random() < 0.4)
    source = rng.uniform(0.1, np.multiply(sizes, 0.3))
    receivers = scattered(rng, 0.05, np.subtract(sizes, step), source)
    end = np.linalg.norm(receivers - source, axis=1).max() / layers.speeds.min() + 3.5
    return in_layers(step, layers, numbers, source, receivers, end)


def deep_reflectors(rng, step):
    sizes = [rng.uniform(4, 9), rng.uniform(2, 3)]
    layers, numbers = layered(rng, step, sizes, rng.uniform(0.3, 0.97, rng.integers(3, 9)), rng.random() < 0.7)
    source = rng.uniform([step / 2, 0.1], [0.25, 0.4])
    receivers = line(rng.uniform(step / 2, 0.25), 1.0, sizes[1] - 0.1)
    return in_layers(step, layers, numbers, source, receivers, 2 * sizes[0] + 3)


def ghosts(rng, step):
    sizes = [rng.uniform(1.5, 3), rng.uniform(3, 7)]
    layers, numbers = layered(rng, step, sizes, [rng.uniform(0.5, 0.9)], free_top=True)
    depths = step / 2 + rng.uniform(0, 0.15, 2) * (rng.random() < 0.6)
    receivers = line(depths[1], 1.2, sizes[1] - 0.1)
    return in_layers(step, layers, numbers, np.array([depths[0], 0.3]), receivers, np.hypot(2 * sizes[0], sizes[1]) + 3)


def pulse_echo(rng, step):
    """Off steel. With one axis the source listens itself, and with two its neighbours do."""
    sizes = [rng.uniform(4, 25)] if rng.random() < 0.5 else [rng.uniform(3, 7), 2.0]
    layers, numbers = layered(rng, step, sizes, [rng.uniform(0.8, 0.9)], free_top=False)
    layers.speeds[1], layers.densities[1] = 3.95, 7.8
    source = (cells_of([0.3, 0.6][: len(sizes)], step) + 0.5) * step
    receivers = source[None] if len(sizes) == 1 else line(source[0], source[1] + 0.4, 1.8)
    return in_layers(step, layers, numbers, source, receivers, 2 * sizes[0] + 3)


def array(rng, step):
    sizes = [rng.uniform(2, 4), rng.uniform(3, 4)]
    layers, numbers = layered(rng, step, sizes, rng.uniform(0.5, 0.8, rng.integers(2)), free_top=False)
    sources = line(rng.uniform(0.1, 0.3), 0.3, rng.uniform(1.0, 1.8))
    receivers = scattered(rng, [0.9, 0.1], np.subtract(sizes, step), sources[3])
    delays = rng.uniform(0, 0.7) * (sources[:, 1] - 0.3)
    return in_layers(step, layers, numbers, sources, receivers, np.hypot(*sizes) + 4, delays=delays)


def mixed_q(rng, step):
    sizes = [rng.uniform(6, 25)] if rng.random() < 0.5 else [rng.uniform(2, 4), rng.uniform(2, 4)]
    layers, numbers = layered(rng, step, sizes, rng.uniform(0.2, 0.9, 3), rng.random() < 0.3, contrast=0.4)
    layers.qualities = np.exp(rng.uniform(np.log(8), np.log(200), len(layers.tops)))
    layers.reference_frequency = float(np.exp(rng.uniform(np.log(0.03), np.log(3))))
    source = rng.uniform(0.1, np.multiply(sizes, 0.18))
    receivers = scattered(rng, 0.05, np.subtract(sizes, step), source)
    end = 1.2 * np.linalg.norm(sizes) + 3.5
    return in_layers(step, layers, numbers, source, receivers, end, quality=layers.qualities[numbers])


def cylinder(rng, step):
    """Cells whose centres lie inside belong to it, so the error includes that of its stairsurvey."""
    radius = rng.uniform(0.3, 0.9)
    size = 2 * radius + rng.uniform(1.6, 2.5)
    shape = Cylinder(np.full(2, size / 2), radius, *np.exp(rng.uniform([-0.2, -0.4], [0.8, 0.9])))
    centres = (np.indices(cells_of([size, size], step)) + 0.5) * step
    inside = np.linalg.norm(centres - size / 2, axis=0) < radius
    angles = rng.uniform(0, 2 * np.pi) + np.append(0, rng.uniform(0.8, 2 * np.pi - 0.8, 5))
    source, *receivers = size / 2 + (size / 2 - 0.15) * np.column_stack([np.cos(angles), np.sin(angles)])
    medium = np.where(inside, shape.speed, 1.0), np.where(inside, shape.density, 1.0)
    return Survey(step, *medium, source[None], np.array(receivers), 1.5 * size + 4, shape)


def microstructure(rng, step):
    """Grains of bone or of aggregate, or pores without stiffness, between two strips of plain fluid."""
    step = max(step, 1 / 35)
    sizes = rng.uniform(1.5, 2.6, 2)
    noise = ndimage.gaussian_filter(rng.standard_normal(cells_of(sizes, step)), rng.uniform(1, 4))
    speed, density, most = [(2.3, 2.0, 0.35), (1.3, 1.25, 0.5), (1.0, 1e3, 0.05)][rng.integers(3)]
    inside = noise > np.quantile(noise, 1 - most * rng.uniform(0.3, 1))
    strip = round(0.3 / step)
    inside[:strip] = inside[-strip:] = False
    receivers = line(sizes[0] - 0.17, 0.2, sizes[1] - 0.2)
    source = np.array([[0.15, rng.uniform(0.3, 1.2)]])
    medium = np.where(inside, speed, 1.0), np.where(inside, density, 1.0)
    return Survey(step, *medium, source, receivers, sizes[0] + rng.uniform(3, 7), None, is_closed=rng.random() < 0.5)


KINDS = [two_layers, deep_reflectors, ghosts, pulse_echo, array, mixed_q, cylinder, microstructure]


def draw(seed, folder):
    """It has 5 to 24 cells in the shortest wavelength. In half the surveys, all points are at cell centres."""
    rng = np.random.default_rng(seed)
    survey = KINDS[seed % len(KINDS)](rng, 1 / (2.5 * np.exp(rng.uniform(np.log(5), np.log(24)))))
    if rng.random() < 0.5:
        survey.sources, survey.receivers = (
            (np.floor(points / survey.step) + 0.5) * survey.step for points in (survey.sources, survey.receivers)
        )
    return survey, survey.workflow(folder, str(rng.choice(MASSES)), "enriched" if rng.random() < 0.5 else "fine")
