"""Traces against the fine grid when only max_frequency is given, and the unknowns against those of a search by hand.

The search keeps the basis with the fewest unknowns that is within 2% on the very traces that are compared. It tries
the automatic elements and ones half as wide again, each with ever lower frequencies.
"""

import argparse
import math
import warnings
from typing import NamedTuple

import materials
import numpy as np
from common import channels, marmousi_window, report, scratch

import cem_pipeline as cem

SQUARE = cem.Grid({"y": 400, "x": 400}, extent={"y": 1.0, "x": 1.0})
TOLERANCE = 0.02
LOWER_FREQUENCIES = (1.0, 0.9, 0.8, 0.7, 0.6, 0.5)


class Case(NamedTuple):
    name: str
    medium: cem.Medium
    shot: cem.Shot
    receivers: cem.Receivers
    end: float
    top_frequency: float


def model_case(name, kappa, grid, peak, end):
    height, width = grid.extent
    shot = cem.Shot(cem.Gaussian({"y": 0.45 * height, "x": 0.4 * width}, 0.02 * width), cem.Ricker(peak))
    line = cem.Receivers({"y": 0.1 * height, "x": np.linspace(0.05, 0.95, 100) * width})
    return Case(name, cem.Medium(kappa, grid=grid, mass="lumped"), shot, line, end, materials.TOP_OVER_PEAK * peak)


def material_case(name, sample):
    return Case(name, sample.medium(), *sample.shots(), sample.receivers(), sample.end, sample.top_frequency)


def cases(spe10):
    yield material_case("bone", materials.bone(SQUARE.shape, 24))
    yield material_case("porous concrete", materials.concrete(SQUARE.shape, 20))
    yield material_case("shear waves in porous concrete", materials.shear_in_concrete(SQUARE.shape, 20))
    yield material_case("bubbly water", materials.bubbly_water(SQUARE.shape, 24))
    yield model_case("Marmousi window", marmousi_window(), SQUARE, 20.0, 0.4)
    yield model_case("channels 1e4", channels(1e4), SQUARE, 4.0, 2.0)
    yield model_case("Marmousi, x from 620, z from 60", marmousi_window(620, 60), SQUARE, 15.0, 0.5)
    yield model_case("generated channels 1e4, seed 5", cem.channels(SQUARE.shape, 1e4, seed=5), SQUARE, 4.0, 2.0)
    yield model_case("generated channels 1e6, seed 8", cem.channels(SQUARE.shape, 1e6, seed=8), SQUARE, 5.0, 1.5)
    grid = cem.Grid({"y": 220, "x": 60}, spacing={"y": 10.0, "x": 20.0})
    for name, kappa in (np.load(spe10) if spe10 else {}).items():
        for peak in (1e-4, 2e-3, 1e-2):
            yield model_case(f"SPE10 {name}, Ricker {peak:g}", kappa, grid, peak, 8 / peak)


class Trials:
    """Bases for one case, each judged against the same traces of the fine grid."""

    def __init__(self, case, store, cluster):
        self._case = case
        self._store = store
        self._cluster = cluster
        self._expected = self._traces(case.medium)

    def run(self, share=1.0, elements=None):
        """The basis for a share of the top frequency, and its error."""
        frequency = share * self._case.top_frequency
        basis = cem.build_basis(
            self._case.medium,
            self._store,
            elements=elements,
            max_frequency=frequency,
            rebuild=True,
            client=self._cluster,
        )
        return basis, np.linalg.norm(self._traces(basis) - self._expected) / np.linalg.norm(self._expected)

    def search(self, automatic):
        """The unknowns, error, elements and share of the frequency of each basis that was within the tolerance."""
        wider = {axis: math.ceil(count / 1.5) for axis, count in automatic.items()}
        for elements in (automatic, wider):
            for share in LOWER_FREQUENCIES:
                basis, error = self.run(share, elements)
                if error > TOLERANCE:
                    break
                yield basis.dimension, error, tuple(elements.values()), share

    def _traces(self, source):
        case = self._case
        system = cem.assemble(source)
        return system.solve(case.shot, case.receivers, end=case.end, trace_interval=case.end / 400).traces.values


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "spe10", nargs="?", help="a .npz file with kx of layers 1 and 85 of SPE10 model 2, as (220, 60)"
    )
    parser.add_argument("--search", action="store_true", help="search by hand too, which takes ten times as long")
    parser.add_argument("--only", default="", help="run the cases whose name holds this text")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cem.AccuracyWarning)
    with scratch() as folder, cem.Cluster() as cluster:
        for case in cases(arguments.spe10):
            if arguments.only not in case.name:
                continue
            trials = Trials(case, folder / "basis.zarr", cluster)
            basis, error = trials.run()
            unknowns = basis.dimension
            report(f"{case.name}: {unknowns:,} unknowns", f"{error:.2%}", "at most 2%")
            if arguments.search and error <= TOLERANCE:
                fewest, error, elements, share = min(trials.search(basis.elements))
                found = f"  by hand {fewest:,}, with {elements} elements, {share} of the frequency and {error:.2%}"
                report(found, f"{unknowns / fewest:.2f} times", "at most 1.5")


if __name__ == "__main__":
    main()
