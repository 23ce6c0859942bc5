"""The implicit integrator's costs for each unknown, on the `cracks` workflow and on a tenth of its area.

An argument names a folder in which to keep the stores, or to find them.
"""

import shutil
import sys
import time
import tomllib
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil
from common import WORKFLOWS, peak_bytes, report, scratch, timed_cem, write_workflow
from threadpoolctl import threadpool_limits

import cem_pipeline as cem
from cem_pipeline.online.spaces.schemes import open_space
from cem_pipeline.online.survey.dry_run import DryRun
from cem_pipeline.runtime.pools import EmbeddedPool

SHOTS, STEPS = 32, 12


def smaller(tables):
    """The same cells, wavelet, run and density of cracks, in a tenth of the area."""
    cells = round(tables["grid"]["cells"]["x"] / 10**0.5)
    side, kappa = cells / tables["grid"]["cells"]["x"], tables["medium"]["kappa"]
    middle = {"x": side / 2, "y": side / 2}
    return tables | {
        "grid": tables["grid"] | {"cells": {"x": cells, "y": cells}, "extent": {"x": side, "y": side}},
        "medium": {"kappa": kappa | {"count": kappa["count"] // 10}},
        "basis": tables["basis"] | {"store": "tenth-basis.zarr"},
        "shots": [tables["shots"][0] | {"shape": {"kind": "point", "at": middle}}],
        "receivers": {"at": middle},
    }


def measure(path, store):
    """In a fresh process, with the assembly on the embedded cluster and the rest on one thread."""
    idle, workflow, started = peak_bytes(psutil.Process()), cem.load_workflow(path), time.perf_counter()
    space, survey = open_space(cem.open_basis(store)._store, "enriched"), workflow._survey
    with EmbeddedPool(None) as pool:
        plan = DryRun(space.outline(), workflow._simulation, workflow._options).expected(pool).plan
        plan.prepare(space, survey, pool)
    assembled = time.perf_counter()
    with threadpool_limits(1):
        stepper = plan.start(space, survey).stepper
        steps = stepper.steps(iter([np.random.default_rng(0).standard_normal((space.dimension, SHOTS))]))
        times = [time.perf_counter()] + [time.perf_counter() for _ in zip(range(STEPS), steps, strict=False)]
    return space.dimension, {
        "set-up, ms": 1e3 * (times[0] - started),
        "  of which assembly": 1e3 * (assembled - started),
        "memory above an idle process, kB": (peak_bytes(psutil.Process()) - idle) / 1e3,
        "a step of one shot, ns": 1e9 * np.median(np.diff(times)) / SHOTS,
        "entries of the factor": stepper.factor.entries,
        "entries of half the mass": stepper.mass.entries,
    }


def main(folder):
    tables, costs = tomllib.loads((WORKFLOWS / "cracks.toml").read_text()), []
    for name, each in (("tenth", smaller(tables)), ("whole", tables)):
        path, store = write_workflow(folder / f"{name}.toml", **each), folder / each["basis"]["store"]
        timed_cem("build", path)
        shutil.rmtree(store / "cache", ignore_errors=True)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            unknowns, totals = pool.submit(measure, path, store).result()
        report(f"unknowns of the {name}", f"{unknowns:,}")
        costs.append({label: total / unknowns for label, total in totals.items()})
    for label, small in costs[0].items():
        report(f"for each unknown: {label}", f"{small:.3g}, {costs[1][label]:.3g}", f"{costs[1][label] / small:.2f}×")
    print("set-up, memory and a step may each grow by at most 1.5×")


if __name__ == "__main__":
    with scratch() as temporary:
        main(Path(sys.argv[1]) if len(sys.argv) > 1 else temporary)
