"""Traces against exact waves: random surveys with their warnings and estimates, and grazing waves along a PML."""

import warnings
from collections.abc import Iterator

import numpy as np

import cem_pipeline as cem
from benchmarks.bench import Bench
from benchmarks.case import ABSURD_ERROR, Case, Row, Table, relative
from benchmarks.media.exact_waves import Layers
from benchmarks.media.random_surveys import draw, in_layers

FIRST_SEED = 1000  # the estimates were tuned on lower ones
TINY_SEEDS = [1000, 1003]
GOOD = 0.015  # an error that needs no warning
POOR = 0.02  # one that the estimate should tell


def judge(bench: Bench, seed: int) -> tuple[float, float, bool]:
    """The true error of a survey's gather, its estimate, and whether the run warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cem.AccuracyWarning)
        survey, workflow = draw(seed, bench.folder())
        result = cem.load_workflow(workflow).run(client=bench.cluster).load()
    error = relative(result.traces.values[0], survey.true_traces(result.trace_time.values))
    has_warned = any(each.category is cem.AccuracyWarning for each in caught)
    return error, float(np.hypot(result.grid_error, result.basis_error)), has_warned


def measure_random(bench: Bench) -> Iterator[Row]:
    seeds = bench.size(list(range(FIRST_SEED, FIRST_SEED + 120)), TINY_SEEDS)
    errors, estimates, has_warned = map(np.array, zip(*(judge(bench, seed) for seed in seeds), strict=True))
    ratios = (estimates / errors)[errors > POOR]
    yield {
        "surveys": len(seeds),
        "unwarned": np.sum(~has_warned),
        "error": errors[~has_warned].max(),
        "good": np.sum(errors <= GOOD),
        "good_but_warned": np.sum(has_warned & (errors <= GOOD)),
        "poor": len(ratios),
        "poor_and_estimated": np.sum((ratios > 0.5) & (ratios < 2)),
    }


def grazing_errors(bench: Bench, scheme: str, offsets: list[int]) -> list[float]:
    """Lengths are in peak wavelengths, and the points lie at the centres of cells."""
    step = 0.04
    source = np.array([0.1, 0.3])
    receivers = source + np.outer(offsets, [0, 1])
    water = Layers(np.zeros(1), np.ones(1), np.ones(1), free_top=False)
    layer_numbers = np.zeros((8, round(offsets[-1] / step) + 15), int)
    survey = in_layers(step, water, layer_numbers, source, receivers, end=offsets[-1] + 3.0)
    result = cem.load_workflow(survey.workflow(bench.folder(), "blended", scheme)).run(client=bench.cluster)
    return list(map(relative, result.traces.values[0], survey.true_traces(result.trace_time.values)))


def measure_grazing(bench: Bench) -> Iterator[Row]:
    for offsets in bench.size([[2, 4, 6, 10], [30]], [[1]]):
        fine = grazing_errors(bench, "fine", offsets)
        automatic = grazing_errors(bench, "enriched", offsets)
        for offset, fine_error, error in zip(offsets, fine, automatic, strict=True):
            yield {"offset": offset, "fine_error": fine_error, "error": error}


RANDOM_TABLE = Table(
    {
        "Surveys": "{surveys}",
        "The worst error of a gather without a warning": "{error:percent}, among {unwarned}",
        "Gathers within 1.5% that drew a warning": "{good_but_warned} of {good}",
        "Gathers over 2% off whose estimate is within a factor of 2": "{poor_and_estimated} of {poor}",
    },
    is_transposed=True,
)
GRAZING_TABLE = Table(
    {"Offset in peak wavelengths": "{offset}", "Fine grid": "{fine_error:.1%}", "Automatic basis": "{error:.1%}"},
    is_transposed=True,
)
RANDOM = Case(
    "true-wave",
    "Warnings and estimates in random surveys",
    25,
    measure_random,
    (RANDOM_TABLE,),
    {"error": ABSURD_ERROR},
)
GRAZING = Case(
    "grazing",
    "Waves along an absorbing boundary",
    3,
    measure_grazing,
    (GRAZING_TABLE,),
    {"error": ABSURD_ERROR, "fine_error": ABSURD_ERROR},
)
