"""Correlations between the functions of a basis, and from those the sums on the fine grid.

Each shot adds to C = Σ p μᵀ, for the pairs of own modes that the stiffness or the mass couples. In an element, a cell's
sum is then a diagonal entry of E Z C Zᵀ Eᵀ, where E takes z to the fine grid. So that grid is touched only once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy import sparse

from cem_pipeline.basis.coarse_grid import Block, CoarseGrid
from cem_pipeline.online.gradients.imaging import Imaging
from cem_pipeline.online.integrators.equation import TiledSystem
from cem_pipeline.online.integrators.implicit.adjoint import Waves
from cem_pipeline.online.outputs.correlations import Total
from cem_pipeline.online.plans.tiled_plan import TiledPlan
from cem_pipeline.online.spaces.fluid_basis import FluidBasis
from cem_pipeline.online.spaces.solid_basis import SolidBasis
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.online.spaces.stored_space import AnyStoredSpace
from cem_pipeline.online.spaces.tiled_system import TiledBasisSystem
from cem_pipeline.online.survey.blocks import BlockSolver
from cem_pipeline.online.survey.product import Tasks
from cem_pipeline.physics.acoustic.derivatives import Kinds, Mix, flow_products
from cem_pipeline.physics.elastic.solid_derivatives import SolidKinds, SolidMix, corner_products
from cem_pipeline.support.arrays import Floats, Index, Ints
from cem_pipeline.support.fingerprint import fingerprint, fingerprinted
from cem_pipeline.support.rates import CALL

_COUPLED = 2e-4  # in the units of the steps, where the mass is near the identity


@fingerprinted("Pattern", modes="modes", columns="columns", kinds="kinds")
@dataclass(frozen=True)
class Pattern:
    """For each element, the unknowns that its own are correlated with, and in how many kinds.

    Each kind's C is kept as the panels of those elements, one after another.
    """

    modes: Ints
    columns: list[Ints]
    kinds: Ints

    @cached_property
    def starts(self) -> Ints:
        """As (kind, element)."""
        sizes = self.modes * list(map(len, self.columns)) * (np.arange(self.kinds.max())[:, None] < self.kinds)
        return np.pad(np.cumsum(sizes, axis=1), ((0, 0), (1, 0)))

    def panels(self, sums: Sequence[Floats], element: int) -> list[Floats]:
        """Views, as (mode, column) for each kind."""
        spans = self.starts[: self.kinds[element], element : element + 2]
        return [
            each[start:stop].reshape(self.modes[element], -1) for each, (start, stop) in zip(sums, spans, strict=False)
        ]


@dataclass(frozen=True)
class _Share:
    """What a tile needs of one element's functions."""

    shapes: Floats  # its own modes
    columns: Ints
    panels: Floats  # (kind, mode, column)


class ModeImaging(Imaging):
    widest_block = 64
    adjoint_bytes = 2
    sum_bytes = 20_000
    cell_work = 1.5 * CALL

    def __init__(self, space: AnyStoredSpace, plan: TiledPlan, kinds: Kinds | SolidKinds) -> None:
        system = TiledBasisSystem(space, plan.octave)
        self._space = space
        self._kinds = kinds
        counts = np.where(_reach_a_pad(space), len(kinds), kinds.everywhere)
        self._pattern = Pattern(space.coarse.modes.ravel(), _coupled_unknowns(space.coarse, system, plan.rate), counts)
        self._shapes = system.own_modes.shapes
        places = plan.order(system).places
        self.correlate = partial(_correlate_modes, self._pattern, places, plan.rate)
        self.stamp = fingerprint(self._shapes, self._pattern)

    def on_cells(self, total: Total, tasks: Tasks) -> Floats:
        coarse = self._space.coarse
        sums = total.as_sums().compact()
        domain = self._space.domain
        image = np.empty((len(domain.medium._volumes), *domain.shape))
        arguments = ((tile, self._shares(tile, sums.values), sums.scales, self._mixes(tile)) for tile in coarse.tiles)
        for found in tasks.map("Imaging", _image_tile, arguments, len(coarse.tiles)):
            for element, values in found.items():
                image[:, *coarse.window(element)] = values.reshape(-1, *coarse.element_shape(element))
        return image

    def _mixes(self, tile: Block) -> dict[Index, Mix | SolidMix]:
        return {element: self._kinds.mix(self._space.domain, self._space.coarse.window(element)) for element in tile}

    def _shares(self, tile: Block, sums: Sequence[Floats]) -> dict[Index, _Share]:
        """Those of all the elements that cover the tile."""
        coarse = self._space.coarse
        shares = {}
        for element in coarse.grown(tile, coarse.layers):
            number = int(np.ravel_multi_index(element, coarse.shape))
            count = self._pattern.modes[number]
            shapes = self._shapes[number, :count, :count]
            shares[element] = _Share(
                shapes, self._pattern.columns[number], np.array(self._pattern.panels(sums, number))
            )
        return shares


