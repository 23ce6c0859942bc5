"""Leapfrog, for every scheme and for a block of shots at once:

    M_v (vⁿ⁺¹ − vⁿ) = τ R pⁿ⁺½,    M_p (pⁿ⁺½ − pⁿ⁻½) = τ (F(tₙ) − Rᵀvⁿ)

The output at tₙ is vⁿ and the mean of pⁿ⁻½ and pⁿ⁺½. Between steps it is interpolated linearly, which keeps
second order and the energy.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from cem_pipeline.model.attenuation import Losses
from cem_pipeline.model.shot import Shot
from cem_pipeline.online.integrators.integrator import (
    Integrator,
    Listening,
    Solution,
    Term,
    by_wavelet,
    initial_pressure_loads,
    initial_velocities,
)
from cem_pipeline.online.integrators.relaxing import Relaxing
from cem_pipeline.online.integrators.warp import Warp
from cem_pipeline.online.scheme import Damped, Scheme
from cem_pipeline.support.arrays import Floats, Ints, Sparse
from cem_pipeline.support.progress import progress

_ON_A_STEP = 1e-6  # in steps
_WAVELET_STEPS = 1024
_NEGLIGIBLE = 1e-30  # of a load's peak. A Gaussian's tail beyond it covers ten times the cells


class Leapfrog(Integrator):
    def __init__(
        self,
        scheme: Scheme,
        recording: Listening,
        near_source: bool,
        step: float,
        band: float | None,
        losses: Losses | None,
    ) -> None:
        """With a `band` that holds the wavelets, and no snapshots, the traces have no error in time."""
        super().__init__(scheme, recording, near_source)
        self._step = step
        self._losses = losses  # which only the fine grid can have
        self._snapshot_shares = _shares_by_step(recording.snapshots, step)
        self._warp = Warp(step, band, recording.end) if band else None
        self._times = self._warp.times if self._warp else recording.trace_times
        self._sample_shares = _shares_by_step(self._times, step)

    def _integrate(self, shots: Sequence[Shot], terms: Sequence[Term], forces: Floats) -> Solution:
        scheme, step, recording = self.scheme, self._step, self.recording
        # Without attenuation the strain, which the flow changes, is the pressure.
        pressure = strain = np.ascontiguousarray(scheme.pressure_mass.solve(initial_pressure_loads(scheme, shots)))
        velocity = self._own_velocity(initial_velocities(scheme, shots), len(shots))
        parts = [
            _PressurePart(scheme, step, len(shots), cells, rates, self._on_own_velocity(outflow))
            for cells, rates, outflow in (scheme.layer.parts if scheme.domain.is_damped and scheme.layer else [])
        ]
        forced = np.flatnonzero((abs(forces) > _NEGLIGIBLE * abs(forces).max(axis=0)).any(axis=1))
        forces, owners = forces[forced], np.eye(len(shots))[[term.shot for term in terms]]
        pressure_of = self._relaxation(strain)
        outputs = len(shots), len(recording.snapshots)
        solution = Solution(
            pressure=np.zeros((*outputs, len(pressure))),
            velocity=np.zeros((*outputs, len(self._scheme_velocity(velocity)))),
            energy=np.zeros(outputs),
            traces=np.zeros((len(shots), recording.receiver_count, len(self._times))),
        )

        last = max([*self._snapshot_shares, *self._sample_shares])
        all_strengths = self._strengths(terms)
        with progress("Stepping", last + 1) as advance:
            for n in range(last + 1):
                if n % _WAVELET_STEPS == 0:
                    strengths = next(all_strengths)
                before = pressure.copy() if n == 0 or n in self._snapshot_shares else None
                heard = self._probe @ pressure if n in self._sample_shares else 0.0
                self._compress(strain, velocity, forced, (forces * strengths[n % _WAVELET_STEPS]) @ owners)
                for part in parts:
                    part.subtract_loss(velocity, strain)
                if n == 0 and before is not None:  # a half step each way from p⁰
                    strain += (before - strain) / 2
                    pressure = pressure_of(strain)
                    before = 2 * before / self._unrelaxed - pressure
                    heard = self._probe @ before if n in self._sample_shares else 0.0
                else:
                    pressure = pressure_of(strain)
                if before is not None:
                    self._record_fields(solution, n, self._scheme_velocity(velocity), before, pressure)
                for sample, share in self._sample_shares.get(n, ()):
                    solution.traces[:, :, sample] += share / 2 * (heard + self._probe @ pressure).T
                self._accelerate(pressure, velocity)
                advance(1)
        if parts and solution.energy.size:
            fields = (field.reshape(solution.energy.size, -1).T for field in (solution.pressure, solution.velocity))
            solution.energy[...] = scheme.energy_inside(*fields).reshape(outputs)
        return (
            replace(solution, traces=self._warp.traces(solution.traces, recording.trace_times))
            if self._warp
            else solution
        )

    @property
    def _unrelaxed(self) -> Floats | float:
        """The strain over the pressure in the first instant."""
        losses = self._losses
        return 1 - losses.relaxations.offset * losses.on(self.scheme.domain).reshape(-1, 1) if losses else 1.0

    def _relaxation(self, like: Floats) -> Callable[[Floats], Floats]:
        """From the strain (1 + q/Q) p of each step in turn to its p."""
        if self._losses is None:
            return lambda strain: strain
        relaxing = Relaxing(self._losses.relaxations, self._step, like)
        inverse_quality = self._losses.on(self.scheme.domain).reshape(-1, 1)
        gain = 1 / (1 + inverse_quality * relaxing.instant)

        def pressure_of(strain: Floats) -> Floats:
            relaxing.take_in(pressure := gain * (strain - inverse_quality * relaxing.history()))
            return pressure

        return pressure_of

    def _strengths(self, terms: Sequence[Term]) -> Iterator[Floats]:
        """The wavelets as (step, term), for some steps at a time."""
        groups = by_wavelet(terms)
        warped = {wavelet: self._warp.source(wavelet) for wavelet in groups} if self._warp else {}
        for start in itertools.count(0, _WAVELET_STEPS):
            steps, values = np.arange(start, start + _WAVELET_STEPS), np.zeros((_WAVELET_STEPS, len(terms)))
            for wavelet, numbers in groups.items():
                own = warped[wavelet].take(steps, mode="clip") if warped else wavelet(self._step * steps)
                values[:, numbers] = own[:, None]
            yield values

    def _own_velocity(self, velocity: Floats | None, shots: int) -> Floats:
        """The velocity may be stepped in another form than the scheme's. None is one at rest."""
        return self.scheme.gradient(np.zeros((self.scheme.dimension, shots))) if velocity is None else velocity

    def _scheme_velocity(self, velocity: Floats) -> Floats:
        return velocity

    def _on_own_velocity(self, matrix: Sparse) -> Sparse:
        return matrix

    def _compress(self, pressure: Floats, velocity: Floats, forced: Ints, loads: Floats) -> None:
        outflow = self.scheme.divergence(velocity)
        outflow[forced] -= loads
        if self._damped is None or self._damped[1] is None:
            drop = self.scheme.pressure_mass.solve(outflow)
        else:
            drop = self._damped[1].solve(outflow + self._damped[1].damping(pressure))
        pressure -= np.multiply(drop, self._step, out=drop)

    def _accelerate(self, pressure: Floats, velocity: Floats) -> None:
        push = self.scheme.gradient(pressure)
        if self._damped is None:
            gain = self.scheme.velocity_mass.solve(push)
        else:
            gain = self._damped[0].solve(push - self._damped[0].damping(velocity))
        velocity += np.multiply(gain, self._step, out=gain)

    def _record_fields(self, solution: Solution, n: int, velocity: Floats, before: Floats, after: Floats) -> None:
        for snapshot, share in self._snapshot_shares.get(n, ()):
            kinetic = np.sum(velocity * (self.scheme.velocity_mass @ velocity), axis=0)
            potential = np.sum(after * (self.scheme.pressure_mass @ before), axis=0)
            solution.pressure[:, snapshot] += share / 2 * (before + after).T
            solution.velocity[:, snapshot] += share * velocity.T
            solution.energy[:, snapshot] += share * (kinetic + potential) / 2

    @cached_property
    def _damped(self) -> tuple[Damped, Damped | None] | None:
        return self.scheme.damped(self._step) if self.scheme.domain.is_damped else None

    @cached_property
    def _probe(self) -> Floats | Sparse:
        return self.scheme.probe(self.recording.receivers)


class _PressurePart:
    """What the flow along one axis has added to the pressure in that axis's pads, where it decays."""

    def __init__(self, scheme: Scheme, step: float, shots: int, cells: Ints, rates: Floats, outflow: Sparse) -> None:
        self._cells, self._values = cells, np.zeros((len(cells), shots))
        self._drop = sparse.diags_array(step / (scheme.faces.cell_volume * scheme.domain.rho.ravel()[cells])) @ outflow
        self._share = (step * rates / (1 + step * rates / 2))[:, None]

    def subtract_loss(self, velocity: Floats, pressure: Floats) -> None:
        drop = self._drop @ velocity
        loss = self._share * (self._values - drop / 2)
        self._values -= drop + loss
        pressure[self._cells] -= loss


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
