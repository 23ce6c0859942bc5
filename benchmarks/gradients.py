"""A gradient beside the same shots stepped forward, and beside Devito, on the crack network of race_cracks.py."""

import numpy as np
from common import report, scratch, timed_cem, write_workflow
from finite_differences import Problem, Rival
from race_cracks import CELLS, CRACKS, END, FREQUENCY, LINE, SOURCE, WIDTH

import cem_pipeline as cem

SHOTS = 48
SHARE_OF_THE_RUN = 0.1  # Devito's steps all cost the same


def ours(folder):
    def workflow(shots, amplitude):
        at = SOURCE | {"x": {"start": 0.4, "stop": 0.9, "count": shots}}
        shape = {"kind": "gaussian", "at": at, "width": WIDTH, "amplitude": amplitude}
        return write_workflow(
            folder / "race.toml",
            grid={"extent": 1.0, "cells": {"x": CELLS, "y": CELLS}, "mass": "lumped"},
            medium={"kappa": {"preset": "cracks", "contrast": 1e4, "count": CRACKS}},
            basis={"max_frequency": 2.5 * FREQUENCY},
            shots=[{"shape": shape, "wavelet": {"kind": "ricker", "frequency": FREQUENCY}}],
            receivers={"at": {"y": 0.1, "x": LINE.tolist()}},
            time={"end": END, "trace_interval": END / 400},
            gradient={"observed": "result.zarr"},
        )

    once = timed_cem("run", workflow(1, 1.0)).seconds
    forward = timed_cem("solve", workflow(SHOTS, 1.1), "--overwrite").seconds
    run = timed_cem("gradient", workflow(SHOTS, 1.0))
    report("the build, the assembly and one shot", f"{once:.0f} s")
    report(
        f"{SHOTS} shots: `cem solve` {forward:.0f} s, `cem gradient` {run.seconds:.0f} s",
        f"{run.seconds / forward:.2f}×",
        "at most 3",
    )
    report(
        "  the gradient's client, and its largest worker",
        f"{run.client_bytes / 1e9:.1f}, {run.worker_bytes / 1e9:.1f} GB",
    )
    return once, run.seconds


def devito():
    """Two plain runs with a shot on each core. Keeping the forward wave and correlating are left out, in its favour."""
    kappa, points = cem.cracks((CELLS, CELLS), 1e4, count=CRACKS), np.stack(np.broadcast_arrays(0.1, LINE), axis=1)
    source = tuple(SOURCE.values()), WIDTH, cem.Ricker(FREQUENCY)
    problem = Problem(
        kappa, np.ones_like(kappa), (1.0, 1.0), *source, points, np.linspace(0, SHARE_OF_THE_RUN * END, 41)
    )
    return Rival(problem, dtype=np.float64).shoot()[1] / SHARE_OF_THE_RUN


if __name__ == "__main__":
    with scratch() as folder:
        once, seconds = ours(folder)
    theirs = devito()
    report(
        f"a shot: ours {seconds / SHOTS:.2f} s, Devito {theirs:.0f} s",
        f"{theirs * SHOTS / seconds:.0f}×",
        "at least 30",
    )
    report("  with our build and assembly", f"{theirs * SHOTS / (once + seconds):.0f}×")
