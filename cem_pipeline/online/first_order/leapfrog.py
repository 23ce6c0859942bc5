"""Leapfrog, for every scheme and for a block of shots at once.

    M_p (pⁿ⁺½ − pⁿ⁻½) = τ (F(tₙ) − Rᵀvⁿ),    M_v (vⁿ⁺¹ − vⁿ) = τ R pⁿ⁺½.

It starts with half a step each way from p⁰, which keeps second order.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cem_pipeline.model.domain import Domain
from cem_pipeline.model.fitted_losses import Losses, Relaxations
from cem_pipeline.online.integrators.relaxing import Relaxing, instant_response, weighted
from cem_pipeline.physics.acoustic.mixed_system import Derivative, MixedSystem, PressurePart
from cem_pipeline.support.arrays import Floats, Ints, Sparse


class HalfStep(NamedTuple):
    """Half step k holds pᵏ⁻½ and vᵏ⁻¹, with a column for each shot. Half step 0 has no velocity of its own."""

    pressure: Floats  # in the leapfrog's own form
    velocity: Floats  # likewise


class CellLosses(NamedTuple):
    """An attenuation, which only the fine grid can have. The flow then changes the strain (1 + Σ wᵣ qᵣ(s)) p."""

    q: Relaxations
    weights: Floats  # (term, cell)

    def gain(self, step: float) -> Floats:
        """The pressure over the strain within one step, as a column."""
        return 1 / (1 + weighted(self.weights, instant_response(self.q, step)))


def cell_losses(losses: Losses | None, domain: Domain) -> CellLosses | None:
    return CellLosses(losses.relaxations, losses.on(domain).reshape(len(losses.relaxations), -1)) if losses else None


@dataclass(frozen=True, eq=False)
class Leapfrog:
    system: MixedSystem
    step: float
    losses: CellLosses | None

    shots_at_once = 2**31

    def half_steps(
        self, pressure: Floats, velocity: Floats | None, forced: Ints, loads: Iterator[Floats]
    ) -> Iterator[HalfStep]:
        """From its own p⁰, which it overwrites, and v⁰. `loads` gives its own F(tₙ) on the unknowns `forced`."""
        flow = self.own_velocity(velocity, pressure.shape[1])
        parts = [
            _SplitPressure(part, self._on_own_velocity(part.drop), self.step) for part in self.system.pressure_parts
        ]
        material = _Material() if self.losses is None else _RelaxingMaterial(pressure, self.losses, self.step)
        strain = pressure
        initial = strain.copy()
        for n in itertools.count():
            self._compress(strain, flow, forced, next(loads))
            for part in parts:
                part.subtract_loss(flow, strain)
            if n == 0:
                strain += (initial - strain) / 2
            pressure = material.pressure(strain)
            if n == 0:
                yield HalfStep(2 * initial / material.unrelaxed - pressure, flow)
            yield HalfStep(pressure, flow)
            self._accelerate(pressure, flow)

    def own_loads(self, loads: Floats) -> Floats:
        """Loads on the pressure, in the form in which that is stepped."""
        return loads

    def own_pressure(self, loads: Floats) -> Floats:
        """The pressure p with M_p p = loads, in the form in which it is stepped."""
        return self.system.pressure_mass.solve(loads)

    def system_pressure(self, own: Floats) -> Floats:
        return own

    def on_own_pressure(self, rows: Floats | Sparse) -> Floats | Sparse:
        return rows

    def own_velocity(self, velocity: Floats | None, shots: int) -> Floats:
        """The velocity in the form in which it is stepped. None is one at rest."""
        return np.zeros((self.system.velocity_dimension, shots)) if velocity is None else velocity

    def system_velocity(self, own: Floats) -> Floats:
        return own

    def _on_own_velocity(self, matrix: Sparse) -> Sparse:
        return matrix

    def _compress(self, strain: Floats, velocity: Floats, forced: Ints, loads: Floats) -> None:
        inflow = self.system.divergence(velocity)
        np.negative(inflow, out=inflow)
        inflow[forced] += loads
        change = self._derivatives[1](inflow, strain)
        strain += np.multiply(change, self.step, out=change)

    def _accelerate(self, pressure: Floats, velocity: Floats) -> None:
        change = self._derivatives[0](self.system.gradient(pressure), velocity)
        velocity += np.multiply(change, self.step, out=change)

    @cached_property
    def _derivatives(self) -> tuple[Derivative, Derivative]:
        return self.system.derivatives(self.step)


class _Material:
    """Without attenuation the strain is the pressure."""

    unrelaxed: Floats | float = 1.0  # the strain over the pressure in the first instant

    def pressure(self, strain: Floats) -> Floats:
        return strain


class _RelaxingMaterial(_Material):
    def __init__(self, like: Floats, losses: CellLosses, step: float) -> None:
        self.unrelaxed = 1 - weighted(losses.weights, losses.q.offsets)
        self._weights = losses.weights
        self._relaxing = Relaxing(losses.q, step, like)
        self._gain = losses.gain(step)

    def pressure(self, strain: Floats) -> Floats:
        """Call it once for each step."""
        pressure = self._gain * (strain - weighted(self._weights, self._relaxing.history()))
        self._relaxing.take_in(pressure)
        return pressure


class _SplitPressure:
    """One part of the pressure, which decays in its pads."""

    def __init__(self, part: PressurePart, drop: Sparse, step: float) -> None:
        self._cells = part.cells
        self._drop = step * drop
        self._share = (step * part.rates / (1 + step * part.rates / 2))[:, None]
        self._values: Floats | float = 0.0

    def subtract_loss(self, velocity: Floats, strain: Floats) -> None:
        drop = self._drop @ velocity
        loss = self._share * (self._values - drop / 2)
        self._values -= drop + loss
        strain[self._cells] -= loss
