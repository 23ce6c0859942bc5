"""The client's memory and time for a large scan of labels, in each format that is read in parts.

An argument gives the cells along each axis, which are 512 by default. Further ones choose among the formats.
"""

import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import h5netcdf
import numpy as np
import psutil
import tifffile
import zarr
from common import peak_bytes, report, scratch, timed_cem, write_workflow
from scipy import ndimage

BLOCK = 64  # cells along each axis of the random block that is tiled
ELEMENT = 8  # cells along each axis
BATCH = 64  # elements in a task
VELOCITIES = {"0": 1500.0, "1": 3200.0, "2": 4500.0}
DENSITIES = {"0": 1000.0, "1": 2100.0, "2": 2650.0}
# The `cem` command, which marks that it has submitted its tasks by creating the file in its first argument.
# The whole store would take hundreds of gigabytes, but the build is stopped long before it needs them.
WATCHED_CEM = """
import sys
from pathlib import Path

from cem_pipeline.cli.main import main
from cem_pipeline.runtime.task_group import TaskGroup
from cem_pipeline.support.location import Location

mark = Path(sys.argv.pop(1))
results = TaskGroup.results


def marked_results(tasks):
    mark.touch()
    return results(tasks)


TaskGroup.results = marked_results
Location.free_space = lambda location: None
main()
"""


def slabs(size):
    """The first row and the labels of each slab of the scan."""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(BLOCK,) * 3), 3, mode="wrap")
    block = np.digitize(noise, np.quantile(noise, [0.2, 0.6])).astype(np.uint8)
    repeats = -(-size // BLOCK)
    slab = np.tile(block, (1, repeats, repeats))[:, :size, :size]
    for start in range(0, size, BLOCK):
        yield start, slab[: size - start]


def fill(array, size):
    for start, slab in slabs(size):
        array[start : start + len(slab)] = slab


def write_zarr(folder, size):
    fill(zarr.create_array(folder / "scan.zarr", shape=(size,) * 3, chunks=(BLOCK,) * 3, dtype="u1"), size)
    return "scan.zarr"


def write_netcdf(folder, size):
    with h5netcdf.File(folder / "scan.nc", "w") as file:
        file.dimensions = dict.fromkeys("zyx", size)
        chunks = (min(BLOCK, size),) * 3
        fill(file.create_variable("labels", tuple("zyx"), "u1", chunks=chunks, compression="gzip"), size)
    return "scan.nc"


def write_tiff(folder, size):
    pages = (page for _, slab in slabs(size) for page in slab)
    tifffile.imwrite(folder / "scan.tif", pages, shape=(size,) * 3, dtype="u1", photometric="minisblack")
    return "scan.tif"


WRITERS = {"zarr": write_zarr, "netcdf": write_netcdf, "tiff": write_tiff}


def workflow_for(folder, file, size):
    """The cells are 1 mm wide."""
    side = size * 1e-3
    point = {"kind": "point", "at": {"z": 0.1 * side, "y": 0.5 * side, "x": 0.5 * side}}
    return write_workflow(
        folder / "scan.toml",
        grid={"dims": ["z", "y", "x"], "spacing": 1e-3, "mass": "blended"},
        medium={"velocity": {"file": file, "labels": VELOCITIES}, "density": {"file": file, "labels": DENSITIES}},
        basis={"store": "basis.zarr", "elements": size // ELEMENT, "modes": 4, "layers": 2, "batch": BATCH},
        shots=[{"shape": point, "wavelet": {"kind": "ricker", "frequency": 2e4}}],
        receivers={"at": {"z": 0.9 * side, "y": 0.5 * side, "x": {"start": 0.0, "stop": side, "count": 50}}},
        time={"end": side / 1500},
    )


def start_of_build(workflow):
    """The seconds and the client's peak memory until all tasks are submitted and a worker has written a record."""
    mark = workflow.with_name("submitted")
    records = workflow.with_name("basis.zarr") / "records" / "elements" / "c"
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+") as messages:
        program = [sys.executable, "-c", WATCHED_CEM, str(mark), "build", str(workflow)]
        process = psutil.Popen(program, stdout=subprocess.DEVNULL, stderr=messages)
        try:
            while not (mark.exists() and records.exists()):
                if process.poll() is not None:
                    messages.seek(0)
                    sys.exit(messages.read())
                time.sleep(0.1)
            return time.perf_counter() - started, peak_bytes(process)
        finally:
            stop(process)


def stop(process):
    """Interrupt a build, and end whichever of its own processes do not leave."""
    if process.poll() is not None:
        return
    members = [process, *process.children(recursive=True)]
    process.send_signal(signal.SIGINT)
    _, alive = psutil.wait_procs(members, timeout=20)
    for member in alive:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    psutil.wait_procs(alive, timeout=20)


def main(size, formats):
    for name in formats:
        with scratch() as folder:
            workflow = workflow_for(folder, WRITERS[name](folder, size), size)
            planning = timed_cem("build", workflow, "--dry-run")
            label = f"{size}³ labels as {name}"
            memory = f"{planning.client_bytes / 1e9:.2f} GB"
            report(f"{label}: `cem build --dry-run` in {planning.seconds:.0f} s", memory, "under 4 GB")
            seconds, peak = start_of_build(workflow)
            report(f"{label}: `cem build`, under way after {seconds:.0f} s", f"{peak / 1e9:.2f} GB", "under 4 GB")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 512, sys.argv[2:] or WRITERS)
