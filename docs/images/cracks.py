"""Draws cracks.png, beside this file."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import cem_pipeline as cem

grid = cem.Grid({"y": 300, "x": 750}, spacing=1.0)
kappa = cem.cracks((750, 750), contrast=1e4, seed=7, count=150)[225:525]
shots = cem.Shot(cem.Gaussian({"y": 150.0, "x": 375.0}, 3.0), cem.Ricker(0.025))
with tempfile.TemporaryDirectory() as folder:
    basis = cem.build_basis(cem.Medium(kappa, grid=grid, mass="blended"), Path(folder, "b"), max_frequency=0.07)
    pressure = cem.assemble(basis).solve(shots, end=420.0).pressure[0, 0].values

figure = plt.figure(figsize=(10, 4))
axes, loud = figure.add_axes((0, 0, 1, 1)), np.percentile(abs(pressure), 90)
axes.imshow(np.arcsinh(10 * pressure / loud), cmap="RdBu_r", vmin=-4.5, vmax=4.5)
axes.imshow(np.ma.masked_equal(kappa, 1), cmap="gray", vmin=1e4, vmax=1e5, alpha=0.7)
axes.axis("off")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
