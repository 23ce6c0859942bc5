"""Leapfrog, for every scheme and for a block of shots at once:

    M_v (vⁿ⁺¹ − vⁿ) = τ R pⁿ⁺½,    M_p (pⁿ⁺½ − pⁿ⁻½) = τ (F(tₙ) − Rᵀvⁿ)

The output at tₙ is vⁿ and the mean of pⁿ⁻½ and pⁿ⁺½. Between steps it is interpolated linearly, which keeps
second order and the energy.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from cem_pipeline.model.shot import Shot
from cem_pipeline.model.survey import Recording
from cem_pipeline.online.integrators.integrator import (
    Integrator,
    Solution,
    by_wavelet,
    initial_pressure_loads,
    initial_velocities,
)
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.support.arrays import Floats, Ints, Sparse
from cem_pipeline.support.progress import progress

_ON_A_STEP = 1e-6  # in steps
_WAVELET_STEPS = 1024


class Leapfrog(Integrator):
    def __init__(self, scheme: Scheme, recording: Recording, near_source: bool, step: float) -> None:
        super().__init__(scheme, recording, near_source)
        self._step = step
        self._damped = scheme.damped(step) if scheme.domain.is_damped else None
        self._snapshot_shares = _shares_by_step(recording.snapshots, step)
        self._sample_shares = _shares_by_step(recording.trace_times, step)

    def _integrate(self, shots: Sequence[Shot], forces: Floats) -> Solution:
        scheme, step, recording = self.scheme, self._step, self.recording
        pressure = scheme.pressure_mass.solve(initial_pressure_loads(scheme, shots))
        velocity = initial_velocities(scheme, shots)
        if velocity is None:
            velocity = np.zeros_like(scheme.gradient(pressure))
        layer = scheme.layer.parts if self._damped and scheme.layer else []
        parts = [_PressurePart(scheme, step, len(shots), *part) for part in layer]
        forced = np.flatnonzero(forces.any(axis=1))
        forces = forces[forced]
        outputs = len(shots), len(recording.snapshots)
        solution = Solution(
            pressure=np.zeros((*outputs, len(pressure))),
            velocity=np.zeros((*outputs, len(velocity))),
            energy=np.zeros(outputs),
            traces=np.zeros((len(shots), recording.receiver_count, len(recording.trace_times))),
        )

        last = max([*self._snapshot_shares, *self._sample_shares])
        with progress("Stepping", last + 1) as advance:
            for n in range(last + 1):
                if n % _WAVELET_STEPS == 0:
                    strengths = _wavelet_values(shots, step * np.arange(n, n + _WAVELET_STEPS))
                outflow = scheme.divergence(velocity)
                outflow[forced] -= forces * strengths[n % _WAVELET_STEPS]
                drop = self._pressure_drop(outflow, pressure)
                for part in parts:
                    part.add_loss(velocity, drop)
                if n == 0:
                    pressure += drop / 2  # back to p^−½, so that the first step is a half step from p⁰
                self._record(solution, n, velocity, pressure, drop)
                pressure -= drop
                velocity += self._velocity_gain(scheme.gradient(pressure), velocity)
                advance(1)
        if parts and solution.energy.size:
            fields = (field.reshape(solution.energy.size, -1).T for field in (solution.pressure, solution.velocity))
            solution.energy[...] = scheme.energy_inside(*fields).reshape(outputs)
        return solution

    def _pressure_drop(self, outflow: Floats, pressure: Floats) -> Floats:
        if self._damped is None or self._damped[1] is None:
            drop = self.scheme.pressure_mass.solve(outflow)
        else:
            drop = self._damped[1].solve(outflow + self._damped[1].damping(pressure))
        return np.multiply(drop, self._step, out=drop)

    def _velocity_gain(self, push: Floats, velocity: Floats) -> Floats:
        if self._damped is None:
            gain = self.scheme.velocity_mass.solve(push)
        else:
            gain = self._damped[0].solve(push - self._damped[0].damping(velocity))
        return np.multiply(gain, self._step, out=gain)

    def _record(self, solution: Solution, n: int, velocity: Floats, before: Floats, drop: Floats) -> None:
        """`before` is pⁿ⁻½, and `before − drop` is pⁿ⁺½."""
        for sample, share in self._sample_shares.get(n, ()):
            solution.traces[:, :, sample] += share * (self._probe @ before - self._probe @ drop / 2).T
        for snapshot, share in self._snapshot_shares.get(n, ()):
            kinetic = np.sum(velocity * (self.scheme.velocity_mass @ velocity), axis=0)
            potential = np.sum((before - drop) * (self.scheme.pressure_mass @ before), axis=0)
            solution.pressure[:, snapshot] += share * (before - drop / 2).T
            solution.velocity[:, snapshot] += share * velocity.T
            solution.energy[:, snapshot] += share * (kinetic + potential) / 2

    @cached_property
    def _probe(self) -> Floats | Sparse:
        return self.scheme.probe(self._receivers)


class _PressurePart:
    """What the flow along one axis has added to the pressure in that axis's pads, where it decays."""

    def __init__(self, scheme: Scheme, step: float, shots: int, cells: Ints, rates: Floats, outflow: Sparse) -> None:
        self._cells, self._values = cells, np.zeros((len(cells), shots))
        self._drop = sparse.diags_array(step / (scheme.faces.cell_volume * scheme.domain.rho.ravel()[cells])) @ outflow
        self._share = (step * rates / (1 + step * rates / 2))[:, None]

    def add_loss(self, velocity: Floats, total: Floats) -> None:
        drop = self._drop @ velocity
        loss = self._share * (self._values - drop / 2)
        self._values -= drop + loss
        total[self._cells] += loss


def between_steps(times: Floats, step: float) -> Floats:
    """Those of `times` that have to be interpolated."""
    return times.compress(np.abs(times / step - np.round(times / step)) > _ON_A_STEP)


def _shares_by_step(times: Floats, step: float) -> dict[int, list[tuple[int, float]]]:
    """For each step, the outputs that it is part of, and with what weight."""
    shares = defaultdict(list)
    for output, place in enumerate((times / step).tolist()):
        n = math.floor(place + _ON_A_STEP)
        beyond = place - n if place - n > _ON_A_STEP else 0.0
        shares[n].append((output, 1 - beyond))
        if beyond:
            shares[n + 1].append((output, beyond))
    return dict(shares)


def _wavelet_values(shots: Sequence[Shot], times: Floats) -> Floats:
    values = np.zeros((len(times), len(shots)))
    for wavelet, numbers in by_wavelet(shots).items():
        values[:, numbers] = wavelet(times)[:, None]
    return values
