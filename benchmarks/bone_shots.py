"""Surveys of trabecular bone against Devito's cheapest setting within 2%, with a shot on each core.

The argument is `closed`, `absorbing` or `3d`, and a second one names an empty folder in which to keep the files.
All sides have the lumped mass.
A further shot is the difference of two `cem solve`, over the difference of their shots, so it includes the writing.
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import materials
from common import folder_bytes, relative, report, scratch, timed_cem
from finite_differences import Rival, cheapest
from surveys import devito_problem

import cem_pipeline as cem

SHOTS = RECEIVERS = 128
LOOSEST = 0.02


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
    "3d": Race((160, 160, 160), 20, False, (32, 256), "at least 50×"),
}


def main(race, folder):
    sample = materials.bone(race.shape, race.cells_per_wavelength)
    tables = {"basis": {"store": "basis.zarr"}, "solve": {"integrator": "implicit"}, "output": {"path": "result.zarr"}}
    if race.is_open:
        tables["boundary"] = {f"{axis}_{end}": "absorbing" for axis in sample.dims for end in ("min", "max")}

    def run(command, shots, receivers):
        return timed_cem(command, sample.workflow(folder, shots, receivers, "lumped", **tables), "--overwrite").seconds

    def further(few, many, receivers):
        run("solve", many, receivers)  # a longer survey may repay a propagator of more steps
        return (run("solve", many, receivers) - run("solve", few, receivers)) / (many - few)

    whole = run("run", SHOTS, RECEIVERS)
    basis, result = cem.open_basis(folder / "basis.zarr"), cem.open_result(folder / "result.zarr").load()
    size = f"{basis.dimension:,} unknowns, {folder_bytes(folder / 'basis.zarr') / 1e9:.2f} GB"
    report(f"`cem run` of {SHOTS} shots, from nothing", f"{whole:.1f} s", size)
    report("  `cem solve` again", f"{run('solve', SHOTS, RECEIVERS):.1f} s")
    stepped = further(*race.stepped, race.stepped[1])
    report(f"a further shot that is stepped, with {race.stepped[1]} receivers", f"{1000 * stepped:.1f} ms")
    reciprocal = further(2 * SHOTS, 2 * SHOTS + 2000, RECEIVERS)
    report(f"a further shot, when the {RECEIVERS} receivers are stepped", f"{1000 * reciprocal:.1f} ms")

    seconds = devito_seconds(race, sample, basis, result)
    report("speed of a further shot that is stepped", f"{seconds / stepped:.1f}×", race.target)
    report("  when the receivers are stepped, and Devito steps the shots", f"{seconds / reciprocal:.0f}×")
    report(
        f"speed of the whole survey, for which Devito needs {SHOTS * seconds:.0f} s", f"{SHOTS * seconds / whole:.1f}×"
    )


def devito_seconds(race, sample, basis, result):
    """With absorbing boundaries Devito has a sponge in our pads, and is measured against itself on our cells."""
    shot = SHOTS // 2
    problem = devito_problem(basis, result, sample.wavelet, shot)
    reference, _ = Rival(problem).shoot()
    ours = result.traces.values[shot]
    report("our traces against Devito's on the same cells", f"{relative(ours, reference):.2%}")
    cells = len(problem.kappa)
    sizes = [round(share * cells) for share in (0.5, 0.875, 1)]
    seconds, label = cheapest(problem, reference, LOOSEST, sizes, (1.0,), orders=(4,))
    report(f"Devito's cheapest: {label}", f"{1000 * seconds:.0f} ms")
    return seconds


if __name__ == "__main__":
    with scratch() as temporary:
        main(RACES[sys.argv[1]], Path(sys.argv[2]) if len(sys.argv) > 2 else temporary)
