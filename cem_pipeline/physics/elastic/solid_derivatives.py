"""From the correlations of a forward and an adjoint wave to the derivatives by a solid's fields.

A cell adds (s + σ)²M + K + Σ qᵣ(s) Nᵣ to the system. So the forward wave is correlated after each of a few filters,
called kinds, and each kind has its own matrix in the cell. Those matrices are differentiated by central differences.
"""

from dataclasses import dataclass

import numpy as np

from cem_pipeline.model.domain import Domain
from cem_pipeline.model.elasticity import Material
from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.model.grid import Grid
from cem_pipeline.model.solid import Solid
from cem_pipeline.physics.elastic.cells import Cells, on_corners
from cem_pipeline.physics.elastic.losses import lossy_stiffness
from cem_pipeline.support.arrays import Complexes, Floats, Window

_STEP = 1e-5  # of a field's scale


@dataclass(frozen=True)
class SolidMix:
    """What sets the matrix of each kind, in some cells."""

    material: Material
    grid: Grid
    sigma: Floats
    weights: Floats  # of the attenuation, by term
    relaxed: Floats  # each qᵣ(0)

    @property
    def kinds(self) -> int:
        """How many are needed here."""
        return 2 + len(self.relaxed) + bool(self.sigma.any())

    def derivatives(self, products: Floats) -> Floats:
        """As (field, *cell), from each kind's `corner_products`."""
        found = []
        for name, scale in field_scales(self.material).items():
            step = _STEP * scale
            above, below = ({**self.material, name: self.material[name] + sign * step} for sign in (1, -1))
            change = np.einsum("k...ab,k...ab->...", self._matrices(above) - self._matrices(below), products)
            found.append(change / np.where(step, 2 * step, 1.0))
        return np.array(found)

    def _matrices(self, material: Material) -> Floats:
        cells = Cells.of(material, self.grid)
        mass = cells.mass()
        sigma = self.sigma[..., None, None]
        lossy = [lossy_stiffness(cells, weights) for weights in self.weights]
        at_rest = cells.stiffness() + sigma**2 * mass + sum(map(np.multiply, self.relaxed, lossy))
        return np.array([at_rest, mass, *lossy, 2 * sigma * mass][: self.kinds])


@dataclass(frozen=True)
class SolidKinds:
    """They are 1, s² and each qᵣ(s) − qᵣ(0). Pads add s, which only the cells there need."""

    losses: Losses | None
    has_pads: bool

    has_integral = False

    def __len__(self) -> int:
        return self.everywhere + self.has_pads

    @property
    def everywhere(self) -> int:
        """How many are needed outside the pads."""
        return 2 + (len(self.losses.relaxations) if self.losses else 0)

    def over_s(self, s: Complexes) -> Complexes:
        """All kinds but 1, divided by s, as (kind, s)."""
        q = self.losses.relaxations if self.losses else None
        of_losses = -q.strengths @ (1 / (s + q.rates[:, None])) if q else np.empty(0)
        return np.array([s, *of_losses, *[np.ones_like(s)] * self.has_pads])

    def mix(self, domain: Domain, window: Window) -> SolidMix:
        """For a window of the padded grid."""
        weights = self.losses.on(domain, window) if self.losses else np.empty(0)
        relaxed = self.losses.relaxations(np.zeros(1, complex))[:, 0].real if self.losses else np.empty(0)
        return SolidMix(domain.fields(window), domain.medium.grid, domain.damping(window), weights, relaxed)


def corner_products(first: Floats, second: Floats) -> Floats:
    """Each cell's u vᵀ, summed over the columns of two motions that are given as (*node, component, column)."""
    return np.asarray(on_corners(first) @ on_corners(second).mT)


def field_scales(material: Material) -> dict[str, Floats]:
    """The size against which a change of each field is fairly measured. It is zero in a void."""
    radian = np.degrees(material["density"] > 0, dtype=float)
    return {
        name: radian if name == "angle" else material["c66" if name in ("c12", "c16", "c26") else name]
        for name in material
    }


def solid_derivatives(domain: Domain, sums: Floats) -> dict[str, Floats]:
    """The derivative by each field, from those on the padded grid."""
    assert isinstance(domain.medium, Solid)
    return dict(zip(domain.medium.fields, domain.with_pads_folded(sums), strict=True))
