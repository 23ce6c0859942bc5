"""The system (s²M + K + Σ f(s) N) x = s F of each kind of space, factored at one value of s."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cem_pipeline.linalg.block_tridiagonal import BlockTridiagonal
from cem_pipeline.linalg.sparse_factor import sparse_inverse
from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.online.integrators.equation import Memory, Relaxation
from cem_pipeline.online.spaces.grid_space import GridSpace
from cem_pipeline.online.spaces.solid_grid_space import SolidGridSpace
from cem_pipeline.online.spaces.stored_space import AnyStoredSpace
from cem_pipeline.online.spaces.tile_cache import choose_octave
from cem_pipeline.online.spaces.tiled_system import TiledBasisSystem
from cem_pipeline.physics.elastic.losses import lossy_stiffness
from cem_pipeline.support.arrays import Complexes, Ints, Sparse
from cem_pipeline.support.errors import StoreError


class Factored(NamedTuple):
    """Its unknowns y may be its own, with x = `shapes` y."""

    solve: Callable[[Complexes], Complexes]  # from F to y
    mass: Sparse
    shapes: Sparse


def on_fluid_grid(space: GridSpace, losses: Losses | None, s: complex) -> Factored:
    """K is dense there, so the factor is that of the velocities, with p = gain · F/sM − drop · v."""
    system = space.system
    matrices = system.matrices
    gradient = matrices.coupling
    softness = 1 / (s * matrices.pressure_mass.diagonal())
    drop = sparse.diags_array(softness) @ gradient.T
    for part in system.pressure_parts:
        places = part.cells, np.arange(len(part.cells))
        drop += sparse.csr_array((1 / (s + part.rates) - 1 / s, places), (space.dimension, len(part.cells))) @ part.drop
    gain = np.ones(space.dimension)
    if losses:
        gain = 1 / (1 + np.tensordot(losses.relaxations(np.array([s]))[:, 0], losses.on(space.domain), 1).ravel())
    drop = sparse.diags_array(gain) @ drop
    velocity = sparse_inverse(s * matrices.velocity_mass + system.velocity_damping + gradient @ drop)

    def solve(loads: Complexes) -> Complexes:
        pressure = (gain * softness)[:, None] * loads
        return np.asarray(pressure - drop @ velocity(gradient @ pressure))

    return Factored(solve, matrices.pressure_mass, sparse.eye_array(space.dimension, format="csr"))


def on_solid_grid(space: SolidGridSpace, losses: Losses | None, s: complex) -> Factored:
    mass, damping, stiffness = space.matrices
    matrix = s**2 * mass + s * damping + stiffness
    if losses:
        for q, weights in zip(losses.relaxations(np.array([s]))[:, 0], losses.on(space.domain), strict=True):
            matrix += q * space.grid.summed(lossy_stiffness(space.grid.cells, weights))
    return Factored(sparse_inverse(matrix / s), mass, space.functions())


def on_basis(space: AnyStoredSpace, losses: Losses | None, s: complex) -> Factored:
    """Its unknowns are the elements' own modes, with the longest axis slowest, so that the matrix is banded."""
    system = TiledBasisSystem(space, choose_octave(space.outline(), abs(s)), losses)
    try:
        own = system.own_modes
    except StoreError:  # either the records disagree, or only tiles from before a repair do
        system.tiles.discard()
        own = system.own_modes
    elements = np.nonzero(own.used)[0]
    along = np.unravel_index(elements, system.modes.shape)[int(np.argmax(system.modes.shape))]
    places = np.argsort(np.argsort(along, kind="stable"))
    factors = {"mass": s**2, "stiffness": 1.0}
    relaxation = system.relaxation
    if relaxation:
        q = relaxation.q(np.array([s]))[:, 0] * (s**2 if relaxation.of_mass else 1)
        factors |= dict(zip(relaxation.names, q, strict=True))
    half = sparse.csr_array((len(places),) * 2, dtype=complex)
    half_mass = sparse.csr_array(half.shape)
    for tile, part in enumerate(system):
        summed = sum(factors[name] * each for name, each in part.halves.items())
        half += _placed(summed, places[part.unknowns], len(places))
        half_mass += _placed(part.halves["mass"], places[part.unknowns], len(places))
        in_tile = np.zeros((len(part.unknowns),) * 2, complex) if system.is_open else None
        for memory in system.memories(tile):
            assert in_tile is not None
            used = np.searchsorted(part.unknowns, memory.unknowns)
            in_tile[np.ix_(used, used)] += _of_memory(memory, relaxation, elements, s) / 2
        if in_tile is not None:
            half += _placed(in_tile, places[part.unknowns], len(places))
    factor = BlockTridiagonal(sparse.csr_array((half + half.T) / s))
    counts = own.used.sum(axis=1)
    blocks = [sparse.coo_array(block[:count, :count]) for block, count in zip(own.shapes, counts, strict=True)]
    return Factored(factor.solve, half_mass + half_mass.T, sparse.block_diag(blocks, "csc")[:, np.argsort(places)])


def _of_memory(memory: Memory, relaxation: Relaxation | None, elements: Ints, s: complex) -> Complexes:
    """Attenuation acts on the terms of the mass, with its mean weight there."""
    numerators, denominators = (memory.filters @ (s / memory.rate) ** np.arange(3)).T
    factors = memory.rate**2 * numerators / denominators
    panel = memory.panel.astype(float)
    if relaxation and relaxation.weights is not None and panel.any():
        weights = np.average(relaxation.weights[:, elements[memory.unknowns]], axis=1, weights=np.sum(panel**2, axis=0))
        factors[~memory.filters[:, 1, 1:].any(axis=1)] *= 1 + weights @ relaxation.q(np.array([s]))[:, 0]
    return np.asarray((panel.T * factors.real) @ panel + 1j * ((panel.T * factors.imag) @ panel))


def _placed(matrix: Sparse | Complexes, places: Ints, size: int) -> Sparse:
    entries = sparse.coo_array(matrix)
    return sparse.csr_array((entries.data, (places[entries.row], places[entries.col])), (size, size))
