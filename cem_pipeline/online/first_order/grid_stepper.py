"""Implicit steps on the fine grid, through one sparse factor. Their cost does not grow with the contrast.

There K is dense, so they take the first-order system. A PML damps a part of the pressure for each axis:

    (s + σᵢ) A vᵢ = Bᵢᵀ p,    (s + σᵢ) M pᵢ + Bᵢ vᵢ = Fᵢ,    p = Σ pᵢ.

With attenuation the parts add up to the strain (1 + Σ wᵣ qᵣ(s)) p instead.
In the trapezoidal rule s y is a y − 2a h, with the history hⁿ = yⁿ⁻¹ − hⁿ⁻¹.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cem_pipeline.online.first_order.leapfrog import CellLosses
from cem_pipeline.online.integrators.implicit.stepper import DENORMAL_GUARD, Stepper
from cem_pipeline.online.integrators.relaxing import Relaxing, weighted
from cem_pipeline.physics.acoustic.grid_system import GridSystem
from cem_pipeline.support.arrays import Floats, Sparse


class GridStepper(Stepper):
    def __init__(self, system: GridSystem, rate: float, losses: CellLosses | None) -> None:
        matrices = system.matrices
        self._rate = rate
        self._losses = losses
        self._gradient = matrices.coupling
        self._momentum = 2 * rate * matrices.velocity_mass
        self._mass = matrices.pressure_mass.diagonal()[:, None]
        # Without damping the parts act as one, so only those in the pads are kept.
        self._parts = [(part, 1 / (rate + part.rates[:, None])) for part in system.pressure_parts]
        self._drop = sparse.diags_array(1 / (rate * self._mass[:, 0])) @ self._gradient.T
        for part, gains in self._parts:
            places = part.cells, np.arange(len(part.cells))
            change = sparse.csr_array((gains[:, 0] - 1 / rate, places), (system.dimension, len(part.cells)))
            self._drop += change @ part.drop
        if losses:
            self._gain = losses.gain(2 / rate)
            self._drop = sparse.diags_array(self._gain[:, 0]) @ self._drop
        inertia = rate * matrices.velocity_mass + system.velocity_damping
        self._velocity = _inverse(inertia, self._gradient, self._drop.tocsr())

    def steps(self, sources: Iterator[Floats]) -> Iterator[Floats]:
        rate = self._rate
        losses = self._losses
        loads = next(sources)
        relaxing = Relaxing(losses.q, 2 / rate, loads) if losses else None
        past = np.full(loads.shape, DENORMAL_GUARD) * np.abs(loads / self._mass).max() / rate**2
        past_velocity = np.zeros((self._gradient.shape[0], loads.shape[1]))
        past_parts = [np.zeros((len(part.cells), loads.shape[1])) for part, _ in self._parts]
        for pair in itertools.pairwise(itertools.chain([None, loads], sources, itertools.repeat(None))):
            pressure = 2 * past + sum(each / (rate**2 * self._mass) for each in pair if each is not None)
            for (part, gains), values in zip(self._parts, past_parts, strict=True):
                pressure[part.cells] += (2 * rate * gains - 2) * values
            if losses and relaxing:  # so far it was the strain
                relaxed = weighted(losses.weights, relaxing.history())
                pressure = self._gain * (pressure - relaxed)
            velocity = self._velocity(self._gradient @ pressure + self._momentum @ past_velocity)
            pressure -= self._drop @ velocity
            yield pressure
            for (part, gains), values in zip(self._parts, past_parts, strict=True):
                values[...] = gains * (2 * rate * values - part.drop @ velocity) - values
            if relaxing:
                relaxing.take_in(pressure)
                pressure = pressure / self._gain + relaxed
            past = pressure - past
            past_velocity = velocity - past_velocity


def factor_fill(size: int, axes: int) -> float:
    """About how many entries a sparse factor on the fine grid has for each unknown, as measured with SuperLU."""
    return float({1: 4.0, 2: 4.5 * math.log2(size + 1), 3: 2.2 * size**0.5}[axes])


def _inverse(inertia: Sparse, gradient: Sparse, drop: Sparse) -> Callable[[Floats], Floats]:
    """The inverse of inertia + gradient · drop, on the faces."""
    if inertia.diagonal(1).any():
        return _factor(inertia + gradient @ drop)
    # With the lumped mass the same system is sparse in the cells, which are fewer.
    diagonal = inertia.diagonal()[:, None]
    push = sparse.diags_array(1 / diagonal[:, 0]) @ gradient
    on_cells = _factor(sparse.eye_array(drop.shape[0]) + drop @ push)
    return lambda loads: loads / diagonal - push @ on_cells(drop @ (loads / diagonal))


def _factor(matrix: Sparse) -> Callable[[Floats], Floats]:
    """The matrix is symmetric and positive definite but for a scaling, so it needs no pivoting."""
    factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    solve: Callable[[Floats], Floats] = factor.solve
    return solve
