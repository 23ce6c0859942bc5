"""Surveys of trabecular bone against Devito's cheapest setting within 2%, with a shot on each core.

The argument is `closed`, `absorbing` or `3d`, and a second one names an empty folder in which to keep the files.
All sides have the lumped mass.
A further shot is the difference of two `cem solve`, over the difference of their shots, so it includes the writing.
"""

import itertools
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import materials
import numpy as np
from common import folder_bytes, relative, report, scratch, timed_cem
from finite_differences import Problem, Rival, best_per_shot, cheapest

import cem_pipeline as cem

SHOTS = RECEIVERS = 128
LOOSEST = 0.02
SPONGE_CELLS = (40, 80, 120, 160, 240)
SPONGE_STRENGTHS = (4, 7, 12)


@dataclass
class Race:
    shape: tuple
    cells_per_wavelength: int
    is_open: bool
    stepped: tuple  # two counts of shots, for as many receivers as the second, so that every shot is stepped
    target: str


RACES = {
    "closed": Race((800, 800), 32, False, (128, 512), "at least 50×"),
    "absorbing": Race((800, 800), 32, True, (32, 128), "at least 12×"),
    "3d": Race((160, 160, 160), 20, False, (128, 1024), "at least 50×"),
}


def main(race, folder):
    sample = materials.bone(race.shape, race.cells_per_wavelength)
    tables = {"basis": {"store": "basis.zarr"}, "solve": {"integrator": "implicit"}, "output": {"path": "result.zarr"}}
    if race.is_open:
        tables["boundary"] = open_boundaries(sample)

    def run(command, shots, receivers, option="--overwrite"):
        return timed_cem(command, sample.workflow(folder, shots, receivers, "lumped", **tables), option).seconds

    def further(few, many, receivers):
        """Each is the better of two. The first long survey may also make a propagator of more steps."""
        long, short = (min(run("solve", shots, receivers) for _ in range(2)) for shots in (many, few))
        return (long - short) / (many - few)

    whole = run("run", SHOTS, RECEIVERS)
    basis, result = cem.open_basis(folder / "basis.zarr"), cem.open_result(folder / "result.zarr").load()
    size = f"{basis.dimension:,} unknowns, {folder_bytes(folder / 'basis.zarr') / 1e9:.2f} GB"
    report(f"`cem run` of {SHOTS} shots, from nothing", f"{whole:.1f} s", size)
    stepped = further(*race.stepped, race.stepped[1])
    report(f"a further shot, with {race.stepped[1]} receivers", f"{1000 * stepped:.1f} ms")

    seconds = devito_seconds(race, sample, result)
    report("speed of a further shot", f"{seconds / stepped:.1f}×", race.target)
    report(
        f"speed of the whole survey, for which Devito needs {SHOTS * seconds:.0f} s", f"{SHOTS * seconds / whole:.1f}×"
    )


def devito_seconds(race, sample, result):
    shot = SHOTS // 2
    source, receivers = (
        tuple(sample.points(materials.SKIN / 2, SHOTS)[shot]),
        sample.points(1 - materials.SKIN / 2, RECEIVERS),
    )
    extent = (sample.width,) * len(race.shape)
    problem = Problem(*sample.coefficients(), extent, source, None, sample.wavelet, receivers, result.trace_time.values)
    if race.is_open:
        return seconds_with_a_sponge(problem, sample, result.traces.values[shot])
    reference, _ = Rival(problem).shoot()
    report("our traces against Devito", f"{relative(result.traces.values[shot], reference):.2%}")
    sizes = [round(share * race.shape[0]) for share in (0.875, 1)]
    seconds, label = cheapest(problem, reference, LOOSEST, sizes, (1.0,), orders=(4,) * (len(race.shape) == 2))
    report(f"Devito's cheapest: {label}", f"{1000 * seconds:.0f} ms")
    return seconds


def seconds_with_a_sponge(problem, sample, ours):
    """Devito gets the thinnest sponge that comes within 2% of the fine grid with its PML."""
    survey = cem.Shot(cem.Point(dict(zip(sample.dims, problem.source, strict=True))), sample.wavelet)
    system = cem.assemble(sample.medium("lumped", open_boundaries(sample)))
    fine = system.solve(survey, sample.receivers(RECEIVERS), end=sample.end, trace_interval=problem.times[1])
    reference = fine.traces.values[0]
    report("our traces against the fine grid", f"{relative(ours, reference):.2%}")
    report("Devito without any pad", f"{1000 * best_per_shot(Rival(problem).race(['one thread'])[1]):.0f} ms")
    for cells, strength in itertools.product(SPONGE_CELLS, SPONGE_STRENGTHS):
        traces, times = Rival(with_sponge(problem, cells, strength)).race(["one thread"])
        seconds, error = best_per_shot(times), relative(traces, reference)
        report(
            f"    Devito, a sponge of {cells} cells and strength {strength}", f"{1000 * seconds:.0f} ms", f"{error:.2%}"
        )
        if error <= LOOSEST:
            break
    return seconds


def with_sponge(problem, cells, strength):
    kappa, rho = (np.pad(values, cells, "edge") for values in (problem.kappa, problem.rho))
    width = cells * problem.extent[0] / len(problem.kappa)
    depths = np.pad(np.zeros(len(problem.kappa)), cells, "linear_ramp", end_values=1.0)
    return replace(
        problem,
        kappa=kappa,
        rho=rho,
        extent=tuple(np.add(problem.extent, 2 * width)),
        source=tuple(np.add(problem.source, width)),
        receivers=problem.receivers + width,
        damping=strength * np.median(np.sqrt(kappa / rho)) / width * np.add.outer(depths**2, depths**2),
    )


def open_boundaries(sample):
    return {f"{axis}_{end}": "absorbing" for axis in sample.dims for end in ("min", "max")}


if __name__ == "__main__":
    with scratch() as temporary:
        main(RACES[sys.argv[1]], Path(sys.argv[2]) if len(sys.argv) > 2 else temporary)
