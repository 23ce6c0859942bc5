"""What one task costs the scheduler and the client, and how many files an element makes."""

import time

from common import report, scratch

import cem_pipeline as cem

ELEMENTS = 20

if __name__ == "__main__":
    medium = cem.Medium(1.0, grid=cem.Grid({"y": 40, "x": 40}, extent={"y": 1.0, "x": 1.0}))
    with scratch() as folder, cem.Cluster(workers=2) as cluster:
        cluster.client.wait_for_workers(2)
        started = time.process_time()  # the embedded scheduler runs in this process
        cem.build_basis(medium, folder / "b", elements={"x": ELEMENTS, "y": ELEMENTS}, modes=2, batch=1, client=cluster)
        report("processor time per task", f"{1000 * (time.process_time() - started) / (2 * ELEMENTS**2):.1f} ms")
        paths = list((folder / "b").rglob("*"))
        report("files and folders per element", f"{len(paths) / ELEMENTS**2:.1f}")
