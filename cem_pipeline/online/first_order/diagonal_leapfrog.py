"""Leapfrog in the coordinates of a system's normal modes: the same steps, with no matrix in them.

With p = Φ a and v = v⁰ + M_v⁻¹RΦ u, and since ΦᵀM_pΦ = 1 and ΦᵀKΦ = ω², each mode steps by itself:

    aⁿ⁺½ − aⁿ⁻½ = τ (ΦᵀF(tₙ) − ΦᵀRᵀv⁰ − ω²uⁿ),    uⁿ⁺¹ − uⁿ = τ aⁿ⁺½.

No mode is dropped, and the error in time is leapfrog's own. Damping would couple the modes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cem_pipeline.online.first_order.leapfrog import Leapfrog
from cem_pipeline.online.integrators.modal.normal_modes import NormalModes
from cem_pipeline.support.arrays import Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class DiagonalLeapfrog(Leapfrog):
    """Its pressure is a. Its velocity is the stack of u, ΦᵀRᵀv⁰ and v⁰."""

    modes: NormalModes

    def own_loads(self, loads: Floats) -> Floats:
        return self.modes.shapes.T @ loads

    def own_pressure(self, loads: Floats) -> Floats:
        return self.own_loads(loads)

    def system_pressure(self, own: Floats) -> Floats:
        return self.modes.shapes @ own

    def on_own_pressure(self, rows: Floats | Sparse) -> Floats:
        return np.asarray(rows @ self.modes.shapes)

    def own_velocity(self, velocity: Floats | None, shots: int) -> Floats:
        if velocity is None:
            return np.zeros((3, self.system.dimension, shots))
        initial_outflow = self.own_loads(self.system.divergence(velocity))
        return np.stack([np.zeros_like(velocity), initial_outflow, velocity])

    def system_velocity(self, own: Floats) -> Floats:
        integral, _, initial = own
        return np.asarray(initial + self.system.flux(self.system_pressure(integral)))

    def _compress(self, strain: Floats, velocity: Floats, forced: Ints, loads: Floats) -> None:
        integral, initial_outflow, _ = velocity
        outflow = initial_outflow + self._squared_frequencies * integral
        outflow[forced] -= loads
        strain -= self.step * outflow

    def _accelerate(self, pressure: Floats, velocity: Floats) -> None:
        integral, _, _ = velocity
        integral += self.step * pressure

    @cached_property
    def _squared_frequencies(self) -> Floats:
        return self.modes.frequencies[:, None] ** 2
