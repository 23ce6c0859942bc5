"""Solids: automatic bases against the fine grid, and our grid and Deepwave's against cells of half the size."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

import cem_pipeline as cem
from benchmarks.bench import Bench
from benchmarks.case import ABSURD_ERROR, Case, Row, Table, relative
from benchmarks.cases.races import cracked_concrete
from benchmarks.media import specimens
from benchmarks.media.experiment import Experiment, gather
from benchmarks.race import Course
from benchmarks.rivals.search import Setting, deepwave_trial
from cem_pipeline.support.arrays import Floats

SPECIMENS = {
    "Granite with open cracks": specimens.cracked_granite,
    "Concrete with pores": specimens.concrete,
    "Austenite grains": specimens.austenite,
    "Steel in epoxy": specimens.steel_in_epoxy,
}
LONG_WAVES = 0.2  # the share of the peak frequency at which their filter falls to 1/e
OTHER_SETTINGS = [Setting(order=4), Setting(0.75), Setting(0.75, order=4), Setting(0.5), Setting(0.5, order=4)]


def solve(bench: Bench, experiment: Experiment, receivers: int, scheme: str) -> tuple[Floats, Row]:
    """The gather of one shot, and the attributes of its result."""
    workflow = experiment.workflow(bench.folder(), receivers=receivers, solve={"scheme": scheme})
    with cem.load_workflow(workflow).run(client=bench.cluster) as result:
        return gather(result), result.attrs


def on_finer_cells(experiment: Experiment) -> Experiment:
    arrays = {name: np.kron(values, np.ones((2, 2))) for name, values in experiment.arrays.items()}
    return replace(experiment, arrays=arrays, spacing=tuple(size / 2 for size in experiment.spacing))


def measure_bases(bench: Bench) -> Iterator[Row]:
    for name, make in SPECIMENS.items():
        experiment = make(bench.size(160, 30), 20)
        ours, estimates = solve(bench, experiment, 20, "enriched")
        fine, fine_estimates = solve(bench, experiment, 20, "fine")
        finer, _ = solve(bench, on_finer_cells(experiment), 20, "fine")
        yield {
            "specimen": name,
            "unknowns": estimates["unknowns"],
            "error": relative(ours, fine),
            "basis_error": estimates["basis_error"],
            "from_finer": relative(fine, finer),
            "grid_error": fine_estimates["grid_error"],
        }


def measure_grids(bench: Bench) -> Iterator[Row]:
    experiment = cracked_concrete(bench)
    receivers = bench.size(224, 14)
    cells = experiment.cells[0]

    def difference(pair: str, first: Floats, second: Floats) -> Row:
        long = relative(long_waves(first, experiment), long_waves(second, experiment))
        return {"pair": pair, "whole_band": relative(first, second), "long_waves": long}

    ours, _ = solve(bench, experiment, receivers, "enriched")
    our_finer, _ = solve(bench, on_finer_cells(experiment), receivers, "enriched")
    row = difference("Ours, from our cells of half the size", ours, our_finer)
    yield row | {"our_long_waves": row["long_waves"]}
    if not bench.is_timed:
        return

    medium = cem.load_workflow(experiment.workflow(bench.folder())).medium
    times = np.linspace(0, experiment.end, experiment.samples + 1)
    course = Course(bench, experiment, medium, experiment.sources(1)[0], experiment.receivers(receivers), times, ours)
    theirs = deepwave_trial(course, Setting()).gather
    their_finer = deepwave_trial(course, Setting(2.0)).gather
    yield difference("Deepwave, from its cells of half the size", theirs, their_finer)
    yield difference(f"The two, on {cells:,}² cells", ours, theirs)
    yield difference(f"The two, on {2 * cells:,}² cells", our_finer, their_finer)
    for setting in OTHER_SETTINGS:
        pair = f"Deepwave with {setting.describe(course)}, from its cells of half the size"
        yield difference(pair, deepwave_trial(course, setting).gather, their_finer)


def long_waves(traces: Floats, experiment: Experiment) -> Floats:
    """What a Gaussian filter leaves, without the last samples, which would need later ones."""
    seconds = 1 / (np.pi * np.sqrt(2) * LONG_WAVES * experiment.frequency)
    samples = seconds * experiment.samples / experiment.end
    filtered: Floats = ndimage.gaussian_filter1d(traces, samples, mode="constant")
    return filtered[..., : -min(round(4 * samples), experiment.samples // 2)]


BASES_TABLE = Table(
    {
        "Free specimen": "{specimen}",
        "Unknowns": "{unknowns:,}",
        "The basis, from the fine grid": "{error:percent}",
        "Its estimate": "{basis_error:percent}",
        "The grid, from cells of half the size": "{from_finer:percent}",
        "The grid's whole error, estimated": "{grid_error:percent}",
    }
)
GRIDS_TABLE = Table(
    {"Difference of the traces": "{pair}", "Whole band": "{whole_band:percent}", "Long waves": "{long_waves:percent}"}
)
BASES = Case("solids", "Automatic bases of four solids", 5, measure_bases, (BASES_TABLE,), {"error": ABSURD_ERROR})
GRIDS = Case(
    "concrete-grids",
    "Our grid and Deepwave's on cracked concrete, against finer cells",
    12,
    measure_grids,
    (GRIDS_TABLE,),
    {"our_long_waves": 0.25},
)
