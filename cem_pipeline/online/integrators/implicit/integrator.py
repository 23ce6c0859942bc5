"""Shots through implicit steps: each shot's loads are stepped, or else the receivers are."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from cem_pipeline.model.shot import Shot
from cem_pipeline.model.wavelets import Constant, Wavelet
from cem_pipeline.online.integrators.implicit.band import share_beyond
from cem_pipeline.online.integrators.implicit.laguerre import Laguerre
from cem_pipeline.online.integrators.implicit.stepper import Stepper
from cem_pipeline.online.integrators.integrator import (
    Doubts,
    Integrator,
    Listening,
    Solution,
    Term,
    by_wavelet,
    initial_pressure_loads,
    initial_velocities,
    initial_velocity_loads,
    terms_of,
)
from cem_pipeline.support.arrays import Floats, Ints
from cem_pipeline.support.progress import progress

SHOTS_AT_ONCE = 64
_STEPS_AT_ONCE = 8
_POINTS_AT_ONCE = 32
_KEPT_WEIGHTS = 10**7
_FAINT = 1e-6  # of a load's largest entry


class Implicit(Integrator):
    """With `is_rough`, the shots reach beyond the band, and the solution says by how much."""

    def __init__(
        self, stepper: Stepper, recording: Listening, near_source: bool, laguerre: Laguerre, is_rough: bool
    ) -> None:
        super().__init__(stepper.scheme, recording, near_source)
        self.stepper = stepper
        self._laguerre = laguerre
        self._is_rough = is_rough
        self._weights = lru_cache(max(2, _KEPT_WEIGHTS // (laguerre.steps * len(recording.trace_times) + 10**4)))(
            self._output_weights
        )

    def _integrate(self, shots: Sequence[Shot], terms: Sequence[Term], forces: Floats) -> Solution:
        scheme, recording, stepper = self.scheme, self.recording, self.stepper
        loads, owners, signals = self._columns(shots, terms, forces)
        loads, sizes = normalised(stepper.inward(loads))
        steps, times = self._laguerre.steps, len(recording.snapshots)
        readings = np.zeros((steps, recording.receiver_count, len(owners)), stepper.dtype)
        echoes, recent = np.zeros((steps, len(owners))), []
        fields = np.zeros((len(owners), 2 * times, scheme.dimension))  # the pressures, and then their integrals
        weights = [self._weights(signal)[1] for signal in signals] if times else []
        level, histories = self._take_out_resting(loads, signals)
        for n, pressure in enumerate(self._steps(loads)):
            self._probe.read(pressure, readings[n])
            if self._is_rough:
                echoes[n] = np.einsum("uc,uc->c", loads, pressure)
            if times:
                recent.append(pressure.T.copy())
                if len(recent) == _STEPS_AT_ONCE or n == steps - 1:
                    shares = np.stack([each[n + 1 - len(recent) : n + 1].T for each in weights])
                    fields += shares @ np.stack(recent, axis=1, dtype=float)
                    recent.clear()

        readings += self._probe.reading(level)[:, None] * histories[:, None]
        for field, history, each in zip(fields, histories.T, weights, strict=False):
            field[:times] += np.outer(history @ each[:, :times], level)

        traces = np.zeros((len(shots), recording.receiver_count, len(recording.trace_times)))
        snapshots = np.zeros((2, scheme.dimension, len(shots), times))
        doubts = Doubts(dropping=stepper.error)
        for column, (shot, signal, size) in enumerate(zip(owners, signals, sizes, strict=True)):
            if traces.size:
                both = size * self._probe.sizes
                traces[shot] += (heard := (readings[..., column].T * both[:, None]) @ self._weights(signal)[0])
                doubts |= self._doubts(heard, both, signal)
            snapshots[:, :, shot] += size * fields[column].reshape(2, times, scheme.dimension).mT
        pressure, integral = (stepper.outward(field.reshape(scheme.dimension, -1)) for field in snapshots)
        velocities = initial_velocities(scheme, shots) if times else None
        solution = self._solution_from(stepper, len(shots), pressure, integral, velocities, traces)
        beyond = (share_beyond(self._laguerre, *pair) for pair in zip(echoes.T, signals, strict=True))
        return replace(solution, doubts=doubts | Doubts(max(beyond) if self._is_rough else 0.0))

    def _doubts(self, traces: Floats, sizes: Floats, signal: Wavelet | None) -> Doubts:
        """`sizes` are those of each trace's two loads. Steps of that size would be heard at the source itself."""
        at_source = sizes * np.linalg.norm(self._weights(signal)[0])
        loudest = float(np.max(np.linalg.norm(traces, axis=-1) / np.where(at_source, at_source, 1.0), initial=0.0))
        return Doubts(0.0, self.stepper.error, self.stepper.noise / loudest if loudest else math.inf)

    def _columns(
        self, shots: Sequence[Shot], terms: Sequence[Term], forces: Floats
    ) -> tuple[Floats, list[int], list[Wavelet | None]]:
        """The loads to step, with the shot and the function of time of each.

        An initial pressure is a load that acts in an instant, and an initial velocity one that acts for ever.
        """
        driven = [term.shot for term in terms]
        pressed = [number for number, shot in enumerate(shots) if shot.initial_pressure is not None]
        moving = [number for number, shot in enumerate(shots) if shot.initial_velocity is not None]
        loads = [forces, initial_pressure_loads(self.scheme, [shots[number] for number in pressed])]
        if moving:
            loads.append(-self.stepper.outflow(initial_velocity_loads(self.scheme, [shots[n] for n in moving])))
        signals = [*(term.wavelet for term in terms), *[None] * len(pressed), *[Constant()] * len(moving)]
        return np.hstack(loads), driven + pressed + moving, signals

    def _take_out_resting(self, loads: Floats, signals: list[Wavelet | None]) -> tuple[Floats, Floats]:
        """The uniform pressure of a closed box, and its steps for each load, which loses its share of it.

        It never decays and its ∫p dt grows without bound, so the least error in it would grow with the run. A
        wavelet that leaves none behind keeps it, because taking it out would spread errors to where no wave has come.
        """
        resting = self.stepper.resting()
        if resting is None or all(map(_is_balanced, set(signals))):
            return np.zeros(len(loads)), np.zeros((self._laguerre.steps, loads.shape[1]), self.stepper.dtype)
        level, inertia = resting
        amounts = level @ loads / (level @ inertia)
        loads -= np.outer(inertia, amounts)
        free_steps = np.minimum(2 * np.arange(self._laguerre.steps) + 1, 4)  # those where K = 0
        return level, np.outer(free_steps, amounts).astype(self.stepper.dtype)

    def _steps(self, loads: Floats) -> Iterator[Floats]:
        with progress("Stepping", self._laguerre.steps) as advance:
            for _, pressure in zip(range(self._laguerre.steps), self.stepper.steps(iter([loads])), strict=False):
                yield pressure
                advance(1)

    def _output_weights(self, signal: Wavelet | None) -> tuple[Floats, Floats]:
        """From the steps to the traces, and to the snapshots of the pressure and of its integral."""
        laguerre, recording = self._laguerre, self.recording
        series = laguerre.series(signal) * laguerre.rate
        at_snapshots = [laguerre.weights(each, recording.snapshots) for each in (series, laguerre.integral(series))]
        return laguerre.weights(series, recording.trace_times), np.hstack(at_snapshots)

    def _receiver_loads(self, receivers: slice) -> Floats:
        return self.stepper.inward(self.scheme.loads([[receiver] for receiver in self.recording.receivers[receivers]]))

    @cached_property
    def _probe(self) -> "_Readers":
        probe = _Readers(self.stepper.dtype)
        for start in range(0, self.recording.receiver_count, _POINTS_AT_ONCE):
            probe.add(self._receiver_loads(slice(start, start + _POINTS_AT_ONCE)))
        return probe


