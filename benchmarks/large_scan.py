"""Memory and time to plan and to start the build of a large scan of bone, in each format that is read in parts.

An argument gives the cells along each axis, which are 512 by default. Further ones choose among the formats. Making the
scan takes far more memory than is measured, and the disk must have room for the whole store, which is never finished.
"""

import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import psutil
import tifffile
import xarray as xr
import zarr
from common import peak_bytes, report, scratch, write_workflow

import cem_pipeline as cem

DIMS = ("z", "y", "x")
SPACING = 5e-5
FREQUENCY = 5.8e5  # the wavelet's top then has 20 cells in a wavelength of the marrow
VELOCITIES = {"0": 1450.0, "1": 3300.0}
DENSITIES = {"0": 950.0, "1": 1900.0}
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


def write_zarr(folder, labels):
    zarr.create_array(folder / "scan.zarr", data=labels, chunks=(CHUNK,) * 3)
    return "scan.zarr"


def write_netcdf(folder, labels):
    encoding = {"chunksizes": (min(CHUNK, len(labels)),) * 3, "zlib": True}
    xr.Dataset({"labels": (DIMS, labels)}).to_netcdf(
        folder / "scan.nc", engine="h5netcdf", encoding={"labels": encoding}
    )
    return "scan.nc"


def write_tiff(folder, labels):
    tifffile.imwrite(folder / "scan.tif", labels, photometric="minisblack")
    return "scan.tif"


WRITERS = {"zarr": write_zarr, "netcdf": write_netcdf, "tiff": write_tiff}


def workflow_for(folder, file, size):
    """One shot through the scan, with an automatic basis."""
    side = size * SPACING
    point = {"kind": "point", "at": {"z": 0.1 * side, "y": 0.5 * side, "x": 0.5 * side}}
    return write_workflow(
        folder / "scan.toml",
        grid={"dims": list(DIMS), "spacing": SPACING, "mass": "blended"},
        medium={"velocity": {"file": file, "labels": VELOCITIES}, "density": {"file": file, "labels": DENSITIES}},
        basis={"store": "basis.zarr"},
        shots=[{"shape": point, "wavelet": {"kind": "ricker", "frequency": FREQUENCY}}],
        receivers={"at": {"z": 0.9 * side, "y": 0.5 * side, "x": {"start": 0.0, "stop": side, "count": 50}}},
        time={"end": side / VELOCITIES["0"]},
    )


def measure(label, workflow, command, *flags):
    """Run a command to its end or to its first result. A solve that this machine cannot hold ends in a refusal."""
    mark = workflow.with_name("under-way")
    program = [sys.executable, "-c", WATCHED_CEM, str(mark), command, str(workflow), *flags]
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+") as messages:
        process = psutil.Popen(program, stdout=messages, stderr=subprocess.STDOUT)
        peaks = {process.pid: 0}
        try:
            while process.poll() is None and not mark.exists():
                with suppress(psutil.Error):
                    for member in (process, *process.children()):
                        peaks[member.pid] = max(peaks.get(member.pid, 0), peak_bytes(member))
                time.sleep(0.05)
            seconds = time.perf_counter() - started
            messages.seek(0)
            output = messages.read()
            has_failed = bool(process.poll())
        finally:
            stop(process)
    if has_failed and not (command == "run" and "needs about" in output):
        sys.exit(output)
    what = " ".join(["cem", command, *flags])
    report(f"{label}: `{what}`, {seconds:.0f} s", f"{peaks.pop(process.pid) / 1e9:.2f} GB", "under 4 GB")
    if mark.exists():
        report("  largest worker", f"{max(peaks.values()) / 1e9:.2f} GB")
    print(output, file=sys.stderr)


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
    labels = cem.trabecular_bone((size,) * 3)
    for name in formats:
        with scratch() as folder:
            workflow = workflow_for(folder, WRITERS[name](folder, labels), size)
            label = f"{size}³ labels as {name}"
            measure(label, workflow, "build", "--dry-run")
            measure(label, workflow, "run", "--dry-run")
            measure(label, workflow, "build")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 512, sys.argv[2:] or WRITERS)
