"""The modal integrator, exact in time.

With p = Φ a and v = v⁰ + M_v⁻¹R Φ b, each mode is an oscillator: ḃ = a and ȧ + ω² b = Φᵀ(F − Rᵀv⁰).
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from cem_pipeline.model.shot import Shot, has_initial_data
from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.online.integrators.gathers import CompressedGathers, plain_gathers
from cem_pipeline.online.integrators.integrator import (
    Integrator,
    Listening,
    Solution,
    Term,
    by_wavelet,
    initial_pressure_loads,
    initial_velocities,
)
from cem_pipeline.online.integrators.normal_modes import normal_modes
from cem_pipeline.online.integrators.oscillators import above_zero, pushed, released, response
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.support.arrays import Complexes, Floats

_KEPT_WAVELETS = 8


class Modal(Integrator):
    def __init__(self, scheme: Scheme, recording: Listening, near_source: bool) -> None:
        super().__init__(scheme, recording, near_source)
        modes = normal_modes(scheme)
        self._shapes = modes.shapes
        self._frequencies = above_zero(modes.frequencies, recording.end)
        self._kept_gathers: dict[Wavelet, Callable[[Floats, Floats], None]] = {}

    def _integrate(self, shots: Sequence[Shot], terms: Sequence[Term], forces: Floats) -> Solution:
        recording, sources = self.recording, forces.T @ self._shapes
        traces = np.zeros((len(shots), recording.receiver_count, len(recording.trace_times)))
        motion = np.zeros((len(self._frequencies), len(shots), len(recording.snapshots)), complex)  # a + iωb
        for wavelet, numbers in (groups := by_wavelet(terms)).items():
            owners = [terms[number].shot for number in numbers]
            if traces.size:
                out = traces if len(groups) == 1 and len(numbers) == len(shots) else traces[owners]
                self._gathers(wavelet, len(numbers))(sources[numbers], out)
                if out is not traces:
                    traces[owners] += out
            if motion.size:
                answers = response(wavelet, self._frequencies, recording.snapshots)
                motion[:, owners] += sources[numbers].T[:, :, None] * answers[:, None]
        velocities = initial_velocities(self.scheme, shots)
        if any(map(has_initial_data, shots)):
            self._add_unforced(shots, velocities, traces, motion)
        flat = motion.reshape(len(motion), motion[0].size)
        pressure, integral = (
            self._shapes @ part for part in (flat.real.copy(), flat.imag / self._frequencies[:, None])
        )
        return self._solution_from(self.scheme, len(shots), pressure, integral, velocities, traces)

    def _add_unforced(
        self, shots: Sequence[Shot], velocities: Floats | None, traces: Floats, motion: Complexes
    ) -> None:
        starts = initial_pressure_loads(self.scheme, shots).T @ self._shapes
        outflows = 0 * starts if velocities is None else self.scheme.divergence(velocities).T @ self._shapes
        for number in (number for number, shot in enumerate(shots) if has_initial_data(shot)):
            initial = starts[number], outflows[number]
            motion[:, number] += self._unforced(*initial, self.recording.snapshots)
            if traces.size:
                traces[number] += self._at_receivers @ self._unforced(*initial, self.recording.trace_times).real.copy()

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
        return np.asarray(self.scheme.probe(self.recording.receivers) @ self._shapes)
