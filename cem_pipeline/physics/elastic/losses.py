"""The part of a solid's stiffness that relaxes. With attenuation, K becomes K + Σ qᵣ(s) Nᵣ.

A tensor splits into a bulk part, which resists a change of area, and the rest, which resists shear. The shear part
takes the S wave's weight, and the bulk part whatever gives the P wave its own.
"""

import numpy as np

from cem_pipeline.model.elasticity import mean_moduli
from cem_pipeline.physics.elastic.cells import Cells
from cem_pipeline.support.arrays import Floats


def lossy_tensor(cells: Cells, weights: Floats) -> Floats:
    """`weights` are those of one term: on the cells, or with a first axis for the S and then the P wave."""
    of_shear = _of_shear(weights)
    tensor = of_shear[..., None, None, None, None] * cells.tensor
    if weights.ndim == cells.density.ndim:
        return tensor
    stress = np.einsum("...iajj->...ia", cells.tensor)  # under an equal stretch along both axes
    bulk, shear = mean_moduli(cells.tensor)
    share = (weights[1] - of_shear) * (bulk + shear) / np.where(bulk, 2 * bulk, 1.0) ** 2
    return np.asarray(tensor + np.einsum("...,...ia,...jb->...iajb", share, stress, stress))


def lossy_stiffness(cells: Cells, weights: Floats) -> Floats:
    """Each cell's share of Nᵣ."""
    return cells.stiffness(lossy_tensor(cells, weights), _of_shear(weights))


def _of_shear(weights: Floats) -> Floats:
    return weights[0] if weights.ndim > 2 else weights
