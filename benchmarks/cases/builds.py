"""What a build saves on a medium that repeats or has hardly changed, and what a task costs the scheduler."""

import time
from collections.abc import Iterator

import numpy as np

import cem_pipeline as cem
from benchmarks.bench import Bench, write_workflow
from benchmarks.case import Case, Row, Table, relative
from cem_pipeline.support.arrays import Floats


def measure_builds(bench: Bench) -> Iterator[Row]:
    folder = bench.folder()
    elements = bench.size(40, 5)
    cells = bench.size(20, 4)  # of an element, along each axis

    def build(kappa: Floats, store: str, **settings: str) -> float:
        np.save(folder / "kappa.npy", kappa)
        basis = {"store": store, "elements": elements, "modes": 5, "layers": 3, "penalty": "gap"} | settings
        tables = {"grid": {"extent": 1.0}, "medium": {"kappa": {"file": "kappa.npy"}}, "basis": basis}
        return bench.cem("build", write_workflow(folder / "workflow.toml", **tables)).seconds

    def traces(store: str) -> Floats:
        shot = cem.Shot(cem.Gaussian({"y": 0.45, "x": 0.4}, 0.05), cem.Ricker(bench.size(8.0, 2.0)))
        line = cem.Receivers({"y": 0.1, "x": np.linspace(0.05, 0.95, 100)})
        system = cem.assemble(cem.open_basis(folder / store))
        return system.solve(shot, line, end=bench.size(0.6, 1.5), client=bench.cluster).traces.values

    random = np.exp(np.random.default_rng(0).normal(0, 0.5, (elements * cells,) * 2))
    changed = random.copy()
    changed[len(random) // 2 + 3, len(random) // 2 + 3] *= 10
    row = {
        "random": build(random, "random.zarr"),
        "periodic": build(np.tile(random[:cells, :cells], (elements, elements)), "periodic.zarr"),
        "reused": build(changed, "reused.zarr", reuse="random.zarr"),
    }
    build(changed, "fresh.zarr")
    yield row | {"error": relative(traces("reused.zarr"), traces("fresh.zarr"))}


def measure_tasks(bench: Bench) -> Iterator[Row]:
    store = bench.folder() / "basis.zarr"
    elements = bench.size(20, 4)
    medium = cem.Medium(1.0, grid=cem.Grid({"y": 2 * elements, "x": 2 * elements}, extent={"y": 1.0, "x": 1.0}))
    bench.cluster.client.wait_for_workers(1)
    started = time.process_time()  # the embedded scheduler runs in this process
    cem.build_basis(medium, store, elements={"x": elements, "y": elements}, modes=2, batch=1, client=bench.cluster)
    seconds = time.process_time() - started
    yield {"task": seconds / (2 * elements**2), "paths": len(list(store.rglob("*"))) / elements**2}


BUILDS_TABLE = Table(
    {
        "A random medium": "{random:time}",
        "A periodic one": "{periodic:time}",
        "The random one with a cell changed, through `reuse`": "{reused:time}",
        "Its traces, against a fresh build's": "{error:.1g}",
    }
)
TASKS_TABLE = Table(
    {"A task's cost to the scheduler and the client": "{task:time}", "Files and folders of an element": "{paths:.0f}"}
)
BUILDS = Case(
    "builds", "Builds of a periodic medium, and with `reuse`", 2, measure_builds, (BUILDS_TABLE,), {"error": 1e-6}
)
TASKS = Case("tasks", "The scheduler's time for a task", 1, measure_tasks, (TASKS_TABLE,))
