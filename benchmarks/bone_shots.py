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
from finite_differences import Problem, Rival, cheapest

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

    def run(command, shots, receivers, option="--overwrite"):
        return timed_cem(command, sample.workflow(folder, shots, receivers, "lumped", **tables), option).seconds

    def further(few, many, receivers):
        """Each is the better of two. The first long survey may also make a propagator of more steps."""
        long, short = (min(run("solve", shots, receivers) for _ in range(2)) for shots in (many, few))
        return (long - short) / (many - few)

    whole = run("run", SHOTS, RECEIVERS)
    if race.is_open:
        run("solve", SHOTS, RECEIVERS, "--check=1")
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
    """Devito is charged nothing for absorbing boundaries: it always steps the closed sample, without pads."""
    shot = SHOTS // 2
    source, receivers = (
        tuple(sample.points(materials.SKIN / 2, SHOTS)[shot]),
        sample.points(1 - materials.SKIN / 2, RECEIVERS),
    )
    extent = (sample.width,) * len(race.shape)
    problem = Problem(*sample.coefficients(), extent, source, None, sample.wavelet, receivers, result.trace_time.values)
    reference, _ = Rival(problem).shoot()
    error = result.check_error if race.is_open else relative(result.traces.values[shot], reference)
    report(f"our traces against {'the fine grid' if race.is_open else 'Devito'}", f"{error:.2%}")
    sizes = [round(share * race.shape[0]) for share in (0.875, 1)]
    seconds, label = cheapest(problem, reference, LOOSEST, sizes, (1.0,), orders=(4,) * (len(race.shape) == 2))
    report(f"Devito's cheapest: {label}", f"{1000 * seconds:.0f} ms")
    return seconds


if __name__ == "__main__":
    with scratch() as temporary:
        main(RACES[sys.argv[1]], Path(sys.argv[2]) if len(sys.argv) > 2 else temporary)
