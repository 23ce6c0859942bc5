"""Shots through implicit steps: each load is stepped once, and its wavelet is applied to what the observers kept."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse

from cem_pipeline.linalg.row_panels import ROWS_AT_ONCE, RowPanels
from cem_pipeline.model.wavelets import undelayed
from cem_pipeline.online.integrators.equation import FluxLaw
from cem_pipeline.online.integrators.excitation import Excitation, Loads, Signal
from cem_pipeline.online.integrators.implicit.band import share_beyond
from cem_pipeline.online.integrators.implicit.laguerre import Laguerre
from cem_pipeline.online.integrators.implicit.stepper import Stepper
from cem_pipeline.online.integrators.implicit.stepping import Stepping
from cem_pipeline.online.integrators.implicit.superposition import Columns, kernels, superposed
from cem_pipeline.online.integrators.integrator import (
    Integrator,
    Pending,
    Readout,
    Response,
    States,
    StepErrors,
    Watch,
    states_from_integrals,
    stretches,
)
from cem_pipeline.online.integrators.observers import Echoes, History, Readings, WeightedSums
from cem_pipeline.support.arrays import Floats, Ints

_KEPT_WEIGHTS = 10**7  # entries, over all signals
_KEPT_SERIES = 1000


def kept_weights(steps: int, samples: int) -> int:
    """The number of signals whose weights a probe keeps."""
    return min(max(_KEPT_WEIGHTS // max(steps * samples, 1), 2), _KEPT_SERIES)


class ImplicitProbe:
    """The readings in the stepper's unknowns, and the weights that take their steps to their times."""

    def __init__(self, integrator: "ImplicitIntegrator", readout: Readout) -> None:
        self.readout = readout
        self._integrator = integrator
        laguerre = integrator.laguerre
        kept = kept_weights(laguerre.steps, len(readout.times))
        self.weights = lru_cache(kept)(lambda signal: laguerre.weights(integrator.series(signal), readout.times))

    def loads(self, readings: slice | Ints) -> Floats:
        """The system is symmetric, so a reading's row is also a load."""
        rows = self.readout.rows(readings)
        return np.asarray(rows.T.toarray("C") if isinstance(rows, sparse.sparray) else rows.T)

    @cached_property
    def rows(self) -> RowPanels:
        stepper = self._integrator.stepper
        starts = range(0, self.readout.count, ROWS_AT_ONCE)
        batches = (stepper.inward(self.loads(slice(start, start + ROWS_AT_ONCE))) for start in starts)
        return RowPanels(batches, stepper.dtype)

    def noise(self, traces: Floats, sizes: Floats, signal: Signal, echo: Floats | None = None) -> StepErrors:
        """`sizes` are the products of each trace's two loads. Steps of that size are heard at the source itself.

        The weights of a jump are huge beyond the band, where no step has anything. So a jump needs those steps: `echo`.
        """
        weights = self.weights(signal)
        at_source = sizes * np.linalg.norm(weights if echo is None else echo @ weights)
        loudness = np.linalg.norm(traces, axis=-1) / np.where(at_source, at_source, 1.0)
        loudest = float(np.max(loudness, initial=0.0))
        return StepErrors(noise=self._integrator.stepper.noise / loudest if loudest else math.inf)

    def noise_of_sums(self, traces: Floats, row_sizes: Floats, load_sizes: Floats, loads: Loads) -> StepErrors:
        """Likewise for shots of many terms, whose largest stands for them all."""
        sizes = np.abs(loads.weights) * load_sizes[loads.columns]
        signal = loads.signals[int(sizes.argmax())]
        return self.noise(traces, sizes.max() * row_sizes, signal and undelayed(signal))


