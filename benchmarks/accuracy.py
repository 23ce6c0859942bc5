"""Errors against the fine grid on the Marmousi window."""

import numpy as np
from common import marmousi_window, report, scratch

import cem_pipeline as cem

GRID = cem.Grid({"y": 400, "x": 400}, extent={"y": 1.0, "x": 1.0})


def report_fields(label, result, reference, target=""):
    errors = cem.compare(result, reference).isel(time=-1)
    report(f"{label}: pressure / velocity", f"{errors.pressure.item():.2%} / {errors.velocity.item():.2%}", target)


def example2(folder, cluster):
    medium = cem.Medium(marmousi_window(), grid=GRID)
    pulse = cem.Shot(cem.Gaussian({"x": 0.5, "y": 0.5}, 0.02, 25000.0), cem.GaussianDerivative(20.0))
    point = cem.Shot(cem.Point({"x": 0.4, "y": 0.45}), cem.Ricker(20.0))
    line = cem.Receivers({"x": np.linspace(0.05, 0.95, 91), "y": 0.45})  # one lies on the source
    fine = cem.assemble(medium)
    fields, gather = fine.solve(pulse, end=0.4), fine.solve(point, line, end=0.4)

    for elements, modes, scheme, target in ((20, 5, "standard", "about 53%"), (10, 20, "enriched", "at most 2.5%")):
        store, counts = folder / f"2-{elements}.zarr", {"x": elements, "y": elements}
        system = cem.assemble(cem.build_basis(medium, store, elements=counts, modes=modes, client=cluster), scheme)
        report_fields(f"Example 2, {elements}², J = {modes}, {scheme}", system.solve(pulse, end=0.4), fields, target)
    for near_source, target in ((False, ""), (True, "at most 5%")):
        error = cem.compare(system.solve(point, line, end=0.4, near_source=near_source), gather).traces.item()
        report(f"Gather through a point source, near_source = {near_source}", f"{error:.2%}", target)


if __name__ == "__main__":
    with scratch() as folder, cem.Cluster() as cluster:
        example2(folder, cluster)
