"""The modal integrator, exact in time.

With p = Φ a and v = v⁰ + M_v⁻¹R Φ b, each mode is an oscillator: ḃ = a and ȧ + ω² b = Φᵀ(F − Rᵀv⁰).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from cem_pipeline.model.shot import Shot, has_initial_data
from cem_pipeline.model.survey import Recording
from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.online.integrators.gathers import CompressedGathers, plain_gathers
from cem_pipeline.online.integrators.integrator import (
    Integrator,
    Solution,
    by_wavelet,
    initial_pressure_loads,
    initial_velocities,
)
from cem_pipeline.online.integrators.normal_modes import normal_modes
from cem_pipeline.online.integrators.oscillators import above_zero, pushed, released, response
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.support.arrays import Complexes, Floats

_KEPT_WAVELETS = 8


@dataclass(frozen=True)
class Excitation:
    """Each is (shot, mode)."""

    sources: Floats  # ΦᵀF for a wavelet of 1
    starts: Floats  # a(0)
    outflows: Floats  # ΦᵀRᵀv⁰


class Modal(Integrator):
    def __init__(self, scheme: Scheme, recording: Recording, near_source: bool) -> None:
        super().__init__(scheme, recording, near_source)
        modes = normal_modes(scheme)
        self._shapes = modes.shapes
        self._frequencies = above_zero(modes.frequencies, recording.end)
        self._kept_gathers: dict[Wavelet, Callable[[Floats, Floats], None]] = {}

    def _integrate(self, shots: Sequence[Shot], forces: Floats) -> Solution:
        sources, velocities = forces.T @ self._shapes, initial_velocities(self.scheme, shots)
        starts, outflows = np.zeros((2, *sources.shape))
        if any(map(has_initial_data, shots)):
            starts = initial_pressure_loads(self.scheme, shots).T @ self._shapes
        if velocities is not None:
            outflows = self.scheme.divergence(velocities).T @ self._shapes
        traces, motion = self._respond(shots, Excitation(sources, starts, outflows))
        motion = motion.reshape(len(motion), motion[0].size)
        pressure, integral = (
            self._shapes @ part for part in (motion.real.copy(), motion.imag / self._frequencies[:, None])
        )
        return self._solution_from(self.scheme, len(shots), pressure, integral, velocities, traces)

    def _respond(self, shots: Sequence[Shot], excitation: Excitation) -> tuple[Floats, Complexes]:
        """The traces, and a + iωb as (mode, shot, snapshot)."""
        recording, sources = self.recording, excitation.sources
        traces = np.zeros((len(shots), recording.receiver_count, len(recording.trace_times)))
        motion = np.zeros((sources.shape[1], len(shots), len(recording.snapshots)), complex)
        if traces.size:
            self._fill_driven(traces, shots, sources)
        for wavelet, numbers in by_wavelet(shots).items() if motion.size else ():
            motion[:, numbers] = (
                sources[numbers].T[:, :, None] * response(wavelet, self._frequencies, recording.snapshots)[:, None]
            )
        for number in (number for number, shot in enumerate(shots) if has_initial_data(shot)):
            initial = excitation.starts[number], excitation.outflows[number]
            motion[:, number] += self._unforced(*initial, recording.snapshots)
            if traces.size:
                traces[number] += self._at_receivers @ self._unforced(*initial, recording.trace_times).real.copy()
        return traces, motion

    def _fill_driven(self, traces: Floats, shots: Sequence[Shot], sources: Floats) -> None:
        for wavelet, numbers in by_wavelet(shots).items():
            out = traces if len(numbers) == len(shots) else traces[numbers]
            self._gathers(wavelet, len(numbers))(sources[numbers], out)
            if out is not traces:
                traces[numbers] = out

    def _gathers(self, wavelet: Wavelet, shots: int) -> Callable[[Floats, Floats], None]:
        if wavelet in self._kept_gathers:
            return self._kept_gathers[wavelet]
        responses = np.ascontiguousarray(response(wavelet, self._frequencies, self.recording.trace_times).real)
        top = wavelet._top_frequency()
        # Compressing costs about as much as eight plain traces per sample.
        if top is None or wavelet._is_abrupt() or shots * self.recording.receiver_count < 8 * min(responses.shape):
            gathers: Callable[[Floats, Floats], None] = partial(plain_gathers, self._at_receivers, responses)
        else:
            gathers = CompressedGathers(self._at_receivers, responses, self._frequencies, top).fill
        if len(self._kept_gathers) == _KEPT_WAVELETS:
            self._kept_gathers.popitem()
        self._kept_gathers[wavelet] = gathers
        return gathers

    def _unforced(self, start: Floats, outflow: Floats, times: Floats) -> Complexes:
        return start[:, None] * released(self._frequencies, times) - outflow[:, None] * pushed(self._frequencies, times)

    @cached_property
    def _at_receivers(self) -> Floats:
        return np.asarray(self.scheme.probe(self._receivers) @ self._shapes)
