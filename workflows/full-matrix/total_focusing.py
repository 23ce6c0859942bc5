"""Images the full matrix by the total focusing method."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy.signal import hilbert

import cem_pipeline as cem

result = cem.open_result("full-matrix.zarr").load()
speed = 1 / (1 / result.vs.where(result.density > 0)).mean()
x, z = result.x[::2], result.z[::2]
analytic = result.traces.copy(data=hilbert(result.traces))
back = np.hypot(x - result.receiver_x, z - result.receiver_z) / speed
image = xr.zeros_like(z * x, complex)
for _, gather in analytic.groupby("shot"):
    gather = gather.squeeze("shot")
    times = np.hypot(x - gather.source_x, z - gather.source_z) / speed + back + 3e-5  # the middle of the burst
    samples = (times / result.trace_time[1].item()).round().astype(int).clip(max=result.sizes["trace_time"] - 1)
    image += gather.isel(trace_time=samples).sum("receiver").reset_coords(drop=True)

inside = abs(image).sel(z=slice(0.1, z.max() - 0.06))  # clear of the direct wave and of the back wall
brightest = inside[inside.argmax(...)]
print(f"the brightest point lies at x = {1e3 * brightest.x.item():.0f} mm, z = {1e3 * brightest.z.item():.0f} mm")

figure, panel = plt.subplots(figsize=(9, 3.6), layout="constrained")
levels = panel.pcolormesh(1e3 * x, 1e3 * z, 20 * np.log10(abs(image) / inside.max()), cmap="inferno", vmin=-24, vmax=0)
panel.contour(1e3 * result.x, 1e3 * result.z, result.density == 0, [0.5], colors="cyan", linewidths=0.8)
panel.set(xlabel="x (mm)", ylabel="z (mm)", aspect="equal", title="total focusing, and the true crack")
panel.invert_yaxis()
figure.colorbar(levels, label="dB")
figure.savefig("image.png", dpi=100)
