"""Measures the peak, the width and the offset of each focus, for the same energy in the signals, and draws them."""

import matplotlib.pyplot as plt
import numpy as np

import cem_pipeline as cem

TARGET = {"x": 0.0, "z": 0.024}

heard = cem.open_result("heard.zarr").traces
burst = cem.ToneBurst(5e5, cycles=3)(heard.trace_time)
norms = {
    "geometric delays": np.sqrt(heard.sizes["receiver"] * np.sum(burst**2)),
    "time reversal": np.linalg.norm(heard),
}
results = cem.open_result("ultrasound.zarr"), cem.open_result("reversed.zarr")
maps = {name: result.pressure_peak[0].load() / norms[name] for name, result in zip(norms, results, strict=True)}
unit = maps["geometric delays"].interp(z=TARGET["z"]).max().item()

figure, panels = plt.subplots(1, 3, figsize=(12, 3.7), layout="constrained")
for panel, (name, peaks) in zip(panels, maps.items(), strict=False):
    line = peaks.interp(z=TARGET["z"]) / unit
    width = np.ptp(line.x[line > line.max() / 2].values) + (line.x[1] - line.x[0]).item()
    offset = line.idxmax().item() - TARGET["x"]
    print(f"{name}: peak {line.max().item():.2f}, width at -6 dB {1e3 * width:.1f} mm, offset {1e3 * offset:.1f} mm")
    x, z = 1e3 * peaks.x, 1e3 * peaks.z
    image = panel.pcolormesh(x, z, 20 * np.log10(peaks / unit), cmap="inferno", vmin=-10, vmax=10)
    panel.contour(x, z, results[0].kappa < 1 / 1500, [0.5], colors="white", linewidths=0.4)
    panel.plot(1e3 * TARGET["x"], 1e3 * TARGET["z"], "c+")
    panel.set(title=name, xlabel="x (mm)", ylabel="z (mm)", ylim=(32, 0), aspect="equal")
    panels[2].plot(x, line, label=name)
figure.colorbar(image, ax=panels[1], label="peak pressure (dB)")
panels[2].set(title="at the target's depth", xlabel="x (mm)", ylabel="peak pressure", ylim=(0, None))
panels[2].legend(loc="upper right", fontsize="x-small")
figure.savefig("focus.png", dpi=100)