class ByReceivers(Implicit):
    """The system is symmetric, so a receiver's wave, read with a shot's load, is that shot's trace there."""

    def solutions(self, shots: Sequence[Shot], receivers: slice) -> Iterator[Solution]:
        starts = range(0, len(shots), SHOTS_AT_ONCE)
        sources, greens = _Readers(self.stepper.dtype), []
        for start in starts:
            forces, green = self._project(terms_of(shots[start : start + SHOTS_AT_ONCE]))
            sources.add(self.stepper.inward(forces))
            greens.append(None if green is None else green[:, receivers].copy())
        loads, sizes = normalised(self._receiver_loads(receivers))
        readings = np.zeros((self._laguerre.steps, len(shots), len(sizes)), self.stepper.dtype)
        level, histories = self._take_out_resting(loads, [shot.wavelet for shot in shots])
        heard = sources.reading(level)
        for reading, history, pressure in zip(readings, histories, self._steps(loads), strict=True):
            sources.read(pressure, reading)
            reading += np.outer(heard, history)
        for start, green in zip(starts, greens, strict=True):
            some = terms_of(shots[start : start + SHOTS_AT_ONCE])  # each shot has one
            traces = np.empty((len(some), len(sizes), len(self.recording.trace_times)))
            doubts = Doubts()
            for wavelet, numbers in by_wavelet(some).items():
                both = np.outer(sources.sizes[rows := start + np.array(numbers)], sizes)
                traces[numbers] = heard = np.tensordot(readings[:, rows] * both, self._weights(wavelet)[0], (0, 0))
                doubts |= self._doubts(heard, both, wavelet)
            yield self._completed(some, replace(Solution.of_traces(traces), doubts=doubts), green)


