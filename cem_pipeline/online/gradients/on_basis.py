"""Correlations between the functions of a basis, and from those the sums on the fine grid.

Each shot adds to C = Σ p μᵀ, for the pairs of own modes that the stiffness or the mass couples. In an element, a cell's
sum is then a diagonal entry of E Z C Zᵀ Eᵀ, where E takes z to the fine grid. So that grid is touched only once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cem_pipeline.basis.coarse_grid import Block, CoarseGrid
from cem_pipeline.online.algebra.sums import Parts
from cem_pipeline.online.assembly.local import LocalBasis
from cem_pipeline.online.gradients.on_grid import flow_products
from cem_pipeline.online.integrators.implicit.adjoint import Waves
from cem_pipeline.support.arrays import Floats, Index, Ints
from cem_pipeline.support.fingerprint import fingerprinted

_COUPLED = 2e-4  # in the units of the steps, where the mass is near the identity


@fingerprinted("Pattern", modes="modes", columns="columns")
@dataclass(frozen=True)
class Pattern:
    """For each element, the unknowns that its own are correlated with. C is kept as those panels, one after another."""

    modes: Ints
    columns: list[Ints]

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum([0, *(self.modes * list(map(len, self.columns)))])

    def panel(self, sums: Floats, element: int) -> Floats:
        """A view, as (kind, mode, column)."""
        return sums[:, self.starts[element] : self.starts[element + 1]].reshape(len(sums), self.modes[element], -1)


@dataclass(frozen=True)
class Share:
    """What a tile needs of one element's functions."""

    shapes: Floats  # its own modes
    columns: Ints
    panel: Floats


def find_pattern(coarse: CoarseGrid, parts: Parts, rate: float) -> Pattern:
    modes = coarse.modes.ravel()
    elements, keys = np.repeat(np.arange(len(modes)), modes), []
    for part in parts:
        strengths = (abs(part.halves["stiffness"]) / rate**2 + abs(part.halves["mass"])).tocoo()
        pairs = [part.unknowns[places[strengths.data > _COUPLED]] for places in strengths.coords]
        keys.append(np.unique(elements[np.concatenate(pairs)] * coarse.dimension + np.concatenate(pairs[::-1])))
    rows, columns = np.divmod(np.unique(np.concatenate(keys)), coarse.dimension)
    coupled = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (len(modes), coarse.dimension))
    found = np.split(coupled.indices, coupled.indptr[1:-1])
    # Neighbours count whole, since their products can cancel over an element and still tell in its cells.
    near = (coarse.unknowns(coarse.patch(element, 1)) for element in coarse.everything)
    return Pattern(modes, [np.union1d(*pair).astype(np.int32) for pair in zip(found, near, strict=True)])


def correlate_modes(pattern: Pattern, places: Ints, waves: Waves) -> Floats:
    """`places` are those of the own modes among the stepper's unknowns. The sums lack the waves' scales."""
    sums = np.empty((len(waves.scales), pattern.starts[-1]), np.float32)
    adjoint = waves.adjoint.reshape(len(waves.adjoint), -1)
    for element, (own, columns) in enumerate(
        zip(np.split(places, np.cumsum(pattern.modes)), pattern.columns, strict=False)
    ):
        products = waves.forward(own).reshape(-1, adjoint.shape[1]) @ adjoint.take(places[columns], axis=0).T
        pattern.panel(sums, element)[...] = products.reshape(len(own), len(sums), -1).swapaxes(0, 1)
    return sums


def sums_on_cells(basis: LocalBasis, tile: Block, shares: dict[Index, Share]) -> dict[Index, Floats]:
    """For each element of a tile, as (kind, cell). `shares` are those of all the elements that cover it."""
    coarse, found = basis.coarse, {}
    for element in tile:
        parts = {centre: basis.part(centre, element) @ shares[centre].shapes for centre in coarse.patch(element)}
        rows, covering = np.vstack([z.T for z in parts.values()]), basis.covering(element)
        halves = []
        for centre in parts:
            columns = shares[centre].columns
            places = np.searchsorted(covering, columns).clip(max=len(covering) - 1)
            is_here = covering[places] == columns
            halves.append(shares[centre].panel[..., is_here] @ rows[places[is_here]])
        grams = rows.T @ np.concatenate(halves, axis=1)
        interior, each = basis.interior(element), np.eye(rows.shape[1])
        velocity = interior.velocity(each, pressure := interior.pressure(each))
        flows = flow_products(basis.faces(element), basis.domain.medium.mass, velocity @ grams[0], velocity)
        found[element] = np.vstack([flows, np.einsum("kcz,cz->kc", pressure @ grams[1:], pressure)])
    return found
