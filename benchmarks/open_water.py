"""Absorbing sides in uniform water: the time of a small run, and grazing traces against the exact ones."""

import warnings

import numpy as np
from common import relative, report, scratch, timed_cem, write_workflow
from true_wave import Layers

import cem_pipeline as cem

OPEN = {f"{axis}_{end}": "absorbing" for axis in "zx" for end in ("min", "max")}


def workflow(folder, cells, step, source, receivers, end, scheme="enriched"):
    """Lengths are in peak wavelengths."""
    return write_workflow(
        folder / "water.toml",
        grid={"dims": ["z", "x"], "cells": cells, "spacing": {"z": step, "x": step}, "mass": "blended"},
        medium={"velocity": 1.0},
        boundary=OPEN,
        shots=[{"shape": {"kind": "point", "at": source}, "wavelet": {"kind": "ricker", "frequency": 1.0}}],
        receivers={"at": receivers},
        time={"end": end},
        solve={"scheme": scheme},
    )


def small_run():
    line = {"z": 0.5, "x": {"start": 0.5, "stop": 11.5, "count": 50}}
    with scratch() as folder:
        run = timed_cem("run", workflow(folder, {"z": 120, "x": 180}, 1 / 15, {"z": 4.0, "x": 6.0}, line, 10.0))
        unknowns = cem.open_basis(folder / "basis.zarr").dimension
    report(f"one shot in 120 × 180 cells, with its build: {unknowns:,} unknowns", f"{run.seconds:.1f} s", "under 20 s")


def grazing(scheme, offsets):
    depth, start, step = 0.1, 0.3, 0.04  # at the centres of cells
    line, cells = (
        {"z": depth, "x": [start + offset for offset in offsets]},
        {"z": 8, "x": round(offsets[-1] / step) + 15},
    )
    with scratch() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cem.AccuracyWarning)
        path = workflow(folder, cells, step, {"z": depth, "x": start}, line, offsets[-1] + 3.0, scheme)
        result = cem.load_workflow(path).run().load()
    water, times = Layers(2, False, 1.0, 1.0, 1.0), result.trace_time.values
    exact = [water.trace(cem.Ricker(1.0), (depth, start), (depth, x), times) for x in line["x"]]
    errors = ", ".join(f"{error:.1%}" for error in map(relative, result.traces.values[0], np.array(exact)))
    warned = any(warning.category is cem.AccuracyWarning for warning in caught)
    report(f"{scheme}: grazing at {offsets} wavelengths", errors, "warned" * warned)


if __name__ == "__main__":
    small_run()
    for scheme in ("fine", "enriched"):
        grazing(scheme, [2, 4, 6, 10])
        grazing(scheme, [30])
