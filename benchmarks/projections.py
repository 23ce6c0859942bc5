"""Projected against measured times of solves in one process, and the machine's rates that fit them best.

Copy the refitted rates to cem_pipeline/support/rates.py when the code or the reference machine has changed.
"""

import time
import warnings

import numpy as np
from common import report, scratch, write_workflow
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

import cem_pipeline as cem
from cem_pipeline.runtime.pools import EmbeddedPool
from cem_pipeline.support.rates import SECONDS_PER_UNIT

PRIOR = 0.3  # the weight that holds a rate where it is, if the runs say little about it
OPEN = {"x_min": "absorbing", "x_max": "absorbing", "y_max": "absorbing", "y_min": "free"}


def tables(axes, cells, frequency, shots, receivers, contrast=100.0, **more):
    dims = ["z", "y", "x"][-axes:]

    def line(depth, count):
        return dict.fromkeys(dims, depth) | {"x": {"start": 0.1, "stop": 0.9, "count": count}}

    return {
        "grid": {"dims": dims, "extent": 1.0, "cells": dict.fromkeys(dims, cells), "mass": "blended"},
        "medium": {"kappa": {"preset": "cracks", "contrast": contrast, "count": 12}},
        "basis": {"max_frequency": 2.5 * frequency},
        "shots": [
            {"shape": {"kind": "point", "at": line(0.3, shots)}, "wavelet": {"kind": "ricker", "frequency": frequency}}
        ],
        "receivers": {"at": line(0.7, receivers)},
        "time": {"end": 1.5},
    } | more


# Each is a name, its tables, and the ways in which it is solved, in turn. A repeated one finds its cache filled.
CASES = [
    ("2D, small", tables(2, 200, 5.0, 300, 100), ["modal", "modal", "implicit", "implicit"]),
    ("2D, leapfrog", tables(2, 160, 4.0, 16, 100, contrast=4.0), ["leapfrog"]),
    ("2D, large", tables(2, 480, 14.0, 64, 100), ["implicit", "implicit"]),
    ("2D, by receivers", tables(2, 300, 9.0, 1000, 20), ["implicit"]),
    ("2D, PML", tables(2, 300, 9.0, 64, 100, contrast=4.0, boundary=OPEN), ["implicit", "implicit"]),
    ("3D", tables(3, 32, 1.6, 32, 50), ["implicit", "implicit", "modal"]),
    ("2D, fine grid", tables(2, 300, 6.0, 4, 100), ["fine leapfrog", "fine implicit"]),
    ("2D, small fine grid", tables(2, 60, 2.0, 32, 100), ["fine leapfrog", "fine implicit"]),
    ("3D, fine grid", tables(3, 28, 1.6, 4, 50), ["fine leapfrog", "fine implicit"]),
]


def measure(folder, case, way):
    """The projected work, and the measured seconds."""
    *scheme, integrator = way.split()
    solve = {"integrator": integrator, "scheme": scheme[0] if scheme else "enriched"}
    workflow = cem.load_workflow(write_workflow(folder / "w.toml", **case, solve=solve))
    if not scheme:
        workflow.build()
    work = workflow._dry_run(rebuild=False).expected(EmbeddedPool(1)).work
    with cem.Cluster(workers=1) as one_core, threadpool_limits(None if integrator == "modal" else 1):
        started = time.perf_counter()
        workflow.solve(overwrite=True, client=one_core)
        return work, time.perf_counter() - started


def refit(works, times, rates):
    def misfits(logarithms):
        return np.append(np.log(works @ (rates * np.exp(logarithms)) / times), PRIOR * logarithms)

    return rates * np.exp(least_squares(misfits, np.zeros(len(rates))).x)


def main():
    rates = np.array(list(SECONDS_PER_UNIT.values()))
    works = []
    times = []
    for name, case, ways in CASES:
        with scratch() as folder:
            for way in ways:
                work, seconds = measure(folder, case, way)
                report(f"{name}: {way}", f"{seconds:.2f} s", f"projected {work @ rates:.2f} s")
                works.append(work)
                times.append(seconds)
    works = np.array(works)
    fitted = refit(works, np.array(times), rates)
    for label, each in (("today's rates", rates), ("the refitted rates", fitted)):
        ratios = works @ each / times
        report(f"projected over measured, with {label}", f"{ratios.min():.2f} to {ratios.max():.2f}")
    for unit, old, new in zip(SECONDS_PER_UNIT, rates, fitted, strict=True):
        report(f"seconds for each {unit}", f"{new:.2g}", f"today {old:.2g}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", cem.AccuracyWarning)
    main()
