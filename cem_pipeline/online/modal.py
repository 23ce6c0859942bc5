"""The modal integrator, exact in time.

With p = Φ a and v = v⁰ + M_v⁻¹R Φ b, each mode is an oscillator: ḃ = a and ȧ + ω² b = Φᵀ(F − Rᵀv⁰).
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cem_pipeline.arrays import Complexes, Floats
from cem_pipeline.model.shot import Shot, has_initial_data
from cem_pipeline.model.survey import Recording
from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.online.gathers import ModalResponse, compressed_response, plain_response
from cem_pipeline.online.integrator import Integrator, Solution, by_wavelet, initial_pressure_loads, initial_velocities
from cem_pipeline.online.multiscale import MultiscaleScheme
from cem_pipeline.online.normal_modes import normal_modes
from cem_pipeline.online.oscillators import above_zero, pushed, released, response

_KEPT_RESPONSES = 8


class Modal(Integrator):
    def __init__(self, scheme: MultiscaleScheme, recording: Recording, near_source: bool) -> None:
        super().__init__(scheme, recording, near_source)
        modes = normal_modes(scheme)
        self._shapes = modes.shapes
        self._frequencies = above_zero(modes.frequencies, recording.end)
        self._compressed: dict[Wavelet, ModalResponse] = {}

    def _integrate(self, shots: Sequence[Shot], forces: Floats) -> Solution:
        sources = forces.T @ self._shapes
        started = [number for number, shot in enumerate(shots) if has_initial_data(shot)]
        velocities = initial_velocities(self.scheme, shots)
        starts, outflows = np.zeros((2, *sources.shape))
        if started:
            starts = initial_pressure_loads(self.scheme, shots).T @ self._shapes
        if velocities is not None:
            outflows = self.scheme.divergence(velocities).T @ self._shapes

        traces = np.zeros((len(shots), self.recording.receiver_count, len(self.recording.trace_times)))
        if traces.size:
            self._fill_driven(traces, shots, sources)
            for number in started:
                motion = self._unforced(starts[number], outflows[number], self.recording.trace_times)
                traces[number] += self._at_receivers @ motion.real.copy()
        motion = self._snapshot_motion(shots, sources, starts, outflows)
        pressure, integral = (
            self._shapes @ motion.real.copy(),
            self._shapes @ (motion.imag / self._frequencies[:, None]),
        )
        return self._solution_from(len(shots), pressure, integral, velocities, traces)

    def _fill_driven(self, traces: Floats, shots: Sequence[Shot], sources: Floats) -> None:
        for wavelet, numbers in by_wavelet(shots).items():
            out = traces if len(numbers) == len(shots) else traces[numbers]
            self._response(wavelet, len(numbers)).gathers(self._at_receivers, sources[numbers], out)
            if out is not traces:
                traces[numbers] = out

    def _response(self, wavelet: Wavelet, shots: int) -> ModalResponse:
        if wavelet in self._compressed:
            return self._compressed[wavelet]
        times = self.recording.trace_times
        samples, top = response(wavelet, self._frequencies, times).real, wavelet._top_frequency()
        # Compressing costs about as much as ten plain traces per sample.
        if top is None or shots * self.recording.receiver_count < 10 * min(samples.shape):
            return plain_response(samples)
        if len(self._compressed) == _KEPT_RESPONSES:
            self._compressed.popitem()
        self._compressed[wavelet] = compressed = compressed_response(samples, self._frequencies, top)
        return compressed

    def _snapshot_motion(self, shots: Sequence[Shot], sources: Floats, starts: Floats, outflows: Floats) -> Complexes:
        """a + iωb, with a column for each shot and snapshot."""
        times = self.recording.snapshots
        motion = np.stack([self._unforced(*initial, times) for initial in zip(starts, outflows, strict=True)], axis=1)
        for wavelet, numbers in by_wavelet(shots).items() if times.size else ():
            motion[:, numbers] += sources[numbers].T[:, :, None] * response(wavelet, self._frequencies, times)[:, None]
        return motion.reshape(len(motion), len(shots) * len(times))

    def _unforced(self, start: Floats, outflow: Floats, times: Floats) -> Complexes:
        return start[:, None] * released(self._frequencies, times) - outflow[:, None] * pushed(self._frequencies, times)

    @cached_property
    def _at_receivers(self) -> Floats:
        return np.asarray(self.scheme.probe(self._receivers) @ self._shapes)
