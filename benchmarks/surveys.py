"""A whole example survey, checked on the fine grid and set beside Devito: `marmousi2` or `inclusions3d`.

A second argument names a folder in which to keep the store, the result, a picture and SEG-Y.
"""

import sys
import tomllib
from pathlib import Path

import large
import numpy as np
from common import relative, report, scratch, solve_as_planned
from finite_differences import Problem, Rival, best_per_shot

import cem_pipeline as cem
from cem_pipeline.store.contents import read_domain


def devito_problem(basis, result, wavelet, shot):
    """One shot on the same padded grid."""
    domain = read_domain(basis._store)
    grid = domain.medium.grid
    corner = np.array(grid.origin) - np.array(domain.padding)[:, 0] * grid.spacing
    source, receivers = (
        np.stack([result[f"{kind}_{axis}"] for axis in grid.dims], 1) - corner for kind in ("source", "receiver")
    )
    damping = domain.sponge.sum(axis=-1) if domain.is_damped else None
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


def main(name, folder):
    workflow, build, first = large.main(name, folder)
    basis, result = cem.open_basis(folder / f"{name}-basis.zarr"), cem.open_result(folder / f"{name}.zarr")
    shots, receivers = result.sizes["shot"], result.sizes["receiver"]
    cem.export_segy(result, folder / f"{name}.sgy", overwrite=True)
    solve_as_planned(workflow, f"`cem solve` again, {shots} shots")

    wavelet = cem.Ricker(tomllib.loads(workflow.read_text())["shots"][0]["wavelet"]["frequency"])
    traces, times = Rival(devito_problem(basis, result, wavelet, shots // 2)).race()
    difference = relative(traces, result.traces.values[shots // 2])
    for variant, seconds in times.items():
        report(
            f"Devito, same grid, float32, {variant}", f"{1000 * seconds:.0f} ms", f"{difference:.2%} from our traces"
        )
    seconds = best_per_shot(times)
    for label, runs in (("every shot", shots), ("the fewer of shots and receivers", min(shots, receivers))):
        ours = first / (runs * seconds), (build + first) / (runs * seconds)
        ratios = "our first solve takes {:.2f}×, and {:.2f}× with the build".format(*ours)
        report(f"Devito's survey, stepping {label}", f"{runs * seconds:.0f} s", ratios)


if __name__ == "__main__":
    with scratch() as temporary:
        main(sys.argv[1], Path(sys.argv[2]) if len(sys.argv) > 2 else temporary)
