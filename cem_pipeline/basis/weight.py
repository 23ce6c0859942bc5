"""The weight S of an element's spectral problem."""

import numpy as np

from cem_pipeline.arrays import Floats
from cem_pipeline.fem.partition_of_unity import spectral_weight
from cem_pipeline.model.resolution import HIGH_CONTRAST

WEIGHTS = ("partition", "wave")


def element_weight(kappa: Floats, rho: Floats, spacing: tuple[float, ...], kind: str) -> Floats:
    """The diagonal of S. "partition" is the paper's.

    A wave solves L p = ω²ρ p, and the enriched space holds the p with L p in the span of S P. So "wave" makes S
    proportional to ρ, with the same total. Where κ has high contrast it keeps the paper's weight, on which the
    decay of the basis functions depends.
    """
    partition = spectral_weight(kappa, spacing)
    if kind == "partition" or kappa.max() >= HIGH_CONTRAST * kappa.min():
        return partition
    return np.asarray(rho.ravel() * (partition.sum() / rho.sum()))
