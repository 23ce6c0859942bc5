"""Draws concepts.png, beside this file, from a real basis."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import SymLogNorm

import cem_pipeline as cem

grid = cem.Grid({"y": 84, "x": 84}, spacing=1.0)
kappa = cem.cracks(grid.shape, contrast=1e3, seed=4, count=9)
with tempfile.TemporaryDirectory() as folder:
    basis = cem.build_basis(
        cem.Medium(kappa, grid=grid), Path(folder, "b"), elements=7, modes=6, layers=2, penalty="gap"
    )
    system = cem.assemble(basis)
    function = system.fields(np.eye(system.dimension)[24 * 6 + 1]).pressure

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
left.pcolormesh(kappa > 1, cmap="Greys", vmax=1.3, edgecolors="0.85", linewidth=0.1)
right.pcolormesh(function / abs(function).max(), cmap="RdBu_r", norm=SymLogNorm(0.01, vmin=-1, vmax=1))
for panel, title in ((left, "cells, with cracks in dark grey"), (right, "the pressure of one basis function")):
    panel.set(title=title, aspect="equal", xticks=[], yticks=[])
    panel.hlines(range(12, 84, 12), 0, 84, "0.4", linewidth=0.6)
    panel.vlines(range(12, 84, 12), 0, 84, "0.4", linewidth=0.6)
    for corner, size, colour, name in (
        (36, 12, "tab:orange", "an element"),
        (12, 60, "tab:green", "its patch, of 2 layers"),
    ):
        panel.add_patch(plt.Rectangle((corner, corner), size, size, fill=False, color=colour, linewidth=2.5))
        if panel is left:
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
            panel.text(42, corner + size + 2, name, color=colour, weight="bold", ha="center", bbox=box)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=95)
