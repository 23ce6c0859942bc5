"""Against Deepwave on a block of cracked concrete, with 32 cells in the shortest wavelength.

The two draw the tip of a crack differently, so each is judged against itself on cells of half the size. A setting of
Deepwave's is adequate if it is no further from that than we are from ours, or than its own order 2 on our cells.
With the argument `fine`, the basis is also checked against our fine grid.
"""

import math
import sys
import warnings

import numpy as np
import specimens
from common import folder_bytes, relative, report, scratch, timed_cem, write_workflow
from elastic_differences import Problem, Rival
from scipy import ndimage
from specimens import gather

import cem_pipeline as cem
from cem_pipeline.model.finer import finer_medium

CELLS, CELLS_PER_WAVELENGTH, CRACK_DENSITY = 800, 32, 0.05
FIRST, FEW, MANY = 10, 112, 448
RECEIVERS = 224  # with two components, as many traces as shots, so that neither side gains by reciprocity
SETTINGS = [(400, 2), (400, 4), (600, 2), (600, 4), (800, 2), (800, 4)]  # cells and order


def workflow(folder, specimen, shots):
    for name, values in specimen.fields.items():
        np.save(folder / f"{name}.npy", values)
    shape = {"kind": "point", "at": {"z": 0.0, "x": specimen.along(shots).tolist()}, "force": {"z": 1.0}}
    return write_workflow(
        folder / "race.toml",
        grid={"dims": ["z", "x"], "spacing": specimen.spacing},
        medium={name: {"file": f"{name}.npy"} for name in specimen.fields},
        basis={"max_frequency": specimen.top_frequency},
        shots=[{"shape": shape, "wavelet": {"kind": "ricker", "frequency": specimen.wavelet.frequency}}],
        receivers={"at": {"z": specimen.width, "x": specimen.along(RECEIVERS).tolist()}},
        time={"end": specimen.end, "trace_interval": specimen.end / 400},
    )


def time_ours(folder, specimen):
    """The seconds of a further shot, and those of the build with the first few."""
    build = timed_cem("build", workflow(folder, specimen, FIRST)).seconds
    report("ours: `cem build`", f"{build:.1f} s", f"{cem.open_basis(folder / 'basis.zarr').dimension:,} unknowns")

    def solve(shots, label):
        seconds = timed_cem("solve", workflow(folder, specimen, shots), "--overwrite").seconds
        report(f"ours: {label} `cem solve` of {shots} shots", f"{seconds:.1f} s")
        return seconds

    first = solve(FIRST, "the first")
    solve(MANY, "the first")
    few, many = (solve(shots, "another") for shots in (FEW, MANY))
    report("ours: the store, with its cache", f"{folder_bytes(folder / 'basis.zarr') / 1e9:.2f} GB")
    return (many - few) / (MANY - FEW), build + first


def our_gather(source, specimen):
    survey = specimen.shots(), specimen.receivers(RECEIVERS)
    return gather(cem.assemble(source).solve(*survey, end=specimen.end, trace_interval=specimen.end / 400))[0]


def rival_gather(specimen, cells, order):
    """The gather, and the seconds of a shot."""
    receivers = np.stack(np.broadcast_arrays(specimen.width, specimen.along(RECEIVERS)), axis=1)
    source = 0.0, specimen.along(1)[0]
    times = np.linspace(0, specimen.end, 401)
    problem = Problem(
        *specimen.fields.values(), specimen.spacing, source, (1.0, 0.0), specimen.wavelet, receivers, times
    )
    traces, seconds = Rival(problem, (cells, cells), order).shoot()
    return np.stack([traces["velocity_x"], traces["velocity_z"]]), seconds


def long_waves(traces, specimen):
    """What a Gaussian filter leaves, which falls to 1/e at a fifth of the peak frequency."""
    width = 5 / (np.pi * np.sqrt(2) * specimen.wavelet.frequency) / (specimen.end / 400)
    return ndimage.gaussian_filter1d(traces, width, mode="constant")[..., : -round(4 * width)]


def main(has_fine):
    warnings.simplefilter("ignore", cem.AccuracyWarning)
    specimen = specimens.concrete(CELLS, CELLS_PER_WAVELENGTH, CRACK_DENSITY)
    with scratch() as folder:
        per_shot, first_shots = time_ours(folder, specimen)
        rivals = {setting: rival_gather(specimen, *setting) for setting in SETTINGS}
        for (cells, order), (_, seconds) in rivals.items():
            report(f"Deepwave, {cells}² cells at order {order}: a shot", f"{seconds:.2f} s")
        ours = our_gather(cem.open_basis(folder / "basis.zarr"), specimen)
        finer = cem.build_basis(finer_medium(specimen.solid()), folder / "f.zarr", max_frequency=specimen.top_frequency)
        our_finer = our_gather(finer, specimen)
    our_error = relative(ours, our_finer)
    report("ours: a further shot", f"{1e3 * per_shot:.1f} ms", f"{our_error:.1%} from cells of half the size")
    their_finer, _ = rival_gather(specimen, 2 * CELLS, 2)
    errors = {setting: relative(traces, their_finer) for setting, (traces, _) in rivals.items()}
    for (cells, order), error in errors.items():
        report(f"Deepwave, {cells}² cells at order {order}: from its {2 * CELLS}² cells", f"{error:.1%}")
    theirs = rivals[CELLS, 2][0]
    pairs = {
        f"the two apart, on {CELLS}² cells": (ours, theirs),
        f"the two apart, on {2 * CELLS}² cells": (our_finer, their_finer),
        "ours from its finer cells": (ours, our_finer),
        "Deepwave at order 2 from its finer cells": (theirs, their_finer),
    }
    for label, pair in pairs.items():
        low = relative(*(long_waves(each, specimen) for each in pair))
        report(label, f"{relative(*pair):.1%}", f"{low:.1%} in the long waves")
    adequate = [setting for setting in SETTINGS if errors[setting] <= max(our_error, errors[CELLS, 2])]
    cheapest = min(adequate, key=lambda setting: rivals[setting][1])
    seconds = rivals[cheapest][1]
    report("against Deepwave on {}² cells at order {}".format(*cheapest), f"{seconds / per_shot:.0f}×", "at least 200×")
    report(f"build and {FIRST} shots: ours, Deepwave", f"{first_shots:.0f}, {FIRST * seconds:.0f} s", "ours the less")
    report("  so we are ahead from shot", f"{math.ceil(first_shots / seconds)}", "at most 10")
    if has_fine:
        report("the basis against our fine grid", f"{relative(ours, our_gather(specimen.solid(), specimen)):.2%}")


if __name__ == "__main__":
    main(has_fine="fine" in sys.argv[1:])