class ImplicitIntegrator(Integrator[ImplicitProbe]):
    """If it `is_broadband`, the shots reach beyond the band, and each response measures by how much."""

    def __init__(self, stepper: Stepper, laguerre: Laguerre, law: FluxLaw, is_broadband: bool) -> None:
        self.stepper = stepper
        self.laguerre = laguerre
        self.law = law
        self.is_broadband = is_broadband
        self.series = lru_cache(_KEPT_SERIES)(lambda signal: laguerre.series(signal) * laguerre.rate)

    def probe(self, readout: Readout) -> ImplicitProbe:
        return ImplicitProbe(self, readout)

    def respond(self, excitation: Excitation) -> "ImplicitResponse":
        return ImplicitResponse(self, excitation)


@dataclass
class _Run:
    """Stepped columns, each of which adds to one shot. `series` has what is left to apply of their signals."""

    stepping: Stepping
    shots: Sequence[int]
    series: list[Floats]


class ImplicitResponse(Response[ImplicitProbe]):
    """It chooses its `Columns` when it runs, from all that has been asked of it."""

    def __init__(self, integrator: ImplicitIntegrator, excitation: Excitation) -> None:
        self.integrator = integrator
        self._excitation = excitation
        self._loads = excitation.as_loads(integrator.law)
        self._probes: list[ImplicitProbe] = []
        self._heard: dict[ImplicitProbe, tuple[Stepping, Readings]] = {}  # once it has run
        self._reads_traces_alone = True
        self._needs_whole_steps = False
        self._echoes: Floats | None = None  # what each load hears of itself, as (step, column)
        self.errors = StepErrors(dropping=integrator.stepper.error)

    @cached_property
    def by_shot(self) -> _Run:
        return self._start(self.integrator.laguerre.steps)

    def traces(self, probe: ImplicitProbe) -> Pending[Floats]:
        self._probes.append(probe)
        return partial(self._traces, probe)

    def states(self, times: Floats) -> Pending[States]:
        self._reads_traces_alone = False
        return partial(self._states, self._sums(self.by_shot, self.integrator.laguerre, times, with_integrals=True))

    def stream(self, times: Floats, watch: Watch) -> Pending[None]:
        """A time needs half of all the steps before it. So each further stretch takes them again, up to its end."""
        self._reads_traces_alone = False
        laguerre = self.integrator.laguerre
        first, *others = stretches(times, len(self._loads.values) * len(self.by_shot.shots))
        sums = [self._sums(self.by_shot, laguerre, first, with_integrals=False)]

        def finish() -> None:
            watch(slice(None), sums.pop()()[0])
            for some in others:
                shorter = replace(laguerre, end=float(some[-1]))
                run = self._start(shorter.steps)
                sums.append(self._sums(run, shorter, some, with_integrals=False))
                run.stepping.take_out_resting_mode(self._loads.signals)
                run.stepping.run()
                del run
                watch(slice(None), sums.pop()()[0])

        return finish

    def history(self) -> History:
        """Keep every step of `by_shot`, in the stepper's unknowns and over its sizes."""
        stepping = self.by_shot.stepping
        history = History(len(stepping.loads), self.integrator.laguerre.steps, len(stepping.sizes))
        stepping.observers.append(history)
        self._reads_traces_alone = False
        self._needs_whole_steps = True
        return history

    def run(self) -> None:
        laguerre = self.integrator.laguerre
        if self._columns is Columns.LOADS:
            stepping = Stepping(self.integrator.stepper, laguerre.steps, self._loads.values)
        else:
            stepping = self.by_shot.stepping
        self._heard = {probe: (stepping, stepping.read_with(probe.rows)) for probe in self._probes}
        if not self._needs_whole_steps:
            stepping.take_out_resting_mode(self._loads.signals)
        if not self.integrator.is_broadband:
            stepping.run()
            return
        echoes = Echoes(stepping.loads, laguerre.steps)
        stepping.observers.append(echoes)
        stepping.run()
        self._echoes = echoes.values
        beyond = max(map(partial(share_beyond, laguerre), echoes.values.T, self._loads.signals))
        self.errors |= StepErrors(band_limit=laguerre.rate / (2 * np.pi), beyond_band=beyond)

    @property
    def _columns(self) -> Columns:
        counts = len(self._loads), self._loads.values.shape[1], self._excitation.shot_count
        return Columns.choose(*counts, self.integrator.is_broadband, self._reads_traces_alone)

    def _start(self, steps: int) -> _Run:
        integrator = self.integrator
        if self._columns is Columns.TERMS:
            loads = self._loads.separate()
            stepping = Stepping(integrator.stepper, steps, loads.values)
            return _Run(stepping, loads.shots, list(map(integrator.series, loads.signals)))
        shots = range(self._excitation.shot_count)
        drive = kernels(integrator.laguerre, integrator.series, self._loads, shots)
        as_stepped = (np.arange(integrator.laguerre.steps) < 2).astype(float)
        return _Run(Stepping(integrator.stepper, steps, self._loads.values, drive), shots, [as_stepped] * len(shots))

    def _traces(self, probe: ImplicitProbe) -> Floats:
        stepping, readings = self._heard[probe]
        steps = stepping.whole(readings, probe.rows)
        if self._columns is Columns.LOADS:
            return self._superposed(probe, stepping, steps)
        if self._columns is Columns.SHOTS:
            functions = self.integrator.laguerre.functions(probe.readout.times)
            traces = np.tensordot(steps * np.outer(probe.rows.sizes, stepping.sizes), functions, (0, 0))
            self.errors |= probe.noise_of_sums(
                traces.swapaxes(0, 1), probe.rows.sizes, stepping.load_sizes, self._loads
            )
            return np.ascontiguousarray(traces.swapaxes(0, 1))
        traces = np.zeros((self._excitation.shot_count, probe.readout.count, len(probe.readout.times)))
        for column, (shot, signal) in enumerate(zip(self._loads.shots, self._loads.signals, strict=True)):
            sizes = stepping.sizes[column] * probe.rows.sizes
            heard = (steps[..., column].T * sizes[:, None]) @ probe.weights(signal)
            traces[shot] += heard
            self.errors |= probe.noise(heard, sizes, signal, None if self._echoes is None else self._echoes[:, column])
        return traces

    def _superposed(self, probe: ImplicitProbe, stepping: Stepping, steps: Floats) -> Floats:
        integrator = self.integrator
        steps = steps * np.outer(probe.rows.sizes, stepping.sizes)
        traces = superposed(integrator.laguerre, integrator.series, self._loads, steps, probe.readout.times)
        self.errors |= probe.noise_of_sums(traces, probe.rows.sizes, stepping.sizes, self._loads)
        return traces

    def _sums(self, run: _Run, laguerre: Laguerre, times: Floats, with_integrals: bool) -> Pending[Floats]:
        """x, and then its integral, each as (unknown, shot, time)."""
        by_series = {}
        for series in {id(each): each for each in run.series}.values():
            parts = [series, laguerre.integral(series)] if with_integrals else [series]
            by_series[id(series)] = np.hstack([laguerre.weights(part[: laguerre.steps], times) for part in parts])
        weights = [by_series[id(series)] for series in run.series]
        stepping = run.stepping
        unknowns = len(stepping.loads)
        sums = WeightedSums(weights, unknowns)
        stepping.observers.append(sums)

        def finish() -> Floats:
            stepping.observers.remove(sums)
            totals = np.zeros((unknowns, 1 + with_integrals, self._excitation.shot_count, len(times)))
            with_rest = slice(None if self.integrator.law.keeps_null_mode else len(times))
            for column, shot in enumerate(run.shots):
                fields = sums.values[column]
                resting = weights[column].T[with_rest] @ stepping.resting_amounts[..., column]
                if resting.size:
                    fields[with_rest] += resting @ stepping.resting_shape.T
                totals[:, :, shot] += stepping.sizes[column] * fields.T.reshape(unknowns, -1, len(times))
            return self.integrator.stepper.outward(totals.reshape(unknowns, -1)).reshape(totals.shape).swapaxes(0, 1)

        return finish

    def _states(self, sums: Pending[Floats]) -> States:
        values, integrals = (each.reshape(len(each), -1) for each in sums())
        return states_from_integrals(self.integrator.law, self._excitation, values, integrals)
