"""The time and memory to plan and to start the build of a large scan, in each format that is read in parts.

Making the scan takes far more memory than is measured, and the disk must have room for the whole store.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import tifffile
import xarray as xr
import zarr

import cem_pipeline as cem
from benchmarks.bench import Bench
from benchmarks.case import Case, Row, Table
from benchmarks.media import materials
from benchmarks.processes import run_python

CHUNK = 64  # cells along each axis
# The `cem` command, which creates the file in its first argument once the scheduler has all tasks and one has ended.
WATCHED_CEM = """
import sys
import time
from pathlib import Path

from cem_pipeline.cli.main import main
from cem_pipeline.runtime.task_group import TaskGroup

mark = Path(sys.argv.pop(1))
results = TaskGroup.results


def marked_results(tasks):
    last = tasks._futures[-1].key
    while not tasks._pool.client.run_on_scheduler(lambda dask_scheduler: last in dask_scheduler.tasks):
        time.sleep(0.5)
    for result in results(tasks):
        mark.touch()
        yield result


TaskGroup.results = marked_results
main()
"""


def write_zarr(path: Path, labels: Any) -> None:
    zarr.create_array(path, data=labels, chunks=(CHUNK,) * 3)


def write_netcdf(path: Path, labels: Any) -> None:
    encoding = {"labels": {"chunksizes": (min(CHUNK, len(labels)),) * 3, "zlib": True}}
    xr.Dataset({"labels": (("z", "y", "x"), labels)}).to_netcdf(path, engine="h5netcdf", encoding=encoding)


def write_tiff(path: Path, labels: Any) -> None:
    tifffile.imwrite(path, labels, photometric="minisblack")


FORMATS = {"Zarr": ("scan.zarr", write_zarr), "NetCDF": ("scan.nc", write_netcdf), "TIFF": ("scan.tif", write_tiff)}


def measure(bench: Bench) -> Iterator[Row]:
    bone = materials.bone((bench.size(512, 20),) * 3, cells_per_wavelength=20)
    for name, (file, write) in FORMATS.items():
        folder = bench.folder()
        write(folder / file, bone.arrays["labels"])
        medium = {key: field | {"file": file} for key, field in bone.medium.items()}
        workflow = replace(bone, medium=medium, arrays={}).workflow(folder, receivers=50)
        plan = cem.load_workflow(workflow).plan()
        row = {"format": name, "projected_disk": plan.disk, "projected_seconds": plan.seconds}
        if bench.is_timed:
            dry_run = bench.cem("build", workflow, dry_run=True)
            row |= {"dry_run": dry_run.seconds, "dry_run_memory": dry_run.client_bytes}
        mark = folder / "under-way"
        build = run_python(["-c", WATCHED_CEM, mark, "build", workflow], is_done=mark.exists)
        if not mark.exists():
            raise RuntimeError("the build ended without telling of its first task")
        yield row | {"build": build.seconds, "build_memory": build.client_bytes}


TABLE = Table(
    {
        "Format": "{format}",
        "`cem build --dry-run`": "{dry_run:time} and {dry_run_memory:bytes}",
        "`cem build`, until its first task ends": "{build:time} and {build_memory:bytes}",
        "The whole build, projected": "{projected_seconds:time}, and {projected_disk:bytes} of disk",
    }
)
CASE = Case("large-scan", "Starting the build of a scan of 512³ voxels", 14, measure, (TABLE,), {"build_memory": 4e9})
