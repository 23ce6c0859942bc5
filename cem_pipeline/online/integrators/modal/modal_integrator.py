"""With x = Φ a and ∫x dt = Φ b, each mode is an oscillator: ḃ = a and ȧ + ω² b = ΦᵀF w(t)."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from cem_pipeline.online.integrators.equation import FluxLaw
from cem_pipeline.online.integrators.excitation import Excitation, Signal, columns_by_signal
from cem_pipeline.online.integrators.integrator import (
    Integrator,
    Pending,
    Readout,
    Response,
    States,
    Watch,
    states_from_integrals,
    stretches,
)
from cem_pipeline.online.integrators.modal.gather_products import CompressedGathers, PlainGathers
from cem_pipeline.online.integrators.modal.normal_modes import NormalModes
from cem_pipeline.online.integrators.modal.oscillators import above_zero, response
from cem_pipeline.support.arrays import Complexes, Floats, slabs

KEPT_SIGNALS = 8
_COPIES = 8  # of a state, while it is found
_COMPRESSING = 8  # plain traces for each sample cost about as much as compressing a signal's responses


class ModalProbe:
    """What the readings see of each mode."""

    def __init__(self, readings: Floats, frequencies: Floats, times: Floats) -> None:
        self.shape = len(readings), len(times)
        self._readings = readings
        self._most_functions = min(len(frequencies), len(times))
        responses = lru_cache(KEPT_SIGNALS)(lambda signal: response(signal, frequencies, times).real.copy())
        self._responses = responses
        self._compressed = lru_cache(KEPT_SIGNALS)(
            lambda signal, top: CompressedGathers(readings, responses(signal), frequencies, top)
        )

    def gathers(self, signal: Signal, shots: int) -> PlainGathers | CompressedGathers:
        """The quicker way to the traces of that many shots."""
        is_worthwhile = shots * len(self._readings) >= _COMPRESSING * self._most_functions
        top = signal._top_frequency() if is_worthwhile and signal and not signal._is_abrupt() else None
        return self._compressed(signal, top) if top else PlainGathers(self._readings, self._responses(signal))


@dataclass(frozen=True, eq=False)
class ModalIntegrator(Integrator[ModalProbe]):
    modes: NormalModes
    law: FluxLaw
    end: float

    @cached_property
    def frequencies(self) -> Floats:
        return above_zero(self.modes.frequencies, self.end)

    def probe(self, readout: Readout) -> ModalProbe:
        readings = np.asarray(readout.rows(slice(None)) @ self.modes.shapes)
        return ModalProbe(readings, self.frequencies, readout.times)

    def respond(self, excitation: Excitation) -> "ModalResponse":
        return ModalResponse(self, excitation)


class ModalResponse(Response[ModalProbe]):
    def __init__(self, integrator: ModalIntegrator, excitation: Excitation) -> None:
        self._integrator = integrator
        self._excitation = excitation
        loads = excitation.as_loads(integrator.law)
        loads = replace(loads, values=integrator.modes.shapes.T @ loads.values).separate()
        self._shots = np.array(loads.shots)
        self._groups = columns_by_signal(loads.signals)
        self._sources = np.ascontiguousarray(loads.values.T)  # (column, mode)

    def traces(self, probe: ModalProbe) -> Pending[Floats]:
        return partial(self._traces, probe)

    def states(self, times: Floats) -> Pending[States]:
        return partial(self._states, times)

    def stream(self, times: Floats, watch: Watch) -> Pending[None]:
        def finish() -> None:
            for some in stretches(times, _COPIES * self._sources.shape[1] * self._excitation.shot_count):
                motion = self._motion(some).real
                watch(slice(None), np.tensordot(self._integrator.modes.shapes, motion, 1))

        return finish

    def run(self) -> None:
        """There are no steps: each output is found in closed form."""

    def _traces(self, probe: ModalProbe) -> Floats:
        traces = np.zeros((self._excitation.shot_count, *probe.shape))
        is_one_to_one = len(self._groups) == 1 and np.array_equal(self._shots, np.arange(len(traces)))
        for signal, columns in self._groups.items():
            products = probe.gathers(signal, len(columns))
            if is_one_to_one:
                products.fill(self._sources[columns], traces)
                continue
            for some in slabs(len(columns), traces[0].size, fewest=len(traces)):
                gathers = np.zeros((len(columns[some]), *probe.shape))
                products.fill(self._sources[columns[some]], gathers)
                for shot, gather in zip(self._shots[columns[some]], gathers, strict=True):
                    traces[shot] += gather
        return traces

    def _motion(self, times: Floats) -> Complexes:
        """a + iωb, as (mode, shot, time)."""
        frequencies = self._integrator.frequencies
        motion = np.zeros((len(frequencies), self._excitation.shot_count, len(times)), complex)
        for signal, columns in self._groups.items():
            responses = response(signal, frequencies, times)
            for column in columns:
                motion[:, self._shots[column]] += self._sources[column, :, None] * responses
        return motion

    def _states(self, times: Floats) -> States:
        frequencies = self._integrator.frequencies
        flat = self._motion(times).reshape(len(frequencies), -1)
        shapes = self._integrator.modes.shapes
        values = shapes @ flat.real.copy()
        integrals = shapes @ (flat.imag / frequencies[:, None])
        return states_from_integrals(self._integrator.law, self._excitation, values, integrals)
