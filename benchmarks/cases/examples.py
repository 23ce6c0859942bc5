"""The large example workflows: built, solved and checked on the fine grid, and the surveys set beside Devito."""

import json
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import cem_pipeline as cem
from benchmarks.bench import ROOT, Bench, folder_bytes, write_workflow
from benchmarks.case import ABSURD_ERROR, Case, Row, Table, relative
from benchmarks.media.models import dipping_layers
from cem_pipeline.store.contents import read_domain

TINY_CELLS = {2: 40, 3: 12}  # along each axis, by the number of axes
TINY_FREQUENCIES = {2: 1.5, 3: 0.6}


def write_example(bench: Bench, name: str) -> Path:
    folder = bench.folder()
    tables = tomllib.loads((ROOT / "workflows" / f"{name}.toml").read_text(encoding="utf-8"))
    tables["basis"]["store"] = "basis.zarr"
    tables["output"]["path"] = "result.zarr"
    if bench.is_tiny:
        shrink(tables, folder)
    return write_workflow(folder / "workflow.toml", **tables)


def shrink(tables: dict[str, Any], folder: Path) -> None:
    """Leave an example few cells, shots and wavelengths. Layers stand in for Marmousi2, which needs a download."""
    grid = tables["grid"]
    shot = tables["shots"][0]
    if "cells" in grid:
        axes = len(grid["cells"])
        grid["cells"] = dict.fromkeys(grid["cells"], TINY_CELLS[axes])
        tables["medium"]["kappa"] |= {"count": 2} if "count" in tables["medium"]["kappa"] else {}
        shot["wavelet"]["frequency"] = TINY_FREQUENCIES[axes]
    else:
        np.save(folder / "velocity.npy", 1000 * dipping_layers((12, 60)))
        grid["spacing"] = 290.0
        tables["medium"]["velocity"] = {"file": "velocity.npy"}
        shot["wavelet"]["frequency"] = 0.5
        shot["shape"]["at"]["z"] = tables["receivers"]["at"]["z"] = 435.0
    shot["shape"]["at"]["x"]["count"] = 2
    tables["basis"] = {"store": "basis.zarr"}
    tables["time"] = {"end": 4 / shot["wavelet"]["frequency"]}


def run_example(bench: Bench, name: str, workflow: Path) -> Row:
    store = workflow.with_name("basis.zarr")
    build_plan = cem.load_workflow(workflow).plan()
    build = bench.cem("build", workflow)
    store_bytes = folder_bytes(store)
    solve_plan = cem.load_workflow(workflow).plan_solve()
    solve = bench.cem("solve", workflow)
    cache_bytes = folder_bytes(store) - store_bytes
    bench.cem("solve", workflow, check=2)
    with cem.open_result(workflow.with_name("result.zarr")) as result:
        return {
            "example": name,
            "shots": result.sizes["shot"],
            "receivers": result.sizes["receiver"],
            "unknowns": result.unknowns,
            "integrator": result.integrator,
            "build": build.seconds,
            "projected_build": build_plan.seconds,
            "store": store_bytes,
            "projected_store": build_plan.disk,
            "solve": solve.seconds,
            "projected_solve": solve_plan.seconds,
            "cache": cache_bytes,
            "worker": max(solve.worker_bytes, solve.client_bytes),
            "projected_worker": solve_plan.worker_memory,
            "memory": solve.total_bytes,
            "error": max(json.loads(result.check)["traces"]),
        }


def devito_shot(workflow: Path) -> Row:
    """The middle shot on the same cells, with our pads as its sponge."""
    from benchmarks.rivals.finite_differences import Problem, Solver

    domain = read_domain(cem.open_basis(workflow.with_name("basis.zarr"))._store)
    result = cem.open_result(workflow.with_name("result.zarr"))
    grid = domain.medium.grid
    corner = np.array(grid.origin) - np.array(domain.padding)[:, 0] * grid.spacing
    middle = result.sizes["shot"] // 2
    problem = Problem(
        kappa=domain.kappa,
        rho=domain.rho,
        extent=tuple(np.multiply(domain.shape, grid.spacing)),
        source=tuple([float(result[f"source_{axis}"][middle]) for axis in grid.dims] - corner),
        width=None,
        wavelet=cem.Ricker(tomllib.loads(workflow.read_text())["shots"][0]["wavelet"]["frequency"]),
        receivers=np.column_stack([result[f"receiver_{axis}"] for axis in grid.dims]) - corner,
        times=result.trace_time.values,
        damping=domain.sponge.sum(axis=-1) if domain.is_damped else None,
        free_top=domain.free[0][0],
    )
    solver = Solver(problem)
    traces, seconds = solver.shoot()
    apart = relative(traces, result.traces[middle].values)
    return {"rival_shot": min(seconds, solver.least_seconds()), "apart": apart}


def measure_surveys(bench: Bench) -> Iterator[Row]:
    for name in ("marmousi2", "inclusions3d"):
        workflow = write_example(bench, name)
        row = run_example(bench, name, workflow)
        row["next_solve"] = bench.cem("solve", workflow, overwrite=True).seconds
        yield row | devito_shot(workflow) if bench.is_timed else row


def measure_large_media(bench: Bench) -> Iterator[Row]:
    for name in ("cracks", "cracks3d"):
        yield run_example(bench, name, write_example(bench, name))


def against_devito(row: Row) -> Row:
    rival_survey = min(row["shots"], row["receivers"]) * row["rival_shot"]
    return {"rival_survey": rival_survey, "speed_up": rival_survey / (row["build"] + row["solve"])}


SURVEYS_TABLE = Table(
    {
        "Example": "`{example}`",
        "Shots × receivers": "{shots} × {receivers}",
        "Unknowns and integrator": "{unknowns:,}, `{integrator}`",
        "`cem build`": "{build:time}",
        "The first `cem solve`, and the memory of all processes": "{solve:time} and {memory:bytes}",
        "The next solve": "{next_solve:time}",
        "Trace error of the worse of two shots, against the fine grid": "{error:percent}",
        "Devito's whole survey": "{rival_survey:time}",
        "Our speed-up, with the build": "**{speed_up:times}**",
        "Devito's traces, against ours": "{apart:percent}",
    },
    against_devito,
    is_transposed=True,
)
LARGE_MEDIA_TABLE = Table(
    {
        "Example": "`{example}`",
        "Unknowns": "{unknowns:,}",
        "Shots": "{shots}",
        "`cem build`": "{build:time} ({projected_build:time})",
        "Store": "{store:bytes} ({projected_store:bytes})",
        "The first `cem solve`": "{solve:time} ({projected_solve:time})",
        "What it adds to the store's cache": "{cache:bytes}",
        "Memory of its largest process": "{worker:bytes} ({projected_worker:bytes})",
        "The same, for each unknown": "{memory_each:bytes}",
        "Memory of all processes": "{memory:bytes}",
        "Trace error of the worse of two shots, against the fine grid": "{error:percent}",
    },
    lambda row: {"memory_each": row["worker"] / row["unknowns"]},
    is_transposed=True,
)
_LIMITS = {"error": ABSURD_ERROR}
SURVEYS = Case("surveys", "The examples `marmousi2` and `inclusions3d`", 8, measure_surveys, (SURVEYS_TABLE,), _LIMITS)
LARGE_MEDIA = Case(
    "large-media",
    "The examples `cracks` and `cracks3d`, in 16 GB",
    35,
    measure_large_media,
    (LARGE_MEDIA_TABLE,),
    _LIMITS,
)