def _reach_a_pad(space: AnyStoredSpace) -> list[bool]:
    """For each element, whether its functions do."""
    coarse = space.coarse
    is_damped = np.zeros(coarse.shape, bool)
    for element in coarse.everything:
        spans = zip(space.domain.rates, coarse.window(element), strict=True)
        is_damped[element] = any(rates[cells].any() for rates, cells in spans)
    return [bool(is_damped[coarse.patch(element).window].any()) for element in coarse.everything]


def _coupled_unknowns(coarse: CoarseGrid, system: TiledSystem, rate: float) -> list[Ints]:
    modes = coarse.modes.ravel()
    elements = np.repeat(np.arange(len(modes)), modes)
    keys = []
    for part in system:
        strengths = (abs(part.halves["stiffness"]) / rate**2 + abs(part.halves["mass"])).tocoo()
        pairs = [part.unknowns[places[strengths.data > _COUPLED]] for places in strengths.coords]
        keys.append(np.unique(elements[np.concatenate(pairs)] * coarse.dimension + np.concatenate(pairs[::-1])))
    rows, columns = np.divmod(np.unique(np.concatenate(keys)), coarse.dimension)
    coupled = sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (len(modes), coarse.dimension))
    found = np.split(coupled.indices, coupled.indptr[1:-1])
    # Neighbours count whole, since their products can cancel over an element and still tell in its cells.
    near = (coarse.unknowns(coarse.patch(element, 1)) for element in coarse.everything)
    return [np.union1d(*pair).astype(np.int32) for pair in zip(found, near, strict=True)]


def _correlate_modes(
    pattern: Pattern, places: Ints, rate: float, _: Space, waves: Waves
) -> tuple[list[Floats], Floats]:
    """`places` are those of the own modes among the stepper's unknowns."""
    sums = [np.empty(size, np.float32) for size in pattern.starts[:, -1]]
    adjoint = waves.adjoint.reshape(len(waves.adjoint), -1)
    for element, own in enumerate(np.split(places, np.cumsum(pattern.modes)[:-1])):
        others = adjoint.take(places[pattern.columns[element]], axis=0)
        products = waves.forward(own, slice(pattern.kinds[element])).reshape(-1, adjoint.shape[1]) @ others.T
        for kind, panel in enumerate(pattern.panels(sums, element)):
            panel[...] = products[kind :: pattern.kinds[element]]
    return sums, waves.scales[: len(sums)] / rate**2


def _image_tile(
    solver: BlockSolver, tile: Block, shares: dict[Index, _Share], scales: Floats, mixes: dict[Index, Mix | SolidMix]
) -> dict[Index, Floats]:
    """The sums on the cells of each element of a tile."""
    basis = cast(AnyStoredSpace, solver.space).basis
    found: dict[Index, Floats] = {}
    for element in tile:
        mix = mixes[element]
        centres = basis.coarse.patch(element)
        rows = np.vstack([(basis.part(centre, element) @ shares[centre].shapes).T for centre in centres])
        covering = basis.covering(element)
        halves = []
        for centre in centres:
            columns = shares[centre].columns
            places = np.searchsorted(covering, columns).clip(max=len(covering) - 1)
            is_here = covering[places] == columns
            halves.append(shares[centre].panels[: mix.kinds, :, is_here] @ rows[places[is_here]])
        grams = scales[: mix.kinds, None, None] * (rows.T @ np.concatenate(halves, axis=1))
        if isinstance(mix, Mix):
            found[element] = _in_fluid(basis, element, grams, mix)
        else:
            found[element] = _in_solid(basis, element, grams, mix)
    return found


def _in_fluid(basis: FluidBasis, element: Index, grams: Floats, mix: Mix) -> Floats:
    pressure, velocity = basis.fields(element, np.eye(grams.shape[1]))
    sums = np.zeros((2, len(pressure)))
    for gram, of_pressure, of_flow in zip(grams, *mix, strict=True):
        if of_flow.any():
            flows = flow_products(basis.faces(element), basis.domain.medium.mass, velocity @ gram, velocity)
            sums[0] += np.sum(of_flow * flows, axis=1)
        if of_pressure.any():
            sums[1] += of_pressure * np.einsum("cz,cz->c", pressure @ gram, pressure)
    return sums


def _in_solid(basis: SolidBasis, element: Index, grams: Floats, mix: SolidMix) -> Floats:
    functions = basis.interior(element).functions
    shape = (*np.add(basis.coarse.element_shape(element), 1), -1, grams.shape[1])
    products = [corner_products((functions @ gram).reshape(shape), functions.reshape(shape)) for gram in grams]
    return mix.derivatives(np.array(products))
