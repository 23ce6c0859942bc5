"""Automatic bases against the fine grid, and their unknowns against those of a search by hand."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import cem_pipeline as cem
from benchmarks.bench import Bench
from benchmarks.case import ABSURD_ERROR, Case, Row, Table, relative
from benchmarks.media import materials, models
from benchmarks.media.experiment import TOP_OVER_PEAK, Experiment, gather
from cem_pipeline.support.arrays import Floats

TOLERANCE = 0.02
LOWER_FREQUENCIES = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5)  # as shares of the wavelet's top
WIDER_ELEMENTS = 1.5
SPE10_FILE = "spe10/model2_layers.npz"  # in the folder that CEM_DATA names
SPE10_EXTENT = (2200.0, 1200.0)  # in feet


def media(bench: Bench) -> Iterator[tuple[str, Experiment]]:
    square = bench.size((400, 400), (40, 40))
    yield "Bone in marrow", materials.bone(square, 24)
    yield "Concrete with 0.5% of air", materials.concrete(square, 20)
    yield "SH waves in concrete with 5% of pores", materials.shear_in_concrete(square, 20)
    yield "Water with 40 air bubbles", materials.bubbly_water(square, 24, bubbles=bench.size(40, 2))
    if bench.is_tiny:  # the races check the model problems
        return
    yield "The Marmousi window", models.marmousi(bench)
    yield "Marmousi2 from x = 620, z = 60", models.model(models.marmousi_window(bench, 620, 60), 15.0, 0.5)
    yield "Channels at 1e4", models.channels(bench)
    yield "Channels at 1e4, seed 5", models.channels(bench, seed=5)
    yield "Channels at 1e6, seed 8", models.channels(bench, 1e6, seed=8, frequency=5.0, end=1.5)
    spe10 = Path(os.environ.get("CEM_DATA", ""), SPE10_FILE)
    for layer, kappa in (np.load(spe10) if spe10.is_file() else {}).items():
        for peak in (1e-4, 2e-3, 1e-2):
            name = f"SPE10 {layer.replace('_', ' ').title()}, Ricker {peak:g}"
            yield name, models.model(kappa, peak, 8 / peak, extent=SPE10_EXTENT)


class Trials:
    """Bases for one experiment, each judged against the same traces of the fine grid."""

    def __init__(self, bench: Bench, experiment: Experiment) -> None:
        self._bench = bench
        self._experiment = experiment
        self._folder = bench.folder()
        self._fine = self._gather(experiment.workflow(self._folder, solve={"scheme": "fine"}))

    def run(self, share: float = 1.0, **settings: object) -> tuple[cem.Basis, float]:
        """The basis for a share of the top frequency, and its error."""
        basis = {"max_frequency": share * TOP_OVER_PEAK * self._experiment.frequency} | settings
        ours = self._gather(self._experiment.workflow(self._folder, basis=basis))
        return cem.open_basis(self._folder / "basis.zarr"), relative(ours, self._fine)

    def search(self, automatic: dict[str, int]) -> Iterator[int]:
        """The unknowns of each basis that is within the tolerance."""
        wider = {axis: math.ceil(count / WIDER_ELEMENTS) for axis, count in automatic.items()}
        for elements in self._bench.size([automatic, wider], [wider]):
            for share in self._bench.size(LOWER_FREQUENCIES, LOWER_FREQUENCIES[:1]):
                basis, error = self.run(share, elements=elements)
                if error > TOLERANCE:
                    break
                yield basis.dimension

    def _gather(self, workflow: Path) -> Floats:
        with cem.load_workflow(workflow).run(rebuild=True, overwrite=True, client=self._bench.cluster) as result:
            return gather(result)


def measure(bench: Bench) -> Iterator[Row]:
    for name, experiment in media(bench):
        trials = Trials(bench, experiment)
        basis, error = trials.run()
        unknowns = basis.dimension
        by_hand = min([unknowns, *trials.search(dict(basis.elements))])
        yield {"medium": name, "unknowns": unknowns, "error": error, "by_hand": by_hand}


TABLE = Table(
    {
        "Medium": "{medium}",
        "Unknowns": "{unknowns:,}",
        "Trace error": "{error:percent}",
        "Unknowns by hand": "{by_hand:,}",
        "Ratio": "{ratio:.2f}",
    },
    lambda row: {"ratio": row["unknowns"] / row["by_hand"]},
)
CASE = Case(
    "automatic", "Automatic bases, beside the best found by hand", 40, measure, (TABLE,), {"error": ABSURD_ERROR}
)
