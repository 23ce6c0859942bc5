"""Implicit steps on the fine grid, through one nested dissection. Their cost does not grow with the contrast.

There K is dense, so they take the first-order system. A PML damps a part of the pressure for each axis:

    (s + σᵢ) A vᵢ = Bᵢᵀ p,    (s + σᵢ) M pᵢ + Bᵢ vᵢ = Fᵢ,    p = Σ pᵢ.

With attenuation the parts add up to the strain (1 + Σ wᵣ qᵣ(s)) p instead.
In the trapezoidal rule s y is a y − 2a h, with the history hⁿ = yⁿ⁻¹ − hⁿ⁻¹.
With γᵢ = 1 + σᵢ/a and their product Γ, a step solves for the pressure alone:

    a² Γ M p + Σ Bᵢ (A γᵢ²/Γ)⁻¹ Bᵢᵀ p = a² Γ M r,

where r is the pressure that the sources and the history would give.
The matrix is symmetric, since Γ/γᵢ is constant along axis i.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from cem_pipeline.online.first_order.leapfrog import CellLosses
from cem_pipeline.online.integrators.implicit.stepper import DENORMAL_GUARD, Stepper
from cem_pipeline.online.integrators.relaxing import Relaxing, weighted
from cem_pipeline.physics.acoustic.grid_system import GridSystem
from cem_pipeline.physics.acoustic.pressure_solver import DomainSolver
from cem_pipeline.support.arrays import Floats


class GridStepper(Stepper):
    def __init__(self, system: GridSystem, rate: float, losses: CellLosses | None) -> None:
        domain = system.domain
        self._system = system
        self._rate = rate
        self._losses = losses
        self._mass = system.pressure_mass.diagonal[:, None]
        self._gain = losses.gain(2 / rate) if losses else np.ones_like(self._mass)
        # Without damping the parts act as one, so only those in the pads are kept.
        self._parts = [(part, 1 / (rate + part.rates[:, None])) for part in system.pressure_parts]
        self._drop = sparse.diags_array(1 / (rate * self._mass[:, 0])) @ system.matrices.coupling.T
        for part, gains in self._parts:
            places = part.cells, np.arange(len(part.cells))
            change = sparse.csr_array((gains[:, 0] - 1 / rate, places), (system.dimension, len(part.cells)))
            self._drop += change @ part.drop
        self._drop = sparse.diags_array(self._gain[:, 0]) @ self._drop

        stretches = 1 + system.rates / rate
        product = stretches.prod(axis=1, keepdims=True)
        self._inertia = system.face_mass(rate * stretches)
        self._reaction = rate**2 * product * self._mass / self._gain
        softness = (stretches**2 / product).T.reshape(-1, *domain.shape) / domain.kappa
        self._solver = DomainSolver(system.faces, softness, domain.medium.mass, self._reaction, domain.free)

    def steps(self, sources: Iterator[Floats]) -> Iterator[Floats]:
        rate = self._rate
        losses = self._losses
        loads = next(sources)
        relaxing = Relaxing(losses.q, 2 / rate, loads) if losses else None
        past = np.full(loads.shape, DENORMAL_GUARD) * np.abs(loads / self._mass).max() / rate**2
        past_velocity = np.zeros((self._system.velocity_dimension, loads.shape[1]))
        past_parts = [np.zeros((len(part.cells), loads.shape[1])) for part, _ in self._parts]
        for pair in itertools.pairwise(itertools.chain([None, loads], sources, itertools.repeat(None))):
            pressure = 2 * past + sum(each / (rate**2 * self._mass) for each in pair if each is not None)
            for (part, gains), values in zip(self._parts, past_parts, strict=True):
                pressure[part.cells] += (2 * rate * gains - 2) * values
            if losses and relaxing:  # so far it was the strain
                relaxed = weighted(losses.weights, relaxing.history())
                pressure = self._gain * (pressure - relaxed)
            velocity = self._coasting(past_velocity)
            pressure = self._solver.solve(self._reaction * (pressure - self._drop @ velocity))
            velocity += self._inertia.solve(self._system.gradient(pressure))
            yield pressure
            for (part, gains), values in zip(self._parts, past_parts, strict=True):
                values[...] = gains * (2 * rate * values - part.drop @ velocity) - values
            if relaxing:
                relaxing.take_in(pressure)
                pressure = pressure / self._gain + relaxed
            past = pressure - past
            past_velocity = velocity - past_velocity

    def _coasting(self, past_velocity: Floats) -> Floats:
        """The velocity that the history would give if the pressure were zero."""
        if not self._parts:
            return 2 * past_velocity
        return self._inertia.solve(self._system.velocity_mass @ (2 * self._rate * past_velocity))
