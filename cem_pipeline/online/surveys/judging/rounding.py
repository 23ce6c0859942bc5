"""Contrasts so high that double precision cannot hold the wave beside them."""

import numpy as np

from cem_pipeline.model.medium import Medium

# A basis was 2% off at 1e8 in ρ, and 12% at 1e12 in κ. The fine grid held 1e13 in either, but not 1e8 in the speed.
_MOST_FOR_A_BASIS = 5e7
_MOST_IN_SPEED = 2e7


def judge_rounding(medium: Medium, has_basis: bool) -> str | None:
    limits = [("the speed", medium.speed, _MOST_IN_SPEED)]
    if has_basis:
        limits += [("κ", medium.kappa, _MOST_FOR_A_BASIS), ("ρ", medium.rho, _MOST_FOR_A_BASIS)]
    for name, values, most in limits:
        if (contrast := np.max(values) / np.min(values)) > most:
            return (
                f"rounding may swamp the wave, because {name} has a contrast of {contrast:.2g}. Clip the extreme "
                "values of κ and ρ to contrasts of 1e6, where cells already act as walls or as perfect channels"
            )
    return None
