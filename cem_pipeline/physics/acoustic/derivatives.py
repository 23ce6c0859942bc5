"""From the correlations of a forward and an adjoint wave to the derivatives by the medium."""

import numpy as np

from cem_pipeline.model.attenuation import Losses
from cem_pipeline.model.medium import Medium
from cem_pipeline.physics.acoustic.faces import CELL_MASS, FaceSpace
from cem_pipeline.support.arrays import Floats

PARAMETERS = ("kappa", "rho", "velocity", "density")


def flow_products(faces: FaceSpace, mass: str, first: Floats, second: Floats) -> Floats:
    """uᵀ m v for each cell, summed over the columns, where m is the cell's mass for unit volume and κ."""
    own, shared = CELL_MASS[mass][0]
    low = faces.cell_faces[..., 0]
    same = np.einsum("fs,fs->f", first, second)
    across = np.einsum("fs,fs->f", first[:-1], second[1:]) + np.einsum("fs,fs->f", first[1:], second[:-1])
    return np.asarray(np.sum(own * (same[low] + same[low + 1]) + shared * across[low], axis=1))


def medium_derivatives(medium: Medium, losses: Losses | None, correlations: Floats) -> dict[str, Floats]:
    """The derivative by each of `PARAMETERS`, from the correlations as (kind, *cells).

    δK is the flows' product times δκ/κ², and δM is the pressures' times δρ (1 + q/Q).
    """
    sums = medium.grid.cell_volume * correlations
    by_kappa = sums[0] / medium.kappa**2
    by_rho = sums[1] + losses.inverse_quality * sums[2] if losses else sums[1]
    return {
        "kappa": by_kappa,
        "rho": by_rho,
        "velocity": -2 * medium.rho / medium.speed * by_rho,
        "density": -medium.kappa * (medium.kappa * by_kappa + medium.rho * by_rho),
    }


def logarithmic_scales(medium: Medium) -> dict[str, Floats]:
    """The parameters whose logarithms make a fair measure of a gradient's error."""
    return {"velocity": medium.speed, "density": 1 / medium.kappa}
