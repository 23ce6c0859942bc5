"""The memory of the paper's largest case: 32,000 unknowns, stepped in a block of shots.

Its thousands of tiny elements also show what a task costs the scheduler.
"""

import time

import numpy as np
from common import marmousi_window, report, scratch, timed_cem, write_workflow

import cem_pipeline as cem

STEPS = 50


def main(folder):
    np.save(folder / "kappa.npy", marmousi_window())
    shape = {"kind": "gaussian", "at": {"x": {"start": 0.1, "stop": 0.9, "count": 64}, "y": 0.5}, "width": 0.02}
    workflow = write_workflow(
        folder / "largest.toml",
        grid={"extent": {"x": 1.0, "y": 1.0}},
        medium={"kappa": {"file": "kappa.npy"}},
        basis={"elements": {"x": 80, "y": 80}, "modes": 5, "layers": 3},
        shots=[{"shape": shape, "wavelet": {"kind": "gaussian-derivative", "frequency": 20.0}}],
        receivers={"at": {"x": {"start": 0.05, "stop": 0.95, "count": 100}, "y": 0.1}},
        time={"end": STEPS * 2e-4, "step": 2e-4},
    )
    with cem.Cluster(workers=2) as cluster:
        cluster.client.wait_for_workers(2)
        started = time.process_time()
        plan = cem.load_workflow(workflow).plan(client=cluster)
        cem.load_workflow(workflow).build(client=cluster)
        seconds = time.process_time() - started
    report(
        f"processor time of scheduler and client, for each of {plan.tasks} tasks",
        f"{1000 * seconds / plan.tasks:.1f} ms",
    )
    report(
        "files in the store, per element", f"{sum(p.is_file() for p in (folder / 'basis.zarr').rglob('*')) / 6400:.2f}"
    )
    run = timed_cem("solve", workflow)
    report(f"`cem solve`, 64 shots and {STEPS} steps", f"{run.seconds:.0f} s")
    report("  peak memory", f"{run.client_bytes / 1e9:.1f} GB", "within 6")


if __name__ == "__main__":
    with scratch() as folder:
        main(folder)
