"""Model problems with ρ = 1, a line of Gaussian sources across the middle, and a line of receivers near one side."""

import numpy as np

import cem_pipeline as cem
from benchmarks.bench import Bench
from benchmarks.media.experiment import TOP_OVER_PEAK, Experiment, spread
from cem_pipeline.inputs.datasets import marmousi2
from cem_pipeline.support.arrays import Floats


def model(
    kappa: Floats, frequency: float, end: float, width: float = 0.02, extent: tuple[float, float] = (1.0, 1.0)
) -> Experiment:
    """`width` is that of the sources, as a share of the extent along x."""

    def sources(count: int) -> Floats:
        return np.column_stack([np.full(count, 0.45), spread(count, 0.1, 0.9, alone=0.4)]) * extent

    def receivers(count: int) -> Floats:
        return np.column_stack([np.full(count, 0.1), spread(count)]) * extent

    return Experiment(
        dims=["y", "x"],
        spacing=tuple(np.divide(extent, kappa.shape).tolist()),
        medium={"kappa": {"file": "kappa.npy"}},
        arrays={"kappa": kappa},
        frequency=frequency,
        end=end,
        sources=sources,
        receivers=receivers,
        shape={"kind": "gaussian", "width": width * extent[1]},
        mass="lumped",
        tables={"basis": {"max_frequency": TOP_OVER_PEAK * frequency}},
    )


def marmousi_window(bench: Bench, x: int = 450, z: int = 76) -> Floats:
    """κ on 400² cells: the squared velocity in km/s of 100² samples. At the tiny size, layers need no download."""
    if bench.is_tiny:
        return dipping_layers((40, 40)) ** 2
    velocity = np.asarray(marmousi2().values[x : x + 100, z : z + 100], float).T / 1000
    return np.kron(velocity**2, np.ones((4, 4)))


def dipping_layers(shape: tuple[int, int]) -> Floats:
    """Velocities in km/s, like those of Marmousi2."""
    depth, distance = np.indices(shape)
    speeds = np.random.default_rng(0).uniform(2.5, 4.5, sum(shape))
    return speeds[(depth + distance // 4) // 5]


def marmousi(bench: Bench) -> Experiment:
    return model(marmousi_window(bench), bench.size(20.0, 3.0), bench.size(0.4, 1.2), bench.size(0.02, 0.06))


def channels(
    bench: Bench, contrast: float = 1e4, seed: int = 0, frequency: float = 4.0, end: float = 2.0
) -> Experiment:
    kappa = cem.channels(bench.size((400, 400), (40, 40)), contrast, seed)
    return model(kappa, bench.size(frequency, 1.5), end, bench.size(0.02, 0.06))


def crack_network(bench: Bench) -> Experiment:
    """Crossing cracks at contrast 1e4, with 20 cells in the shortest wavelength."""
    if bench.is_tiny:
        return model(cem.cracks((40, 40), 1e4, count=4), 1.5, 2.0, width=0.06)
    return model(cem.cracks((1000, 1000), 1e4, count=110), 20.0, 0.6, width=0.008)
