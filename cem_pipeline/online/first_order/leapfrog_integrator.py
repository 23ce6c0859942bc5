"""Traces and snapshots from leapfrog's steps.

The output at tₙ is vⁿ and the mean of pⁿ⁻½ and pⁿ⁺½.
Between steps it is interpolated linearly, which keeps second order and the energy.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from cem_pipeline.online.first_order.leapfrog import HalfStep, Leapfrog
from cem_pipeline.online.first_order.warp import Clock
from cem_pipeline.online.integrators.equation import FluxLaw
from cem_pipeline.online.integrators.excitation import Excitation, columns_by_signal
from cem_pipeline.online.integrators.integrator import (
    FEWEST_IN_STRETCH,
    Integrator,
    Pending,
    Readout,
    Response,
    States,
    Watch,
)
from cem_pipeline.online.integrators.observers import observe_steps
from cem_pipeline.support.arrays import Floats, Ints, Sparse

_Shares: TypeAlias = dict[int, list[tuple[int, float]]]  # for each step, the outputs that it is part of, and how much

_ON_A_STEP = 1e-6  # in steps
_WAVELET_STEPS = 1024  # for which the wavelets are evaluated at once
_NEGLIGIBLE = 1e-30  # of a load's peak. A Gaussian's tail beyond it covers ten times the cells


@dataclass(frozen=True, eq=False)
class LeapfrogProbe:
    rows: Floats | Sparse
    times: Floats
    recorded_count: int  # the clock may record at other times
    shares: _Shares  # by half step


@dataclass(frozen=True, eq=False)
class LeapfrogIntegrator(Integrator[LeapfrogProbe]):
    leapfrog: Leapfrog
    clock: Clock
    law: FluxLaw

    def probe(self, readout: Readout) -> LeapfrogProbe:
        recorded = self.clock.recording_times(readout.times)
        rows = self.leapfrog.on_own_pressure(readout.rows(slice(None)))
        return LeapfrogProbe(rows, readout.times, len(recorded), _shares_by_half_step(recorded, self.leapfrog.step))

    def respond(self, excitation: Excitation) -> "LeapfrogResponse":
        return LeapfrogResponse(self, excitation)


class LeapfrogResponse(Response[LeapfrogProbe]):
    def __init__(self, integrator: LeapfrogIntegrator, excitation: Excitation) -> None:
        self._integrator = integrator
        self._excitation = excitation
        self._sources = excitation.sources.separate()
        self._observers: list[_Traces | _Snapshots | _Stream] = []

    def traces(self, probe: LeapfrogProbe) -> Pending[Floats]:
        traces = _Traces(probe, self._excitation.shot_count)
        self._observers.append(traces)
        return partial(self._integrator.clock.traces, traces.values, probe.times)

    def states(self, times: Floats) -> Pending[States]:
        snapshots = _Snapshots(self._integrator.leapfrog, times, self._excitation.shot_count)
        self._observers.append(snapshots)
        return partial(self._states, snapshots.states)

    def stream(self, times: Floats, watch: Watch) -> Pending[None]:
        self._observers.append(_Stream(self._integrator.leapfrog, times, watch))
        return lambda: None

    def run(self) -> None:
        leapfrog = self._integrator.leapfrog
        excitation = self._excitation
        pressure = leapfrog.own_pressure(excitation.initial_states.by_shot(excitation.shot_count))
        velocity = excitation.initial_flux(self._integrator.law)
        count = 1 + max(observer.last for observer in self._observers)
        for first in range(0, excitation.shot_count, leapfrog.shots_at_once):
            shots = slice(first, min(first + leapfrog.shots_at_once, excitation.shot_count))
            for observer in self._observers:
                observer.shots = shots
            initial = np.ascontiguousarray(pressure[:, shots]), None if velocity is None else velocity[:, shots]
            observe_steps(leapfrog.half_steps(*initial, *self._loads(shots)), count, self._observers)

    def _loads(self, shots: slice) -> tuple[Ints, Iterator[Floats]]:
        """The unknowns that these shots' sources drive, and the loads on them at each step."""
        sources = self._sources
        columns = [column for column, shot in enumerate(sources.shots) if shots.start <= shot < shots.stop]
        forces = self._integrator.leapfrog.own_loads(sources.values[:, columns])
        forced = np.flatnonzero((abs(forces) > _NEGLIGIBLE * abs(forces).max(axis=0)).any(axis=1))
        forces = forces[forced]
        to_shots = np.eye(self._excitation.shot_count)[[sources.shots[column] for column in columns], shots]
        groups = columns_by_signal(sources.signals[column] for column in columns)
        sampled = {signal: self._integrator.clock.source(signal) for signal in groups if signal is not None}

        def each_step() -> Iterator[Floats]:
            for start in itertools.count(0, _WAVELET_STEPS):
                strengths = np.zeros((_WAVELET_STEPS, len(columns)))
                for wavelet, at_steps in sampled.items():
                    strengths[:, groups[wavelet]] = at_steps(np.arange(start, start + _WAVELET_STEPS))[:, None]
                for strength in strengths:
                    yield (forces * strength) @ to_shots

        return forced, each_step()

    def _states(self, states: States) -> States:
        """A PML conserves no energy, so then it is measured from the fields."""
        if self._integrator.leapfrog.system.pressure_parts:
            pressure = states.values.reshape(states.energy.size, -1).T
            velocity = states.fluxes.reshape(states.energy.size, -1).T
            states.energy[...] = self._integrator.law.energy(pressure, velocity).reshape(states.energy.shape)
        return states


