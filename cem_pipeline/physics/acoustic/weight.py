"""The weight S of an element's spectral problem.

A wave solves L p = ω²ρ p, and the enriched space holds the p with L p in the span of S P. So the "wave" weight is
proportional to ρ. Fast cells add the paper's "partition" weight to that, because the decay of the basis functions
along a fast channel depends on it.
"""

import math

import numpy as np

from cem_pipeline.model.resolution import CUTOFF, CUTOFF_EIGENVALUE, element_speed, fast_for_waves, in_channels
from cem_pipeline.physics.acoustic.partition_of_unity import spectral_weight
from cem_pipeline.support.arrays import Floats

WEIGHTS = ("partition", "wave")
_FEWEST_WAVELENGTHS = 0.4  # across an element; with longer waves, S would be too light for the patches to decay


def element_weight(kappa: Floats, rho: Floats, spacing: tuple[float, ...], kind: str) -> Floats:
    """The diagonal of S for a given number of modes. Outside channels, both kinds have the same total."""
    partition = spectral_weight(kappa, spacing)
    if kind == "partition":
        return partition
    is_fast = in_channels(kappa, rho).ravel()
    rho = rho.ravel()
    scale = partition[~is_fast].sum() / rho[~is_fast].sum()
    weight: Floats = rho * scale
    weight[is_fast] += partition[is_fast]
    return weight


def weights_for_frequency(
    kappa: Floats, rho: Floats, spacing: tuple[float, ...], frequency: float
) -> tuple[Floats, Floats]:
    """The two parts of the diagonal of S: that which is proportional to ρ, and that of fast cells.

    Waves up to the frequency need the modes below `CUTOFF_EIGENVALUE`.
    """
    width = float(np.multiply(kappa.shape, spacing).max())
    is_fast = fast_for_waves(kappa, rho, frequency, width).ravel()
    of_fast_cells = np.where(is_fast, spectral_weight(kappa, spacing), 0.0) if is_fast.any() else np.zeros(kappa.size)
    frequency = max(frequency, _FEWEST_WAVELENGTHS * element_speed(kappa, rho) / width)
    cutoff = 2 * np.pi * CUTOFF * frequency
    return cutoff**2 / CUTOFF_EIGENVALUE * math.prod(spacing) * rho.ravel(), of_fast_cells
