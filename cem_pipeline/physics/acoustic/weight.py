"""The weight S of an element's spectral problem."""

from cem_pipeline.model.resolution import HIGH_CONTRAST
from cem_pipeline.physics.acoustic.partition_of_unity import spectral_weight
from cem_pipeline.support.arrays import Floats

WEIGHTS = ("partition", "wave")


def element_weight(kappa: Floats, rho: Floats, spacing: tuple[float, ...], kind: str) -> Floats:
    """The diagonal of S. "partition" is the paper's.

    A wave solves L p = ω²ρ p, and the enriched space holds the p with L p in the span of S P. So "wave" makes S
    proportional to ρ, with the same total. Cells of high contrast add the paper's weight to that, because the
    decay of the basis functions along a channel depends on it.
    """
    partition = spectral_weight(kappa, spacing)
    if kind == "partition":
        return partition
    rho = rho.ravel()
    is_high = kappa.ravel() >= HIGH_CONTRAST * kappa.min()
    scale = partition[~is_high].sum() / rho[~is_high].sum()
    weight: Floats = rho * scale
    weight[is_high] += partition[is_high]
    return weight