class _Readers:
    """Loads as rows, in groups that are each dense over the unknowns that they touch."""

    def __init__(self, dtype: type[np.floating]) -> None:
        self.sizes: Floats = np.zeros(0)  # taken out of the rows, so that any units fit single precision
        self._dtype = dtype
        self._panels: list[tuple[slice, Ints, Floats]] = []

    def add(self, loads: Floats) -> None:
        touched = np.flatnonzero(loads.any(axis=1))
        loads, sizes = normalised(loads[touched])
        for start in range(0, len(sizes), _POINTS_AT_ONCE):
            rows = loads[:, start : start + _POINTS_AT_ONCE].T
            used, first = np.flatnonzero(np.abs(rows).max(axis=0) > _FAINT), len(self.sizes) + start
            self._panels.append(
                (slice(first, first + len(rows)), touched[used], rows[:, used].astype(self._dtype, "C"))
            )
        self.sizes = np.concatenate([self.sizes, sizes])

    def read(self, pressure: Floats, out: Floats) -> None:
        for rows, unknowns, panel in self._panels:
            panel.dot(pressure.take(unknowns, axis=0), out=out[rows])

    def spread(self, amounts: Floats, size: int) -> Floats:
        """The transpose of `read`."""
        loads = np.zeros((size, amounts.shape[1]), self._dtype)
        for rows, unknowns, panel in self._panels:
            loads[unknowns] += panel.T.dot(amounts[rows].astype(self._dtype))
        return loads

    def reading(self, pressure: Floats) -> Floats:
        self.read(pressure.astype(self._dtype), out := np.zeros(len(self.sizes), self._dtype))
        return out


def _is_balanced(signal: Wavelet | None) -> bool:
    """Whether ∫∫w dt comes back to zero."""
    if signal is None or signal._is_abrupt():
        return False
    times = np.linspace(max(signal._knots()[0], 0.0), signal._knots()[-1], 2**14)
    twice = signal(times).cumsum().cumsum()
    return bool(abs(twice[-1]) <= 0.01 * np.abs(twice).max())


def normalised(loads: Floats) -> tuple[Floats, Floats]:
    sizes = np.abs(loads).max(axis=0, initial=0.0)
    return loads / np.where(sizes, sizes, 1.0), sizes
