"""Waveform inversion for the velocity of the rock between known cracks."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage, optimize

import cem_pipeline as cem

grid = cem.Grid({"y": 200, "x": 200}, extent=1.0)
y, x = np.ix_(grid.centres("y"), grid.centres("x"))
kappa = cem.cracks(grid.shape, contrast=1e4, seed=2, count=14)
window = (abs(x - 0.6) < 0.2) & (abs(y - 0.62) < 0.2)
sought = window & (kappa == 1)
hidden = np.log(0.8) * (np.hypot(x - 0.62, y - 0.67) < 0.07) * sought


def medium(change):
    """`change` is that of the velocity's logarithm."""
    return cem.Medium(kappa, np.exp(-2 * change), grid=grid, mass="blended")


def ring(count, radius):
    """Points at the centres of cells in the rock."""
    angles = 2 * np.pi * np.arange(count) / count
    rows, columns = (200 * (0.5 + radius * np.array([np.sin(angles), np.cos(angles)]))).astype(int)
    in_rock = kappa[rows, columns] == 1
    return {"y": grid.centres("y")[rows[in_rock]], "x": grid.centres("x")[columns[in_rock]]}


def smoothed(values):
    """It is its own transpose, so it serves the gradient too."""
    return sought * ndimage.gaussian_filter(sought * values.reshape(grid.shape), 3.0)


survey = cem.Shot(cem.Point(ring(12, 0.44)), cem.Ricker(4.0)), cem.Receivers(ring(48, 0.4))
timing = {"end": 1.4, "trace_interval": 0.005}
observed = cem.assemble(medium(hidden)).solve(
    *survey, **timing
)  # on the fine grid, so not by the model that inverts it
misfits = []

with tempfile.TemporaryDirectory() as folder, cem.Cluster() as cluster:
    first = cem.build_basis(medium(0 * hidden), Path(folder, "first.zarr"), max_frequency=12.0, client=cluster)

    def misfit_and_gradient(values):
        trial = medium(smoothed(values))
        basis = cem.build_basis(trial, Path(folder, "trial.zarr"), reuse=first.path, rebuild=True, client=cluster)
        result = cem.assemble(basis).gradient(*survey, observed, **timing, client=cluster)
        misfits.append(float(result.misfit.sum()))
        print(f"trial {len(misfits)}: misfit {misfits[-1] / misfits[0]:.4f} of the first", flush=True)
        return misfits[-1] / misfits[0], smoothed(result.gradient_velocity.values * trial.speed).ravel() / misfits[0]

    found = optimize.minimize(
        misfit_and_gradient, np.zeros(kappa.size), jac=True, method="L-BFGS-B", options={"maxiter": 20}
    )

figure, panels = plt.subplots(1, 3, figsize=(12, 3.7), layout="constrained")
for panel, change, title in zip(panels, (hidden, smoothed(found.x)), ("hidden", "found"), strict=False):
    colours = plt.colormaps["RdBu"].with_extremes(over="black")
    image = panel.pcolormesh(x.ravel(), y.ravel(), medium(change).speed, cmap=colours, vmin=0.75, vmax=1.25)
    panel.plot(survey[1].at["x"], survey[1].at["y"], "v", color="orange", markersize=3)
    panel.set(title=title, xlabel="x", ylabel="y", aspect="equal")
figure.colorbar(image, ax=panels[1], label="velocity; cracks in black")
panels[2].semilogy(np.arange(1, len(misfits) + 1), np.array(misfits) / misfits[0], "o-")
panels[2].set(xlabel="trial", ylabel="misfit, over the first")
figure.savefig("inversion.png", dpi=100)
