"""A million unknowns of bone in two regions, beside a tenth of the area with the same wavelet and run."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import cem_pipeline as cem
from benchmarks.bench import Bench, folder_bytes
from benchmarks.case import ABSURD_ERROR, Case, Row, Table
from benchmarks.media import materials

CELLS_PER_WAVELENGTH = 8
MAX_FREQUENCY = 3.95e6
TINY_CELLS = 72
TINY_ELEMENTS = 9  # along each axis, which makes four tiles, and so up to four regions
OFFSET = 1.5  # of the shots and the receivers from the middle, in peak wavelengths


def write_survey(bench: Bench, folder: Path, cells: int, **solve: int) -> Path:
    """The shots and the receivers lie on two lines across the middle, where the regions meet."""
    shape = (cells, cells)
    bone = materials.bone(shape, CELLS_PER_WAVELENGTH)
    spacing = bone.spacing[0]
    offset = bench.size(OFFSET, 0.5) * materials.MARROW[0] / bone.frequency / (cells * spacing)
    experiment = replace(
        bone,
        mass="lumped",
        end=bench.size(10, 4) / bone.frequency,
        samples=200,
        sources=partial(materials.cell_centres, shape, spacing, 0.5 - offset),
        receivers=partial(materials.cell_centres, shape, spacing, 0.5 + offset),
    )
    basis = {"max_frequency": MAX_FREQUENCY} | bench.size({}, {"elements": TINY_ELEMENTS})
    return experiment.workflow(folder, shots=8, receivers=64, basis=basis, solve={"integrator": "implicit"} | solve)


def measure(bench: Bench) -> Iterator[Row]:
    for cells in bench.size([924, 2912], [TINY_CELLS]):
        folder = bench.folder()
        workflow = write_survey(bench, folder, cells, regions=2)
        build = bench.cem("build", workflow)
        solve = bench.cem("solve", workflow)
        store_bytes = folder_bytes(folder / "basis.zarr")
        bench.cem("solve", workflow, check=1)
        result = cem.open_result(folder / "result.zarr")
        yield {
            "cells": cells,
            "unknowns": result.unknowns,
            "build": build.seconds,
            "build_memory": build.total_bytes,
            "solve": solve.seconds,
            "solve_memory": solve.total_bytes,
            "store": store_bytes,
            "error": result.check_error,
        }


def for_each_unknown(row: Row) -> Row:
    return {
        "seconds_each": (row["build"] + row["solve"]) / row["unknowns"],
        "memory_each": row["solve_memory"] / row["unknowns"],
    }


TABLE = Table(
    {
        "Cells": "{cells:,}²",
        "Unknowns": "{unknowns:,}",
        "`cem build`": "{build:time} and {build_memory:bytes}",
        "The first `cem solve`, which makes the propagator": "{solve:time} and {solve_memory:bytes}",
        "Time of both, for each unknown": "{seconds_each:time}",
        "Memory of the solve, for each unknown": "{memory_each:bytes}",
        "Store, with its cache": "{store:bytes}",
        "Trace error, against the fine grid": "{error:percent}",
    },
    for_each_unknown,
    is_transposed=True,
)
CASE = Case("million", "A million unknowns, on 20 GB of disk", 35, measure, (TABLE,), {"error": ABSURD_ERROR})
