"""Time per shot against Devito, on the Marmousi window and on channels at contrast 1e4."""

import math
import shutil

import numpy as np
from common import channels, marmousi_window, relative, report, scratch, timed_cem, write_workflow
from finite_differences import Problem, Rival, best_per_shot, cheapest

import cem_pipeline as cem

SOURCE = {"y": 0.45, "x": 0.4}
RECEIVER_COUNT = 100
RECEIVERS = {"y": 0.1, "x": {"start": 0.05, "stop": 0.95, "count": RECEIVER_COUNT}}
GOAL = 0.02
FEW, MANY = 100, 1100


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
        few, many = np.min([(survey(FEW), survey(MANY)) for _ in range(5)], axis=0)
    per_shot = (many - few) / (MANY - FEW)
    report("  ours: `cem build`", f"{build:.1f} s")
    report("  ours: first `cem solve`, which finds the modes", f"{first:.1f} s")
    report(f"  ours: `cem solve` of {FEW} and {MANY:,} shots, best of 5", f"{few:.2f}, {many:.2f} s")
    return traces, per_shot, build + first


def report_against(label, seconds, per_shot, once, target=""):
    report(f"  against {label}", f"{seconds / per_shot:,.1f}×", target)
    report("    shots to break even", f"{math.ceil(once / (seconds - per_shot)):,}" if seconds > per_shot else "never")
    whole = f"{once + MANY * per_shot:.3g}, {RECEIVER_COUNT * seconds:.3g} s"
    report(f"    all of {MANY:,} shots: ours, and Devito stepping the {RECEIVER_COUNT} receivers", whole)


def race(name, kappa, frequency, end, elements, modes, sizes, step_shares, target):
    print(f"{name}: {elements}² elements, J = {modes}, ℓ = 3")
    points = np.stack(np.broadcast_arrays(0.1, np.linspace(0.05, 0.95, RECEIVER_COUNT)), axis=1)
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
    seconds, label = cheapest(problem, fine, GOAL, sizes, step_shares)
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
