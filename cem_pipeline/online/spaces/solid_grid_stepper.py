"""Implicit steps on a solid's fine grid, through an exact factor."""

import itertools
from collections.abc import Iterator

import numpy as np

from cem_pipeline.model.fitted_losses import Losses
from cem_pipeline.online.integrators.implicit.stepper import Stepper
from cem_pipeline.online.integrators.relaxing import Relaxing, instant_response
from cem_pipeline.physics.elastic.losses import lossy_stiffness
from cem_pipeline.physics.elastic.solid_grid import SolidGrid
from cem_pipeline.support.arrays import Floats

_GUARD = 1e-200  # keeps the numbers ahead of a wave from being subnormal


class SolidGridStepper(Stepper):
    """With p = x/(1 + z) and u = x/(1 + z)², s x is a (xⁿ − 2pⁿ⁻¹) and s²x is a² (xⁿ − 4uⁿ⁻¹)."""

    def __init__(self, grid: SolidGrid, rate: float, losses: Losses | None) -> None:
        self._rate = rate
        self._q = losses.relaxations if losses else None
        matrices = grid.cells.mass()
        self._inertia = 4 * rate**2 * grid.summed(matrices)
        self._damping = 4 * rate * grid.summed(grid.sigma * matrices)
        matrices *= (rate + grid.sigma) ** 2
        matrices += grid.cells.stiffness()
        self._losses = []
        if losses:
            for weights, instant in zip(
                losses.on(grid.domain), instant_response(losses.relaxations, 2 / rate), strict=True
            ):
                lossy = lossy_stiffness(grid.cells, weights)
                self._losses.append(grid.summed(lossy))
                matrices += instant * lossy
        self._solve = grid.inverse(matrices)

    def steps(self, sources: Iterator[Floats]) -> Iterator[Floats]:
        loads = next(sources)
        twice = np.full(loads.shape, _GUARD)  # u
        older = np.zeros(loads.shape)
        once = np.zeros(loads.shape)  # p
        relaxing = Relaxing(self._q, 2 / self._rate, twice) if self._q else None
        nothing = np.zeros((1, 1))
        for last, new in itertools.pairwise(itertools.chain([nothing, loads], sources, itertools.repeat(nothing))):
            total = self._inertia @ twice + self._damping @ once + (new - last)
            for matrix, past in zip(self._losses, relaxing.history() if relaxing else (), strict=True):
                total -= matrix @ past
            state = self._solve(total)
            yield state
            if relaxing:
                relaxing.take_in(state)
            once = state - once
            older, twice = twice, state - 2 * twice - older
