"""Draws the migrated image beside the model's reflectors, and measures how far apart they lie."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage

import cem_pipeline as cem

true, gradient = cem.load_workflow("observed.toml").medium, cem.open_result("gradient.zarr")
cell = true.grid.spacing[0]


def reflectors(field):
    """Its detail in depth at the scales that 4 Hz resolves, with each depth as loud as any other."""
    detail = ndimage.gaussian_filter(field, 40 / cell) - ndimage.gaussian_filter(field, (100 / cell, 40 / cell))
    return detail / np.sqrt(ndimage.gaussian_filter1d(np.mean(detail**2, axis=1), 200 / cell))[:, None]


image, model = reflectors(-gradient.gradient_density.values), reflectors(np.log(true.speed))
lit = np.ix_((gradient.z > 400) & (gradient.z < 3000), (gradient.x > 1500) & (gradient.x < 15500))
agreement = {
    cell * shift: np.corrcoef(np.roll(image, shift, 0)[lit].ravel(), model[lit].ravel())[0, 1]
    for shift in range(-9, 10)
}
print(f"correlation {agreement[0]:.2f}; it is largest at a shift of {max(agreement, key=agreement.get):g} m")

figure, panels = plt.subplots(2, figsize=(10, 5), sharex=True, layout="constrained")
for panel, field, title in zip(panels, (image, model), ("migrated image", "the model's reflectors"), strict=True):
    panel.pcolormesh(gradient.x, gradient.z, field, cmap="gray", vmin=-3, vmax=3)
    panel.set(title=title, ylabel="z (m)", ylim=(3400, 300), aspect="equal")
panels[1].set_xlabel("x (m)")
figure.savefig("migration.png", dpi=110)
