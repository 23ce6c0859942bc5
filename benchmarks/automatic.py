"""Traces against the fine grid when only max_frequency is given, and whether a miss comes with a warning.

An argument names a .npz file with `tarbert` and `upper_ness`: kx of layers 1 and 85 of SPE10 model 2, as (220, 60).
"""

import sys
import warnings

import numpy as np
from common import channels, marmousi_window, report, scratch

import cem_pipeline as cem

SQUARE = cem.Grid({"y": 400, "x": 400}, extent={"y": 1.0, "x": 1.0})


def cases():
    """Name, medium, the Ricker wavelet's peak and the end time."""
    yield "Marmousi window (calibration)", marmousi_window(), SQUARE, 20.0, 0.4
    yield "channels 1e4", channels(1e4), SQUARE, 4.0, 2.0
    yield "Marmousi, x from 620, z from 60", marmousi_window(620, 60), SQUARE, 15.0, 0.5
    yield "generated channels 1e4, seed 5", cem.channels((400, 400), 1e4, seed=5), SQUARE, 4.0, 2.0
    yield "generated channels 1e6, seed 8", cem.channels((400, 400), 1e6, seed=8), SQUARE, 5.0, 1.5
    layers = np.load(sys.argv[1]) if sys.argv[1:] else {}
    for name in layers:
        for frequency in (1e-4, 2e-3, 1e-2):
            grid = cem.Grid({"y": 220, "x": 60}, spacing={"y": 10.0, "x": 20.0})
            yield f"SPE10 {name}, Ricker {frequency:g}", layers[name], grid, frequency, 8 / frequency


if __name__ == "__main__":
    with scratch() as folder, cem.Cluster() as cluster:
        for name, kappa, grid, frequency, end in cases():
            height, width = grid.extent
            shot = cem.Shot(cem.Gaussian({"y": 0.45 * height, "x": 0.4 * width}, 0.02 * width), cem.Ricker(frequency))
            line = cem.Receivers({"y": 0.1 * height, "x": np.linspace(0.05, 0.95, 100) * width})
            medium = cem.Medium(kappa, grid=grid, mass="lumped")
            basis = cem.build_basis(medium, folder / "b", max_frequency=2.5 * frequency, rebuild=True, client=cluster)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", cem.AccuracyWarning)
                error = cem.assemble(basis).solve(shot, line, end=end, check=1).check_error
            warned = any(warning.category is cem.AccuracyWarning for warning in caught)
            report(f"{name}: {basis.dimension:,} unknowns", f"{error:.2%}", "warned" if warned else "at most 3%")
