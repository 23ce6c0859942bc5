"""Seeded random surveys in uniform and two-layer media, against exact waves: is every miss warned, and little else?

An argument gives their number.
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
from common import relative, report, scratch, write_workflow
from scipy import special

import cem_pipeline as cem


@dataclass
class Layers:
    """Lengths are in peak wavelengths of the top layer, which has speed and density 1 and holds the source."""

    axes: int
    free_top: bool
    depth: float  # of the interface
    speed: float  # below it
    density: float

    def trace(self, wavelet, source, receiver, times):
        """Summed over complex frequencies and horizontal wavenumbers. Positions are (z,) or (z, x)."""
        period, samples = 2.5 * times[-1] + 5, 4096
        clock, decay = np.arange(samples) * period / samples, 9 / period
        kept = int(4.5 * period)
        s = decay + 2j * np.pi * np.arange(kept)[:, None] / period
        offset, width = (receiver[1] - source[1], period * max(self.speed, 1) + 20) if self.axes == 2 else (0.0, 1.0)
        wavenumbers = 2 * np.pi / width * np.arange(int(25 * width) if self.axes == 2 else 1)
        weights = np.where(wavenumbers, 2, 1) * np.cos(wavenumbers * offset) / width
        green = self._scattered(s, wavenumbers, source[0], receiver[0]) @ weights
        if receiver[0] < self.depth:
            distance = np.linalg.norm(np.subtract(receiver, source))
            direct = special.kv(0, s * distance) / (2 * np.pi) if self.axes == 2 else np.exp(-s * distance) / (2 * s)
            green += direct[:, 0]
        spectrum = np.fft.rfft(wavelet(clock) * np.exp(-decay * clock))[:kept] * s[:, 0] * green
        fine = np.arange(8 * samples) * period / (8 * samples)
        return np.interp(times, fine, 8 * np.fft.irfft(spectrum, 8 * samples) * np.exp(decay * fine))

    def _scattered(self, s, wavenumbers, source, receiver):
        """All but the direct wave of the top layer."""
        top, below = (np.sqrt(wavenumbers**2 + (s / speed) ** 2) for speed in (1, self.speed))
        echo = (top - below / self.density) / (top + below / self.density)
        upper, lower = sorted((source, min(receiver, self.depth)))
        straight = np.exp(-top * (lower - upper))
        ghost, floor = 1 - self.free_top * np.exp(-2 * top * upper), 1 + echo * np.exp(-2 * top * (self.depth - lower))
        whole = straight * ghost * floor / (1 + self.free_top * echo * np.exp(-2 * top * self.depth))
        return (whole - straight if receiver < self.depth else whole * np.exp(-below * (receiver - self.depth))) / (
            2 * top
        )


def draw(seed, folder):
    """A workflow, and the medium, source and receivers that it describes."""
    rng = np.random.default_rng(seed)
    axes, step = 1 + (rng.random() < 0.8), 1 / (2.5 * np.exp(rng.uniform(np.log(5), np.log(18))))
    sizes = [rng.uniform(3, 20)] if axes == 1 else [rng.uniform(1.2, 2.5), rng.uniform(2, 6)]
    cells = np.round(np.array(sizes) / step).astype(int)
    interface, below = round(cells[0] * rng.uniform(0.4, 0.7)), (rng.uniform(0.8, 2.0), rng.uniform(0.6, 2.5))
    layers = Layers(axes, bool(rng.random() < 0.4), interface * step, *(below if rng.random() < 0.5 else (1.0, 1.0)))
    for name, value in (("velocity", layers.speed), ("density", layers.density)):
        np.save(folder / f"{name}.npy", np.where(np.indices(cells)[0] < interface, 1.0, value))

    source = rng.uniform([0.1, 0.0][:axes], [layers.depth - 0.1, 0.3 * cells[-1] * step][:axes])
    receivers = rng.uniform(0.05, cells * step, (40, axes))
    receivers = receivers[np.linalg.norm(receivers - source, axis=1) > 0.5][:5]
    if rng.random() < 0.5:
        source, receivers = ((np.floor(points / step) + 0.5) * step for points in (source, receivers))
    dims = ["z", "x"][:axes]
    sides = {f"{axis}_{end}": "absorbing" for axis in dims for end in ("min", "max")}
    path = write_workflow(
        folder / "w.toml",
        grid={"dims": dims, "spacing": dict.fromkeys(dims, step), "mass": str(rng.choice(MASSES))},
        medium={name: {"file": f"{name}.npy"} for name in ("velocity", "density")},
        boundary=sides | ({"z_min": "free"} if layers.free_top else {}),
        shots=[
            {
                "shape": {"kind": "point", "at": dict(zip(dims, source.tolist(), strict=True))},
                "wavelet": {"kind": "ricker", "frequency": 1.0},
            }
        ],
        receivers={"at": dict(zip(dims, receivers.T.tolist(), strict=True))},
        time={"end": float(np.linalg.norm(receivers - source, axis=1).max() / min(layers.speed, 1) + 3.5)},
        solve={"scheme": "enriched" if rng.random() < 0.5 else "fine"},
    )
    return path, layers, source, receivers


MASSES = ["blended", "blended", "blended", "consistent", "lumped"]


def main(count):
    errors, warned = [], []
    with cem.Cluster() as cluster:
        for seed in range(count):
            with scratch() as folder, warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", cem.AccuracyWarning)
                path, layers, source, receivers = draw(seed, folder)
                result = cem.load_workflow(path).run(client=cluster).load()
            exact = [layers.trace(cem.Ricker(1.0), source, point, result.trace_time.values) for point in receivers]
            traces, said = (
                result.traces.values[0],
                [str(w.message) for w in caught if w.category is cem.AccuracyWarning],
            )
            errors.append((relative(traces, exact), max(map(relative, traces, exact))))
            warned.append(bool(said))
            medium = ("two layers" if layers.speed != 1 else "uniform") + ", free top" * layers.free_top
            label = f"{seed}: {layers.axes}D, {medium}, {result.scheme}, {result.mass}"
            report(
                label,
                "{:.1%}, {:.1%}".format(*errors[-1]),
                f"estimated {result.grid_error:.1%} {said[0][:40] if said else ''}",
            )
    warned = np.array(warned)
    for measure, found in zip(("gather", "worst trace"), np.transpose(errors), strict=True):
        report(
            f"by the {measure}: the worst of {np.sum(~warned)} unwarned", f"{found[~warned].max():.1%}", "at most 5%"
        )
        good = found <= 0.02
        report("  warned, of those within 2%", f"{np.sum(warned & good)} of {good.sum()}", "at most one in five")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 60)
