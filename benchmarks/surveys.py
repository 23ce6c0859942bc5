"""A whole example survey, checked on the fine grid and set beside Devito: `marmousi2` or `inclusions3d`.

A second argument names a folder in which to keep the store, the result, a picture and SEG-Y.
"""

import json
import math
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
from common import WORKFLOWS, folder_bytes, relative, report, require_data, scratch, timed_cem
from finite_differences import Problem, Rival, best_per_shot

import cem_pipeline as cem
from cem_pipeline.store.contents import read_domain

MANY_SHOTS = 4096
LARGEST_BLOCK = 256


def devito_problem(basis, result, wavelet, shot):
    """One shot on the same padded grid."""
    domain = read_domain(basis._store)
    grid = domain.medium.grid
    corner = np.array(grid.origin) - np.array(domain.padding)[:, 0] * grid.spacing
    source, receivers = (
        np.stack([result[f"{kind}_{axis}"] for axis in grid.dims], 1) - corner for kind in ("source", "receiver")
    )
    damping = domain.damping.sum(axis=-1) if domain.is_damped else None
    extent, times = tuple(np.multiply(domain.shape, grid.spacing)), result.trace_time.values
    return Problem(
        domain.kappa,
        domain.rho,
        extent,
        tuple(source[shot]),
        None,
        wavelet,
        receivers,
        times,
        damping,
        domain.free[0][0],
    )


def seconds_per_shot(workflow, shots):
    """From the first traces written to the last, in one run. A difference of two runs would drown in their set-up."""
    text = re.sub(rf"count = {shots}\b", f"count = {MANY_SHOTS}", workflow.read_text(), count=1)
    larger = workflow.with_name("larger.toml")
    larger.write_text(text.replace(f'"{workflow.stem}.zarr"', '"larger.zarr"'))
    timed_cem("solve", larger, "--overwrite")
    written = [chunk.stat().st_mtime for chunk in workflow.parent.glob("larger.zarr/traces/c/*/*/*")]
    return np.ptp(written) / (MANY_SHOTS - LARGEST_BLOCK)


def main(name, folder):
    text = (WORKFLOWS / f"{name}.toml").read_text()
    workflow = folder / f"{name}.toml"
    workflow.write_text(text)
    plan = cem.load_workflow(workflow).plan()
    build, solve = timed_cem("build", workflow), timed_cem("solve", workflow)
    basis, result = cem.open_basis(folder / f"{name}-basis.zarr"), cem.open_result(folder / f"{name}.zarr")
    shots, size = result.sizes["shot"], folder_bytes(Path(basis.path, "records"))
    report("unknowns", f"{basis.dimension:,}")
    report("`cem build`", f"{build.seconds:.0f} s", f"projected {plan.seconds:.0f} s")
    report("  worker memory", f"{build.worker_bytes / 1e6:.0f} MB", f"projected {plan.worker_memory / 1e6:.0f} MB")
    report("  store", f"{size / 1e6:.0f} MB", f"projected {plan.disk / 1e6:.0f} MB")
    report(f"first `cem solve`, {shots} shots", f"{solve.seconds:.0f} s", f"{solve.client_bytes / 1e9:.1f} GB")

    timed_cem("solve", workflow, "--check", 3)
    errors = json.loads(cem.open_result(folder / f"{name}.zarr").check)["traces"]
    report("traces of 3 shots against the fine grid", ", ".join(f"{error:.2%}" for error in errors), "at most 5%")
    cem.plot(result, folder / "gather.png", shot=shots // 2)
    cem.export_segy(result, folder / f"{name}.sgy", overwrite=True)

    again, per_shot = timed_cem("solve", workflow, "--overwrite").seconds, seconds_per_shot(workflow, shots)
    report(f"`cem solve` again, {shots} shots", f"{again:.0f} s")
    report("each further shot", f"{1000 * per_shot:.1f} ms")

    wavelet = cem.Ricker(tomllib.loads(text)["shots"][0]["wavelet"]["frequency"])
    traces, times = Rival(devito_problem(basis, result, wavelet, shots // 2)).race()
    difference = relative(traces, result.traces.values[shots // 2])
    for variant, seconds in times.items():
        report(
            f"Devito, same grid, float32, {variant}", f"{1000 * seconds:.0f} ms", f"{difference:.2%} from our traces"
        )
    seconds = best_per_shot(times)
    once = build.seconds + solve.seconds - shots * per_shot
    report("  our speed-up per shot, against its best use of the machine", f"{seconds / per_shot:.1f}×")
    report("  shots to break even", f"{math.ceil(once / (seconds - per_shot)):,}" if seconds > per_shot else "never")


if __name__ == "__main__":
    if sys.argv[1] == "marmousi2":
        require_data("marmousi2")
    with scratch() as temporary:
        main(sys.argv[1], Path(sys.argv[2]) if len(sys.argv) > 2 else temporary)
