"""Builds of trabecular bone: in 2D beside an earlier commit, and in 3D beside Devito and an eighth of the volume.

The argument is `2d` or `3d`. All sides have the lumped mass, so Devito on the same cells is the fine grid.
"""

import os
import sys

import materials
import numpy as np
from common import folder_bytes, relative, report, scratch, source_of, timed_cem

import cem_pipeline as cem

WITHOUT_FACE_MODES = "00a47ef"
REPEATS = 3
COARSER_FOR_DEVITO = 0.875  # of the cells along each axis


def workflow_of(sample, folder):
    tables = {"basis": {"store": "basis.zarr"}, "solve": {"integrator": "implicit"}, "output": {"path": "result.zarr"}}
    return sample.workflow(folder, mass="lumped", **tables)


def build_and_assemble(sample, code=None):
    """The seconds and the bytes of a build and its assembly, which is what a first solve takes beyond a second."""
    with scratch() as folder:
        workflow = workflow_of(sample, folder)
        build = timed_cem("build", workflow, code=code).seconds
        first = timed_cem("solve", workflow, code=code).seconds
        size = folder_bytes(folder / "basis.zarr")
        assembly = first - timed_cem("solve", workflow, "--overwrite", code=code).seconds
        timed_cem("solve", workflow, "--check", 1, code=code)
        result = cem.open_result(folder / "result.zarr")
        what = f"{result.unknowns:,} unknowns, {build:.1f} + {assembly:.1f} s, {size / 1e6:.0f} MB"
        report(f"  {WITHOUT_FACE_MODES if code else 'now'}: {what}", f"{result.check_error:.2%}")
    return build + assembly, size


def in_2d():
    sample = materials.bone((800, 800), cells_per_wavelength=32)
    with source_of(WITHOUT_FACE_MODES) as code:
        pairs = [(build_and_assemble(sample, code), build_and_assemble(sample)) for _ in range(REPEATS)]
    (their_seconds, their_size), (seconds, size) = np.median(pairs, axis=0)
    report("800² cells: speed of building and assembling", f"{their_seconds / seconds:.1f}×", "at least 2")
    report("  disk", f"{size / their_size:.2f}", "at most 0.25")


def build_cube(cells, folder):
    sample = materials.bone((cells,) * 3, cells_per_wavelength=20)
    workflow = workflow_of(sample, folder)
    plan = cem.load_workflow(workflow).plan()
    run = timed_cem("build", workflow)
    size = folder_bytes(folder / "basis.zarr")
    unknowns = cem.open_basis(folder / "basis.zarr").dimension
    report(f"{cells}³ cells, {unknowns:,} unknowns", f"{run.seconds:.0f} s", f"projected {plan.seconds:.0f} s")
    report("  store", f"{size / 1e9:.2f} GB", f"at most 2 GB; projected {plan.disk / 1e9:.2f} GB")
    report("  a worker", f"{run.worker_bytes / 1e9:.2f} GB", f"projected {plan.worker_memory / 1e9:.2f} GB")
    return sample, workflow, run.seconds, size


def in_3d():
    from finite_differences import Problem, Rival

    with scratch() as folder:
        _, _, small_seconds, small_size = build_cube(80, folder)
    with scratch() as folder:
        sample, workflow, seconds, size = build_cube(160, folder)
        report("  time for each cell, over that of 80³", f"{seconds / 8 / small_seconds:.2f}", "at most 1.3")
        report("  disk for each cell, over that of 80³", f"{size / 8 / small_size:.2f}", "at most 1.3")
        solve = timed_cem("solve", workflow)
        with_cache = folder_bytes(folder / "basis.zarr")
        report(f"  first solve of one shot; the store is then {with_cache / 1e9:.2f} GB", f"{solve.seconds:.0f} s")
        result = cem.open_result(folder / "result.zarr").load()
    source = tuple(sample.points(materials.SKIN / 2, 1)[0])
    receivers = sample.points(1 - materials.SKIN / 2, result.sizes["receiver"])
    extent = (sample.width,) * 3
    problem = Problem(*sample.coefficients(), extent, source, None, sample.wavelet, receivers, result.trace_time.values)
    traces, alone = min((Rival(problem).shoot() for _ in range(2)), key=lambda run: run[1])
    per_shot = alone / os.cpu_count()
    report("  traces against Devito's", f"{relative(result.traces.values[0], traces):.2%}", "at most 3%")
    report(f"  the build in Devito's shots of {per_shot:.2f} s", f"{seconds / per_shot:.0f}", "at most 150; aim 40")
    coarser = round(COARSER_FOR_DEVITO * len(sample.labels))
    report(
        f"  Devito on {coarser}³ cells is off by", f"{relative(Rival(problem, (coarser,) * 3).shoot()[0], traces):.1%}"
    )


if __name__ == "__main__":
    {"2d": in_2d, "3d": in_3d}[sys.argv[1]]()
