"""Against Devito on a connected crack network at contrast 1e4, with 20 cells in the shortest wavelength."""

import math

import numpy as np
from common import relative, report, scratch, solve_as_planned, timed_cem, write_workflow
from finite_differences import Problem, cheapest

import cem_pipeline as cem

CELLS, CRACKS, FREQUENCY, END, WIDTH = 1000, 110, 20.0, 0.6, 0.008
SOURCE = {"y": 0.45, "x": 0.4}
LINE = np.linspace(0.05, 0.95, 200)  # more receivers than shots, so neither side can use reciprocity
MANY = 128
LOOSEST = 0.02  # Devito may be this far off, even where we are closer


def ours(folder):
    """The traces of one shot, the seconds of each shot of many, and those of whole runs by their shots."""

    def workflow(count):
        x = {"start": SOURCE["x"], "stop": 0.9, "count": count} if count > 1 else SOURCE["x"]
        shape = {"kind": "gaussian", "at": SOURCE | {"x": x}, "width": WIDTH}
        return write_workflow(
            folder / "race.toml",
            grid={"extent": {"x": 1.0, "y": 1.0}, "cells": {"x": CELLS, "y": CELLS}, "mass": "lumped"},
            medium={"kappa": {"preset": "cracks", "contrast": 1e4, "count": CRACKS}},
            basis={"max_frequency": 2.5 * FREQUENCY},
            shots=[{"shape": shape, "wavelet": {"kind": "ricker", "frequency": FREQUENCY}}],
            receivers={"at": {"y": 0.1, "x": LINE.tolist()}},
            time={"end": END, "trace_interval": END / 400},
        )

    build = timed_cem("build", workflow(10)).seconds
    report("ours: `cem build`", f"{build:.0f} s", f"{cem.open_basis(folder / 'basis.zarr').dimension:,} unknowns")
    first = solve_as_planned(workflow(10), "ours: first `cem solve`, 10 shots").seconds
    many = solve_as_planned(workflow(MANY), f"ours: `cem solve` again, {MANY} shots").seconds
    return cem.open_result(folder / "result.zarr").traces.values[0], many / MANY, build + first


def main():
    with scratch() as folder:
        traces, per_shot, ten_shots = ours(folder)
    kappa, wavelet = cem.cracks((CELLS, CELLS), 1e4, count=CRACKS), cem.Ricker(FREQUENCY)
    medium = cem.Medium(kappa, grid=cem.Grid({"y": CELLS, "x": CELLS}, extent={"y": 1.0, "x": 1.0}), mass="lumped")
    shot, line = cem.Shot(cem.Gaussian(SOURCE, WIDTH), wavelet), cem.Receivers({"y": 0.1, "x": LINE})
    fine = cem.assemble(medium).solve(shot, line, end=END, trace_interval=END / 400).traces.values[0]
    error = relative(traces, fine)
    report("ours: a shot, with the start of `cem solve` counted", f"{per_shot:.2f} s", f"error {error:.2%}")

    points, times = np.stack(np.broadcast_arrays(0.1, LINE), axis=1), np.linspace(0, END, 401)
    problem = Problem(kappa, np.ones_like(kappa), (1.0, 1.0), tuple(SOURCE.values()), WIDTH, wavelet, points, times)
    seconds, label = cheapest(problem, fine, max(error, LOOSEST), (250, 500, 750, CELLS), (1.0,), orders=(4,))
    report(f"against Devito's cheapest ({label})", f"{seconds / per_shot:.0f}×", "at least 50×")
    report("build and 10 shots: ours, Devito", f"{ten_shots:.0f}, {10 * seconds:.0f} s", "ours the less")
    report("  so we are ahead from shot", f"{math.ceil(ten_shots / seconds)}", "at most 10")


if __name__ == "__main__":
    main()
