"""Draws trabeculae.png, beside this file."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import cem_pipeline as cem

grid = cem.Grid({"y": 300, "x": 750}, spacing=5e-5)
is_bone = cem.trabecular_bone(grid.shape, thickness=5, seed=3) == 1
speed = np.where(is_bone, 3300.0, 1450.0)
density = np.where(is_bone, 1900.0, 950.0)
medium = cem.Medium.from_velocity(speed, density, grid=grid, mass="blended")
shot = cem.Shot(cem.Point({"y": 0.0, "x": 0.01875}), cem.Ricker(5e5))
with tempfile.TemporaryDirectory() as folder:
    basis = cem.build_basis(medium, Path(folder, "basis.zarr"), max_frequency=1.25e6)
    pressure = cem.assemble(basis).solve(shot, end=1.1e-5).pressure[0, 0].values

loud = np.percentile(abs(pressure), 99.5)
figure = plt.figure(figsize=(10, 4))
axes = figure.add_axes((0, 0, 1, 1))
axes.imshow(pressure, cmap="RdBu_r", vmin=-loud, vmax=loud)
axes.imshow(np.ma.masked_equal(is_bone, False), cmap="gray", vmin=1, vmax=2, alpha=0.3)
axes.axis("off")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
