"""Automatic bases of solids against the fine grid, that grid against finer ones, and the estimates of both errors."""

import sys
import warnings

import specimens
from common import relative, report, scratch
from specimens import gather

import cem_pipeline as cem
from cem_pipeline.model.finer import finer_medium

CELLS, CELLS_PER_WAVELENGTH = 160, 20
SPECIMENS = {
    "open cracks": specimens.cracked_granite,
    "concrete": specimens.concrete,
    "austenite grains": specimens.austenite,
    "steel in epoxy": specimens.steel_in_epoxy,
}


def compare(name, specimen):
    solid = specimen.solid()
    survey = specimen.shots(), specimen.receivers(20)
    fine = cem.assemble(solid).solve(*survey, end=specimen.end)
    with scratch() as folder:
        basis = cem.build_basis(solid, folder / "basis.zarr", max_frequency=specimen.top_frequency)
        ours = cem.assemble(basis).solve(*survey, end=specimen.end)
        label = f"{name}: {basis.dimension:,} of {fine.unknowns:,} unknowns"
    report(label, f"{relative(gather(ours), gather(fine)):.2%}", f"at most 2%; estimated {ours.basis_error:.2%}")
    finer = cem.assemble(finer_medium(solid)).solve(*survey, end=specimen.end)
    error = relative(gather(fine), gather(finer))
    report("  the fine grid against cells of half the size", f"{error:.1%}", f"its own estimate {fine.grid_error:.1%}")


def main(names):
    warnings.simplefilter("ignore", cem.AccuracyWarning)
    for name in names or SPECIMENS:
        compare(name, SPECIMENS[name](CELLS, CELLS_PER_WAVELENGTH))


if __name__ == "__main__":
    main(sys.argv[1:])