class _Traces:
    shots = slice(None)  # those that are being stepped

    def __init__(self, probe: LeapfrogProbe, shot_count: int) -> None:
        self._probe = probe
        self.last = max(probe.shares)
        self.values = np.zeros((shot_count, probe.rows.shape[0], probe.recorded_count))

    def observe(self, step: int, state: HalfStep) -> None:
        if step in self._probe.shares:
            heard = (self._probe.rows @ state.pressure).T
            for sample, share in self._probe.shares[step]:
                self.values[self.shots, :, sample] += share * heard


class _Snapshots:
    """The energy is the one that leapfrog conserves, ½(‖vⁿ‖² + (pⁿ⁻½, pⁿ⁺½))."""

    shots = slice(None)  # those that are being stepped

    def __init__(self, leapfrog: Leapfrog, times: Floats, shot_count: int) -> None:
        self._leapfrog = leapfrog
        self._shares = _shares_by_step(times, leapfrog.step)
        self._before: Floats = np.empty(0)
        self.last = max(self._shares) + 1
        self.states = States(
            values=np.zeros((shot_count, len(times), leapfrog.system.dimension)),
            fluxes=np.zeros((shot_count, len(times), leapfrog.system.velocity_dimension)),
            energy=np.zeros((shot_count, len(times))),
        )

    def observe(self, step: int, state: HalfStep) -> None:
        leapfrog = self._leapfrog
        if step - 1 in self._shares:
            after = leapfrog.system_pressure(state.pressure)
            self._record(self._shares[step - 1], after, leapfrog.system_velocity(state.velocity))
        if step in self._shares:
            self._before = leapfrog.system_pressure(state.pressure).copy()

    def _record(self, shares: list[tuple[int, float]], after: Floats, velocity: Floats) -> None:
        system = self._leapfrog.system
        kinetic = np.sum(velocity * (system.velocity_mass @ velocity), axis=0)
        potential = np.sum(after * (system.pressure_mass @ self._before), axis=0)
        for snapshot, share in shares:
            self.states.values[self.shots, snapshot] += share / 2 * (self._before + after).T
            self.states.fluxes[self.shots, snapshot] += share * velocity.T
            self.states.energy[self.shots, snapshot] += share * (kinetic + potential) / 2


class _Stream:
    """It shows each time once the last step that has a share in it has come."""

    shots = slice(None)  # those that are being stepped

    def __init__(self, leapfrog: Leapfrog, times: Floats, watch: Watch) -> None:
        self._leapfrog = leapfrog
        self._watch = watch
        self._shares = _shares_by_half_step(times, leapfrog.step)
        self._final = {sample: step for step, shares in sorted(self._shares.items()) for sample, _ in shares}
        self._open: dict[int, Floats] = {}
        self._finished: list[Floats] = []
        self.last = max(self._shares)

    def observe(self, step: int, state: HalfStep) -> None:
        if step not in self._shares:
            return
        pressure = self._leapfrog.system_pressure(state.pressure)
        for sample, share in self._shares[step]:
            self._open[sample] = self._open.get(sample, 0.0) + share * pressure
        for sample in [sample for sample in sorted(self._open) if self._final[sample] == step]:
            self._finished.append(self._open.pop(sample))
        if self._finished and (step == self.last or len(self._finished) >= FEWEST_IN_STRETCH):
            self._watch(self.shots, np.stack(self._finished, axis=-1))
            self._finished = []


def _shares_by_half_step(times: Floats, step: float) -> _Shares:
    by_half_step: _Shares = defaultdict(list)
    for whole, shares in _shares_by_step(times, step).items():
        for half_step in (whole, whole + 1):
            by_half_step[half_step] += [(sample, share / 2) for sample, share in shares]
    return dict(by_half_step)


def between_steps(times: Floats, step: float) -> Floats:
    """Those of `times` that have to be interpolated."""
    return times.compress(np.abs(times / step - np.round(times / step)) > _ON_A_STEP)


def _shares_by_step(times: Floats, step: float) -> _Shares:
    shares = defaultdict(list)
    for output, place in enumerate((times / step).tolist()):
        n = math.floor(place + _ON_A_STEP)
        beyond = place - n if place - n > _ON_A_STEP else 0.0
        shares[n].append((output, 1 - beyond))
        if beyond:
            shares[n + 1].append((output, beyond))
    return dict(shares)
