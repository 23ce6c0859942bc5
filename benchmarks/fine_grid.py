"""One shot on the fine grid, as `--check` runs it, against one thread of Devito. Neither side's compiling counts."""

import time

import numpy as np
from common import channels, marmousi_window, relative, report
from finite_differences import Problem, Rival
from threadpoolctl import threadpool_limits

import cem_pipeline as cem

SOURCE, WIDTH = {"y": 0.45, "x": 0.4}, 0.008
LINE = np.linspace(0.05, 0.95, 100)


def ours(kappa, mass, wavelet, end):
    """With all its set-up."""
    started = time.perf_counter()
    grid = cem.Grid(dict(zip("yx", kappa.shape, strict=True)), extent={"y": 1.0, "x": 1.0})
    shot, line = cem.Shot(cem.Gaussian(SOURCE, WIDTH), wavelet), cem.Receivers({"y": 0.1, "x": LINE})
    with threadpool_limits(1), cem.Cluster(workers=1) as here:
        system = cem.assemble(cem.Medium(kappa, grid=grid, mass=mass))
        result = system.solve(shot, line, end=end, trace_interval=end / 400, client=here)
    return time.perf_counter() - started, result


def race(name, kappa, frequency, end, dtype):
    wavelet, points = cem.Ricker(frequency), np.stack(np.broadcast_arrays(0.1, LINE), axis=1)
    times = np.linspace(0, end, 401)
    problem = Problem(kappa, np.ones_like(kappa), (1.0, 1.0), tuple(SOURCE.values()), WIDTH, wavelet, points, times)
    traces, best = Rival(problem, dtype=dtype).race(["one thread"])
    report(f"{name}: Devito in {dtype.__name__}", f"{best['one thread']:.3f} s")
    for mass in ("lumped", "blended"):
        seconds, result = min((ours(kappa, mass, wavelet, end) for _ in range(2)), key=lambda run: run[0])
        apart = f"{relative(result.traces.values[0], traces):.2%} apart; at most 8× with the lumped mass"
        report(f"  ours, {mass}, {result.integrator}: {seconds:.2f} s", f"{seconds / best['one thread']:.2f}×", apart)


if __name__ == "__main__":
    race("Marmousi window", marmousi_window(), 20.0, 0.4, np.float32)
    race("the same in 800² cells", np.kron(marmousi_window(), np.ones((2, 2))), 40.0, 0.4, np.float32)
    race("channels 100", channels(100), 8.0, 0.8, np.float32)
    race("channels 1e4", channels(1e4), 4.0, 2.0, np.float64)
