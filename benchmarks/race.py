"""Time per shot against Devito, on the Marmousi window and on channels at contrast 1e4."""

import math
import shutil

import numpy as np
from common import channels, marmousi_window, relative, report, scratch, timed_cem, write_workflow
from finite_differences import Problem, Rival, best_per_shot

import cem_pipeline as cem

SOURCE = {"y": 0.45, "x": 0.4}
RECEIVERS = {"y": 0.1, "x": {"start": 0.05, "stop": 0.95, "count": 100}}
GOAL = 0.02


def ours(kappa, frequency, end, elements, modes):
    """The traces of one shot, the seconds of each further shot, and the seconds paid once."""
    with scratch() as folder:
        np.save(folder / "kappa.npy", kappa)

        def workflow(x):
            shape = {"kind": "gaussian", "at": {"y": SOURCE["y"], "x": x}, "width": 0.02}
            shutil.rmtree(folder / "result.zarr", ignore_errors=True)
            return write_workflow(
                folder / "race.toml",
                grid={"extent": {"x": 1.0, "y": 1.0}, "mass": "lumped"},
                medium={"kappa": {"file": "kappa.npy"}},
                basis={"elements": {"x": elements, "y": elements}, "modes": modes, "layers": 3},
                shots=[{"shape": shape, "wavelet": {"kind": "ricker", "frequency": frequency}}],
                receivers={"at": RECEIVERS},
                time={"end": end, "trace_interval": end / 400},
            )

        def survey(count):
            return timed_cem("solve", workflow({"start": 0.1, "stop": 0.9, "count": count})).seconds

        build = timed_cem("build", workflow(SOURCE["x"])).seconds
        first = timed_cem("solve", workflow(SOURCE["x"])).seconds
        traces = cem.open_result(folder / "result.zarr").traces.values[0]
        few, many = np.min([(survey(100), survey(1100)) for _ in range(5)], axis=0)
    per_shot = (many - few) / 1000
    report("  ours: `cem build`", f"{build:.1f} s")
    report("  ours: first `cem solve`, which finds the modes", f"{first:.1f} s")
    report("  ours: `cem solve` of 100 and 1,100 shots, best of 5", f"{few:.2f}, {many:.2f} s")
    return traces, per_shot, build + first


def cheapest(problem, reference, sizes, step_shares):
    """Devito's fastest setting that meets the goal, with a shot on each core.

    Settings are tried by rising work. High orders also get shorter steps, without which time errors hide their gain.
    """
    settings = [(size, 2, dtype, 1.0) for size in sizes for dtype in (np.float32, np.float64)]
    settings += [(size, order, np.float32, share) for size in sizes for order in (4, 8) for share in step_shares]

    def work(size, order, dtype, share):
        return size**3 * order**0.5 * np.dtype(dtype).itemsize / share

    found = []
    for size, order, dtype, share in sorted(settings, key=lambda setting: work(*setting)):
        if found and work(size, order, dtype, share) > 1.3 * found[0][2]:
            break
        traces, times = Rival(problem, (size, size), order, dtype, share).race(["one thread"])
        seconds, error = best_per_shot(times), relative(traces, reference)
        label = f"{size}² cells, order {order}, {dtype.__name__}, {share:g} of the step"
        report(f"    Devito, {label}", f"{1000 * seconds:.1f} ms", f"error {error:.2%}")
        if error <= GOAL:
            found.append((seconds, label, work(size, order, dtype, share)))
    return min(found)[:2]


def report_against(label, seconds, per_shot, once, target=""):
    report(f"  against {label}", f"{seconds / per_shot:,.1f}×", target)
    report("    shots to break even", f"{math.ceil(once / (seconds - per_shot)):,}" if seconds > per_shot else "never")


def race(name, kappa, frequency, end, elements, modes, sizes, step_shares, target):
    print(f"{name}: {elements}² elements, J = {modes}, ℓ = 3")
    points = np.stack(np.broadcast_arrays(0.1, np.linspace(0.05, 0.95, 100)), axis=1)
    wavelet, times = cem.Ricker(frequency), np.linspace(0, end, 401)
    problem = Problem(kappa, np.ones_like(kappa), (1.0, 1.0), (SOURCE["y"], SOURCE["x"]), 0.02, wavelet, points, times)
    medium = cem.Medium(kappa, grid=cem.Grid({"y": 400, "x": 400}, extent={"y": 1.0, "x": 1.0}), mass="lumped")
    shot, line = cem.Shot(cem.Gaussian(SOURCE, 0.02), wavelet), cem.Receivers({"y": points[:, 0], "x": points[:, 1]})
    fine = cem.assemble(medium).solve(shot, line, end=end, trace_interval=end / 400).traces.values[0]

    traces, per_shot, once = ours(kappa, frequency, end, elements, modes)
    report("  ours: each further shot", f"{1000 * per_shot:.2f} ms", f"error {relative(traces, fine):.2%}, at most 2%")
    traces, times = Rival(problem).race()
    for variant, seconds in times.items():
        report(
            f"  Devito, same grid, float32, {variant}",
            f"{1000 * seconds:.1f} ms",
            f"error {relative(traces, fine):.2%}",
        )
    report_against("the fastest of those", min(times.values()), per_shot, once, target)
    report_against("a shot on each core", best_per_shot(times), per_shot, once)
    seconds, label = cheapest(problem, fine, sizes, step_shares)
    report_against(f"its cheapest within 2% ({label})", seconds, per_shot, once)


if __name__ == "__main__":
    race(
        "Marmousi window",
        marmousi_window(),
        20.0,
        0.4,
        10,
        24,
        (100, 134, 200, 260, 300, 400),
        (0.5, 0.3),
        "at least 20×",
    )
    race("Channels 1e4", channels(1e4), 4.0, 2.0, 20, 8, (100, 200, 400), (1.0,), "at least 2,000×")
