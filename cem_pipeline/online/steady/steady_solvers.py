"""Which way steady waves are found in a space, and what that costs. One factor serves all the shots of a block."""

import math
from typing import cast

import numpy as np

from cem_pipeline.linalg.sparse_factor import factor_fill
from cem_pipeline.model.domain import Domain
from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.online.integrators.integrator import StepErrors
from cem_pipeline.online.spaces.exact_matrices import band_width
from cem_pipeline.online.spaces.grid_space import GridSpace
from cem_pipeline.online.spaces.outline import BasisOutline, Outline
from cem_pipeline.online.spaces.solid_grid_space import SolidGridSpace
from cem_pipeline.online.spaces.space import Space
from cem_pipeline.online.spaces.stored_space import AnyStoredSpace
from cem_pipeline.online.steady.factors import Factored, on_basis, on_fluid_grid, on_solid_grid
from cem_pipeline.online.steady.settling import settled_states
from cem_pipeline.support.arrays import Complexes
from cem_pipeline.support.rates import ENTRY, FLOP, INDEXED, Work

_RESONANT = 0.01  # the distance from a resonance, over the frequency
_ITERATIONS = 6
_OFF_THE_AXIS = 1e-10  # damps the wave by a trifle, so that no factor is singular
_MOST_FACTORED_IN_3D = 10_000  # cells
_SETTLING_PASSES = 50  # over each cell, for each cell across the domain
_CELL_BYTES = 600
_FILL_BYTES = 30
_BLOCK_COPIES = 2.5  # of the factor on a basis, with its matrix


def steady_states(
    space: Space, losses: Losses | None, frequency: float, loads: Complexes
) -> tuple[Complexes, StepErrors]:
    """The phasors of the state, for the loads times exp(2πi · frequency · t)."""
    s = 2 * np.pi * frequency * (1j + _OFF_THE_AXIS)
    if isinstance(space, GridSpace) and _settles(space.domain, losses):
        states, change = settled_states(space, losses, frequency, loads)
        return states, StepErrors(unsettled=change)
    if isinstance(space, GridSpace):
        factored = on_fluid_grid(space, losses, s)
    elif isinstance(space, SolidGridSpace):
        factored = on_solid_grid(space, losses, s)
    else:
        factored = on_basis(cast(AnyStoredSpace, space), losses, s)
    is_resonant = not (space.domain.is_damped or losses) and _detuning(factored, abs(s)) < _RESONANT
    states = factored.shapes @ factored.solve(factored.shapes.T @ loads)
    return states, StepErrors(resonances=frozenset([frequency] * is_resonant))


def steady_cost(outline: Outline, losses: Losses | None, shots: int) -> tuple[Work, float]:
    """The work and the memory of one frequency."""
    if isinstance(outline, BasisOutline):
        width = band_width(outline.coarse)
        entries = outline.dimension * width
        return entries * ((12 * width + 16 * shots) * FLOP + 5 * INDEXED), 16 * _BLOCK_COPIES * entries
    if _settles(outline.domain, losses):
        passes = _SETTLING_PASSES * sum(outline.domain.shape)
        return shots * outline.cells * passes * ENTRY, _CELL_BYTES * outline.cells
    size = outline.cells * outline.axes
    fill = factor_fill(size, outline.axes) * (2 if outline.domain.is_solid else 1)
    work = size * fill * (INDEXED + 24 * fill * FLOP + 4 * shots * ENTRY)
    return work, size * (_CELL_BYTES + _FILL_BYTES * fill)


def _settles(domain: Domain, losses: Losses | None) -> bool:
    is_large = len(domain.shape) == 3 and math.prod(domain.shape) > _MOST_FACTORED_IN_3D
    return is_large and bool(domain.is_damped or losses)


def _detuning(factored: Factored, omega: float) -> float:
    """The distance to the nearest resonance over ω, by inverse iteration. Each grows its mode by ω/|ωₙ² − ω²|."""
    mass = factored.mass
    values: Complexes = np.random.default_rng(0).standard_normal((mass.shape[0], 1)).astype(complex)
    for _ in range(_ITERATIONS):
        values = values / np.sqrt(abs(np.vdot(values, mass @ values)))
        values = factored.solve(mass @ values)
    return float(1 / (2 * omega * np.sqrt(abs(np.vdot(values, mass @ values)))))
