"""What the benchmarks share: reference media, workflow files, and timed runs of the `cem` command."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

import cem_pipeline as cem
from cem_pipeline.inputs.datasets import marmousi2

WORKFLOWS = Path(__file__).resolve().parents[1] / "workflows"


def channels(contrast):
    return cem.channels((400, 400), contrast)


def marmousi_window(x=450, z=76):
    """κ on 400 × 400 cells as (depth, x): the squared velocity in km/s of 100 × 100 samples."""
    velocity = marmousi2().values
    return np.kron((velocity[x : x + 100, z : z + 100].T.astype(float) / 1000) ** 2, np.ones((4, 4)))


@contextmanager
def scratch():
    with tempfile.TemporaryDirectory(prefix="cem-benchmark-") as folder:
        yield Path(folder)


@contextmanager
def source_of(commit):
    """A folder with the package as it was at a commit."""
    with scratch() as folder:
        subprocess.run(["git", "archive", "-o", folder / "source.zip", commit], cwd=WORKFLOWS.parent, check=True)
        shutil.unpack_archive(folder / "source.zip", folder)
        yield folder


def write_workflow(path, **tables):
    def toml(value):
        if isinstance(value, dict):
            return "{ " + ", ".join(f"{key} = {toml(entry)}" for key, entry in value.items()) + " }"
        return "[" + ", ".join(map(toml, value)) + "]" if isinstance(value, list) else json.dumps(value)

    path.write_text("".join(f"{name} = {toml(table)}\n" for name, table in tables.items()))
    return path


@dataclass
class Run:
    seconds: float
    client_bytes: int  # peak resident memory, like the next
    worker_bytes: int  # of the largest
    total_bytes: int  # the sum of all the peaks


def timed_cem(*arguments, code=None):
    """`code` is a folder with another version of the package."""
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+") as messages:
        program = [sys.executable, "-m", "cem_pipeline", *map(str, arguments)]
        process = psutil.Popen(program, stdout=subprocess.DEVNULL, stderr=messages, cwd=code)
        peaks = {process.pid: 0}
        while True:
            with suppress(psutil.Error, OSError):
                for member in (process, *process.children()):
                    peaks[member.pid] = max(peaks.get(member.pid, 0), peak_bytes(member))
            if _exits_within(process, 0.25):
                break
        seconds = time.perf_counter() - started
        messages.seek(0)
        if process.returncode:
            sys.exit(messages.read())
    total = sum(peaks.values())
    return Run(seconds, peaks.pop(process.pid), max(peaks.values(), default=0), total)


def _exits_within(process, seconds):
    deadline = time.perf_counter() + seconds
    while process.poll() is None and time.perf_counter() < deadline:
        time.sleep(0.005)
    return process.poll() is not None


def peak_bytes(process):
    """The kernel's own high-water mark where there is one, which sampling cannot miss."""
    with suppress(OSError, StopIteration):
        lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
        return 1024 * int(next(line for line in lines if line.startswith("VmHWM")).split()[1])
    return process.memory_info().rss


def solve_as_planned(workflow, label):
    """Time `cem solve`, and set it beside what its dry run projects."""
    plan, run = cem.load_workflow(workflow).plan_solve(overwrite=True), timed_cem("solve", workflow, "--overwrite")
    report(f"{label} ({plan.integrator})", f"{run.seconds:.1f} s", f"projected {plan.seconds:.1f} s")
    largest, projected = max(run.client_bytes, run.worker_bytes), plan.worker_memory
    report("  largest process", f"{largest / 1e9:.2f} GB", f"projected {projected / 1e9:.2f} GB")
    report("  client, and all processes", f"{run.client_bytes / 1e9:.2f}, {run.total_bytes / 1e9:.2f} GB")
    return run


def folder_bytes(folder):
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def relative(values, reference):
    return float(np.linalg.norm(values - reference) / np.linalg.norm(reference))


def report(label, value, target=""):
    print(f"{label:72} {value:>12}  {target}", flush=True)


def cell_averages(values, cells):
    """Cell averages on another grid over the same box."""
    for axis, (old, new) in enumerate(zip(values.shape, cells, strict=True)):
        edges = np.linspace(0, old, new + 1)[:, None]
        overlap = np.diff(np.clip(edges - np.arange(old), 0, 1), axis=0) * new / old
        values = np.moveaxis(np.tensordot(overlap, values, (1, axis)), 0, axis)
    return values
