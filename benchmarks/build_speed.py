"""Whole `cem build` commands on two workers, beside those of the first release.

With --scale, ten times the paper's size is built too, on two workers and on one.
"""

import shutil
import sys
import timeit

import numpy as np
from common import (
    channels,
    folder_bytes,
    marmousi_window,
    relative,
    report,
    scratch,
    source_of,
    timed_cem,
    write_workflow,
)
from scipy import sparse
from scipy.sparse.linalg import splu

import cem_pipeline as cem

RELEASE, WORKERS = "f862d4c", 2
SHOT, LINE = {"y": 0.45, "x": 0.4}, cem.Receivers({"y": 0.1, "x": np.linspace(0.05, 0.95, 100)})


def yardstick():
    """One sparse LU of the 5-point Laplacian on 140 × 140 cells, the size of a patch."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(140, 140))
    laplacian = sparse.kronsum(line, line).tocsc()
    return min(timeit.repeat(lambda: splu(laplacian), number=1, repeat=9))


def build(folder, kappa, code=None, workers=WORKERS, repeats=1, store="basis.zarr", **basis):
    """The quickest of some runs. `code` is the folder of another release."""
    np.save(folder / "kappa.npy", kappa)
    workflow = write_workflow(
        folder / "build.toml",
        grid={"extent": {"x": 1.0, "y": 1.0}, "mass": "lumped" if "max_frequency" in basis else "consistent"},
        medium={"kappa": {"file": "kappa.npy"}},
        basis={"store": store, **basis},
    )
    runs = []
    for _ in range(repeats):
        shutil.rmtree(folder / store, ignore_errors=True)
        runs.append(timed_cem("build", workflow, "--workers", workers, code=code))
    return min(runs, key=lambda run: run.seconds)


def paper_settings(elements):
    return {"elements": {"x": elements, "y": elements}, "modes": 5, "layers": 3}


def traces(source, frequency, end):
    shot = cem.Shot(cem.Gaussian(SHOT, 0.02), cem.Ricker(frequency))
    return cem.assemble(source).solve(shot, LINE, end=end, integrator="implicit").traces.values


def start_up(folder, release):
    """Returns the seconds of a trivial build for each of the two."""
    helps = [min(timed_cem("--help", code=code).seconds for _ in range(3)) for code in (None, release)]
    report("`cem --help`: ours, the release", "{:.2f}, {:.2f} s".format(*helps), "aim: 0.4 s")
    trivial = [build(folder, np.ones((8, 8)), code, repeats=3, **paper_settings(2)).seconds for code in (None, release)]
    report("a trivial build", "{:.2f}, {:.2f} s".format(*trivial), "aim: 2 s")
    return trivial


def automatic(folder, release, name, kappa, frequency, end):
    seconds, errors, reference = [], [], None
    for code in (None, release):
        seconds.append(build(folder, kappa, code, repeats=2, max_frequency=2.5 * frequency).seconds)
        basis = cem.open_basis(folder / "basis.zarr")
        reference = traces(basis.medium, frequency, end) if reference is None else reference
        errors.append(f"{relative(traces(basis, frequency, end), reference):.3%} with {basis.dimension:,} unknowns")
    report(
        f"{name}: {seconds[0]:.1f} s, the release {seconds[1]:.1f} s", f"{seconds[1] / seconds[0]:.1f}×", "at least 3"
    )
    report("  errors", "; ".join(errors))


def paper_size(folder, release, trivial):
    unit, kappa = yardstick(), channels(100)
    report("yardstick", f"{1000 * unit:.1f} ms")
    for name, code, idle in (("the release", release, trivial[1]), ("ours", None, trivial[0])):
        run = build(folder, kappa, code, repeats=2, **paper_settings(20))
        each = (run.seconds - idle) * WORKERS / 400
        report(f"20 × 20 elements, {name}: {run.seconds:.1f} s", f"{each / unit:.2f}", "yardsticks; at most 0.35")
    size = folder_bytes(folder / "basis.zarr")
    report("  store; a worker", f"{size / 1e6:.0f}, {run.worker_bytes / 1e6:.0f} MB")
    if "--scale" in sys.argv:
        large = np.pad(kappa, (0, 880), mode="symmetric") * np.random.default_rng(0).uniform(1, 1.1, (1280, 1280))
        two, one = (build(folder, large, workers=count, **paper_settings(64)) for count in (WORKERS, 1))
        report(f"64 × 64 elements: {two.seconds:.0f} s", f"{(two.seconds - idle) * WORKERS / 4096 / each:.2f}", "each")
        report(
            "  two workers against one; a worker", f"{one.seconds / two.seconds:.2f}, {one.worker_bytes / 1e6:.0f} MB"
        )


def shared_work(folder, release, cells, **settings):
    """40 × 40 elements of that many cells."""
    kappa = np.exp(np.random.default_rng(0).normal(0, 0.5, (40 * cells,) * 2))
    periodic = np.tile(kappa[:cells, :cells], (40, 40))
    settings |= {"elements": {"x": 40, "y": 40}}
    repeated = build(folder, periodic, repeats=2, **settings).seconds
    whole = build(folder, kappa, store="old.zarr", **settings).seconds
    report(
        f"{cells}² cells each: random {whole:.1f} s, periodic {repeated:.1f} s",
        f"{whole / repeated:.1f}×",
        "at least 5",
    )
    report("  the release, periodic", f"{build(folder, periodic, release, **settings).seconds:.1f} s")
    kappa[20 * cells + 3, 20 * cells + 3] *= 10
    again = build(folder, kappa, repeats=2, reuse="old.zarr", **settings).seconds
    fresh = build(folder, kappa, store="fresh.zarr", **settings).seconds
    report(f"  one cell changed: {again:.1f} s, afresh {fresh:.1f} s", f"{again / fresh:.1%}", "at most 15%")
    ours, theirs = (traces(cem.open_basis(folder / name), 8.0, 0.6) for name in ("basis.zarr", "fresh.zarr"))
    report("  their traces differ by", f"{relative(ours, theirs):.1g}", "at most 1e-6")


def main():
    with scratch() as folder, source_of(RELEASE) as release:
        trivial = start_up(folder, release)
        automatic(folder, release, "Marmousi window", marmousi_window(), 20.0, 0.4)
        automatic(folder, release, "cracks at 1e4", cem.cracks((400, 400), 1e4, count=25), 8.0, 1.5)
        paper_size(folder, release, trivial)
        shared_work(folder, release, 20, modes=5, layers=3, penalty="gap")


if __name__ == "__main__":
    main()
