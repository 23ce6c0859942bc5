"""Shots through implicit steps: each load is stepped once, and its wavelet is applied to what the observers kept."""

import math
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse

from cem_pipeline.linalg.row_panels import ROWS_AT_ONCE, RowPanels
from cem_pipeline.online.integrators.equation import FluxLaw
from cem_pipeline.online.integrators.excitation import Excitation, Signal
from cem_pipeline.online.integrators.implicit.band import share_beyond
from cem_pipeline.online.integrators.implicit.laguerre import Laguerre
from cem_pipeline.online.integrators.implicit.stepper import Stepper
from cem_pipeline.online.integrators.implicit.stepping import Stepping
from cem_pipeline.online.integrators.integrator import (
    Integrator,
    Pending,
    Readout,
    Response,
    States,
    StepErrors,
    states_from_integrals,
)
from cem_pipeline.online.integrators.observers import Echoes, History, Readings, WeightedSums
from cem_pipeline.support.arrays import Floats, Ints

_KEPT_WEIGHTS = 10**7  # entries, over all signals
_KEPT_SERIES = 1000


class ImplicitProbe:
    """The readings in the stepper's unknowns, and the weights that take their steps to their times."""

    def __init__(self, integrator: "ImplicitIntegrator", readout: Readout) -> None:
        self.readout = readout
        self._integrator = integrator
        laguerre = integrator.laguerre
        kept = min(max(_KEPT_WEIGHTS // max(laguerre.steps * len(readout.times), 1), 2), _KEPT_SERIES)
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


class ImplicitResponse(Response[ImplicitProbe]):
    def __init__(self, integrator: ImplicitIntegrator, excitation: Excitation) -> None:
        self.integrator = integrator
        self._excitation = excitation
        loads = excitation.as_loads(integrator.law)
        self.shots = loads.shots
        self.signals = loads.signals
        self._stepping = Stepping(integrator.stepper, integrator.laguerre.steps, loads.values)
        self.sizes = self._stepping.sizes
        self._needs_whole_steps = False
        self._echoes: Floats | None = None  # what each load hears of itself, as (step, column)
        self.errors = StepErrors(dropping=integrator.stepper.error)

    def traces(self, probe: ImplicitProbe) -> Pending[Floats]:
        return partial(self._traces, probe, self._stepping.read_with(probe.rows))

    def states(self, times: Floats) -> Pending[States]:
        laguerre = self.integrator.laguerre
        by_signal = {}  # the weights of x at each time, and then those of its integral
        for signal in set(self.signals):
            series = self.integrator.series(signal)
            by_signal[signal] = np.hstack(
                [laguerre.weights(part, times) for part in (series, laguerre.integral(series))]
            )
        weights = [by_signal[signal] for signal in self.signals]
        sums = WeightedSums(weights, len(self._stepping.loads))
        self._stepping.observers.append(sums)
        return partial(self._states, weights, sums)

    def history(self) -> History:
        """Keep every step, in the stepper's unknowns and over `sizes`."""
        history = History(len(self._stepping.loads), self.integrator.laguerre.steps, len(self.sizes))
        self._stepping.observers.append(history)
        self._needs_whole_steps = True
        return history

    def run(self) -> None:
        stepping = self._stepping
        laguerre = self.integrator.laguerre
        if not self._needs_whole_steps:
            stepping.take_out_resting_mode(self.signals)
        if not self.integrator.is_broadband:
            stepping.run()
            return
        echoes = Echoes(stepping.loads, laguerre.steps)
        stepping.observers.append(echoes)
        stepping.run()
        self._echoes = echoes.values
        beyond = max(map(partial(share_beyond, laguerre), echoes.values.T, self.signals))
        self.errors |= StepErrors(band_limit=laguerre.rate / (2 * np.pi), beyond_band=beyond)

    def _traces(self, probe: ImplicitProbe, readings: Readings) -> Floats:
        steps = self._stepping.whole(readings, probe.rows)
        traces = np.zeros((self._excitation.shot_count, probe.readout.count, len(probe.readout.times)))
        for column, (shot, signal) in enumerate(zip(self.shots, self.signals, strict=True)):
            sizes = self.sizes[column] * probe.rows.sizes
            heard = (steps[..., column].T * sizes[:, None]) @ probe.weights(signal)
            traces[shot] += heard
            self.errors |= probe.noise(heard, sizes, signal, None if self._echoes is None else self._echoes[:, column])
        return traces

    def _states(self, weights: list[Floats], sums: WeightedSums) -> States:
        stepping = self._stepping
        unknowns = len(stepping.loads)
        times = weights[0].shape[1] // 2
        totals = np.zeros((2, unknowns, self._excitation.shot_count, times))  # x, and then its integral
        for column, shot in enumerate(self.shots):
            fields = sums.values[column]
            resting = weights[column].T @ stepping.resting_amounts[..., column] @ stepping.resting_shape.T
            fields[:times] += resting[:times]
            if self.integrator.law.keeps_null_mode:
                fields[times:] += resting[times:]
            totals[:, :, shot] += self.sizes[column] * fields.reshape(2, times, unknowns).mT
        values = self.integrator.stepper.outward(totals[0].reshape(unknowns, -1))
        integrals = self.integrator.stepper.outward(totals[1].reshape(unknowns, -1))
        return states_from_integrals(self.integrator.law, self._excitation, values, integrals)
