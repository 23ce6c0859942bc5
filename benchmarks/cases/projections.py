"""Projected against measured times of solves in one process, and the machine's rates that fit them best.

Copy the refitted rates to cem_pipeline/support/rates.py when the code or the reference machine has changed.
"""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

import cem_pipeline as cem
from benchmarks.bench import Bench, write_workflow
from benchmarks.case import Case, Row, Table
from cem_pipeline.runtime.pools import EmbeddedPool
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.rates import SECONDS_PER_UNIT, Work

PRIOR = 0.3  # the weight that holds a rate where it is, if the runs say little about it
OPEN = {"x_min": "absorbing", "x_max": "absorbing", "y_max": "absorbing", "y_min": "free"}


def tables(
    axes: int, cells: int, frequency: float, shots: int, receivers: int, contrast: float = 100.0, **more: Any
) -> dict[str, Any]:
    dims = ["z", "y", "x"][-axes:]

    def line(depth: float, count: int) -> dict[str, Any]:
        return dict.fromkeys(dims, depth) | {"x": {"start": 0.1, "stop": 0.9, "count": count}}

    wavelet = {"kind": "ricker", "frequency": frequency}
    return {
        "grid": {"dims": dims, "extent": 1.0, "cells": dict.fromkeys(dims, cells), "mass": "blended"},
        "medium": {"kappa": {"preset": "cracks", "contrast": contrast, "count": 12}},
        "basis": {"max_frequency": 2.5 * frequency},
        "shots": [{"shape": {"kind": "point", "at": line(0.3, shots)}, "wavelet": wavelet}],
        "receivers": {"at": line(0.7, receivers)},
        "time": {"end": 1.5},
    } | more


# Each has its tables, and the ways in which it is solved, in turn. A repeated one finds its cache filled.
SURVEYS = [
    (tables(2, 200, 5.0, 300, 100), ["modal", "modal", "implicit", "implicit"]),
    (tables(2, 160, 4.0, 16, 100, contrast=4.0), ["leapfrog"]),
    (tables(2, 480, 14.0, 64, 100), ["implicit", "implicit"]),
    (tables(2, 300, 9.0, 1000, 20), ["implicit"]),
    (tables(2, 300, 9.0, 64, 100, contrast=4.0, boundary=OPEN), ["implicit", "implicit"]),
    (tables(3, 32, 1.6, 32, 50), ["implicit", "implicit", "modal"]),
    (tables(2, 300, 6.0, 4, 100), ["fine leapfrog", "fine implicit"]),
    (tables(2, 60, 2.0, 32, 100), ["fine leapfrog", "fine implicit"]),
    (tables(3, 28, 1.6, 4, 50), ["fine leapfrog", "fine implicit"]),
]
TINY_SURVEYS = [(tables(2, 30, 1.5, 2, 4, contrast=4.0), ["modal", "implicit", "fine leapfrog"])]


def time_solve(bench: Bench, folder: Path, survey: dict[str, Any], way: str) -> tuple[Work, float]:
    """The projected work, and the measured seconds."""
    scheme, _, integrator = way.rpartition(" ")
    solve = {"integrator": integrator, "scheme": scheme or "enriched"}
    workflow = cem.load_workflow(write_workflow(folder / "workflow.toml", **survey, solve=solve))
    if not scheme:
        workflow.build(client=bench.cluster)
    work = workflow._dry_run(rebuild=False).expected(EmbeddedPool(1)).work
    with cem.Cluster(workers=1) as one_core, threadpool_limits(None if integrator == "modal" else 1):
        started = time.perf_counter()
        workflow.solve(overwrite=True, client=one_core)
        return work, time.perf_counter() - started


def refit(works: Floats, seconds: Floats, rates: Floats) -> Floats:
    def misfits(logarithms: Floats) -> Floats:
        return np.append(np.log(works @ (rates * np.exp(logarithms)) / seconds), PRIOR * logarithms)

    fitted: Floats = rates * np.exp(least_squares(misfits, np.zeros(len(rates))).x)
    return fitted


def measure(bench: Bench) -> Iterator[Row]:
    runs = []
    for survey, ways in bench.size(SURVEYS, TINY_SURVEYS):
        folder = bench.folder()
        runs += [time_solve(bench, folder, survey, way) for way in ways]
    works, seconds = map(np.array, zip(*runs, strict=True))
    current = np.array(list(SECONDS_PER_UNIT.values()))
    for name, rates in (("In the code", current), ("Refitted", refit(works, seconds, current))):
        ratios = works @ rates / seconds
        yield {"rates": name, "least": ratios.min(), "most": ratios.max()} | dict(
            zip(SECONDS_PER_UNIT, rates, strict=True)
        )


TABLE = Table(
    {"Rates": "{rates}", "Projected over measured time": "{least:.2f} to {most:.2f}"}
    | {f"Seconds for each `{unit}`": f"{{{unit}:.2g}}" for unit in SECONDS_PER_UNIT},
    is_transposed=True,
)
CASE = Case("projections", "The rates from which dry runs project times", 6, measure, (TABLE,))
