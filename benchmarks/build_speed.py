"""The cost of `cem build` at the paper's size and, with --scale, at ten times that and on one worker."""

import sys
import timeit

import numpy as np
from common import channels, folder_bytes, report, scratch, timed_cem, write_workflow
from scipy import sparse
from scipy.sparse.linalg import splu

WORKERS = 2


def yardstick():
    """One sparse LU of the 5-point Laplacian on 140 × 140 cells, the size of a patch."""
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(140, 140))
    laplacian = sparse.kronsum(line, line).tocsc()
    return min(timeit.repeat(lambda: splu(laplacian), number=1, repeat=9))


def build(kappa, elements, workers=WORKERS):
    with scratch() as folder:
        np.save(folder / "kappa.npy", kappa)
        workflow = write_workflow(
            folder / "build.toml",
            grid={"spacing": {"x": 0.0025, "y": 0.0025}},
            medium={"kappa": {"file": "kappa.npy"}},
            basis={"elements": {"x": elements, "y": elements}, "modes": 5, "layers": 3},
        )
        return timed_cem("build", workflow, "--workers", workers), folder_bytes(folder / "basis.zarr")


def start_up(workers):
    return min(build(np.ones((8, 8)), 2, workers)[0].seconds for _ in range(2))


def main():
    kappa, unit, trivial = channels(100), yardstick(), start_up(WORKERS)
    paper, size = build(kappa, 20)
    large, _ = build(kappa, 10)
    work = paper.seconds - trivial
    report("yardstick", f"{1000 * unit:.1f} ms")
    report("trivial build", f"{trivial:.1f} s")
    report("20 × 20 elements, less the trivial build", f"{work:.1f} s")
    report("  per element and worker, in yardsticks", f"{work * WORKERS / 400 / unit:.2f}", "at most 0.75")
    report("10 × 10 elements against 20 × 20", f"{(large.seconds - trivial) / work:.2f}", "at most 3")
    report("store", f"{size / 1e6:.0f} MB", "under 250")
    report("worker memory", f"{max(paper.worker_bytes, large.worker_bytes) / 1e6:.0f} MB", "under 1000")
    if "--scale" not in sys.argv:
        return

    tiled = np.pad(kappa, (0, 880), mode="symmetric")
    tenfold, tenfold_size = build(tiled, 64)
    alone, _ = build(tiled, 64, workers=1)
    tenfold_work = tenfold.seconds - trivial
    report("64 × 64 elements, less the trivial build", f"{tenfold_work:.0f} s")
    report("  time per element against 20 × 20", f"{tenfold_work / 4096 / (work / 400):.2f}", "at most 1.3")
    report("  store per element against 20 × 20", f"{tenfold_size / 4096 / (size / 400):.2f}", "at most 1.3")
    report("  worker memory", f"{max(tenfold.worker_bytes, alone.worker_bytes) / 1e6:.0f} MB", "under 1000")
    report("  two workers against one, whole commands", f"{alone.seconds / tenfold.seconds:.2f}", "at least 1.7")


if __name__ == "__main__":
    main()
