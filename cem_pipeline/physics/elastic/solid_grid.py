"""The matrices of a solid's fine grid: (s²M + s D + K + Σ qᵣ(s) Nᵣ) v = s F w(s).

In a pad, s²M becomes (s + σ)²M, which adds D = 2σM and a part σ²M of K. Both only take energy out or store it, so no
medium can make the layer unstable, as plates and anisotropy can a PML.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from cem_pipeline.linalg.node_dissection import NodeDissection
from cem_pipeline.model.domain import Domain
from cem_pipeline.physics.elastic.cells import Cells, along_sides, assembled, clamp, on_nodes
from cem_pipeline.support.arrays import Floats, Ints, Mask, Sides, Sparse


class SolidGrid:
    """Its unknowns are those of the nodes that move: by node in C order, and then by component."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.cells = Cells.of(domain.fields(domain.everywhere), domain.medium.grid)
        self.shape = (*(cells + 1 for cells in domain.shape), self.cells.components)
        self.moving: Ints = np.flatnonzero(np.repeat(moving_nodes(domain).ravel(), self.cells.components))

    @cached_property
    def sigma(self) -> Floats:
        """σ, shaped to multiply the cells' matrices."""
        return self.domain.damping(self.domain.everywhere)[..., None, None]

    def inverse(self, matrices: Floats) -> Callable[[Floats], Floats]:
        """What applies the inverse of the sum of the cells' matrices to columns. It overwrites those matrices."""
        factor = NodeDissection(clamp(matrices, clamped_sides(self.domain)), kept=((False, False), (False, False)))
        return lambda loads: factor.solve(self.on_all_nodes(loads).reshape(-1, loads.shape[1]))[self.moving]

    def summed(self, matrices: Floats) -> Sparse:
        """The sum of the cells' matrices, on the unknowns."""
        return assembled(matrices)[self.moving][:, self.moving]

    def on_all_nodes(self, values: Floats) -> Floats:
        """From columns of unknowns to (*node, component, column)."""
        whole = np.zeros((int(np.prod(self.shape)), values.shape[1]))
        whole[self.moving] = values
        return whole.reshape(*self.shape, -1)


def clamped_sides(domain: Domain) -> Sides:
    """A pad ends in one too."""
    return tuple((not low, not high) for low, high in domain.free)


def moving_nodes(domain: Domain) -> Mask:
    """Those that touch the solid, and that no boundary clamps."""
    is_solid = domain.fields(domain.everywhere)["density"] > 0
    touches = on_nodes(np.repeat(is_solid[..., None], 4, axis=2))[..., 0] > 0
    return np.asarray(touches & ~along_sides(domain.shape, clamped_sides(domain)))
