"""The modal integrator, exact in time.

With p = Φ a and v = v⁰ + M_v⁻¹R Φ b, each mode is an oscillator: ḃ = a and ȧ + ω² b = Φᵀ(F − Rᵀv⁰).
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cem_pipeline.arrays import Floats
from cem_pipeline.model.shot import Shot, has_initial_data
from cem_pipeline.model.survey import Recording
from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.online.gathers import ModalResponse, compressed_response, plain_response
from cem_pipeline.online.integrator import Integrator, Solution, by_wavelet, initial_pressure_loads, initial_velocities
from cem_pipeline.online.multiscale import MultiscaleScheme
from cem_pipeline.online.normal_modes import normal_modes
from cem_pipeline.online.oscillators import response

_KEPT_RESPONSES = 8


class Modal(Integrator):
    def __init__(self, scheme: MultiscaleScheme, recording: Recording, near_source: bool) -> None:
        super().__init__(scheme, recording, near_source)
        modes = normal_modes(scheme)
        self._shapes = modes.shapes
        # The constant pressure has ω = 0. Over the run, this is the same to rounding, and it can be divided by.
        self._frequencies = np.maximum(modes.frequencies, 1e-9 / recording.end)
        self._compressed: dict[Wavelet, ModalResponse] = {}

    def _integrate(self, shots: Sequence[Shot], forces: Floats) -> Solution:
        sources = forces.T @ self._shapes
        started = [number for number, shot in enumerate(shots) if has_initial_data(shot)]
        velocities = initial_velocities(self.scheme, shots)
        amplitudes, outflows = np.zeros((2, *sources.shape))
        if started:
            amplitudes = initial_pressure_loads(self.scheme, shots).T @ self._shapes
        if velocities is not None:
            outflows = self.scheme.divergence(velocities).T @ self._shapes

        traces = np.zeros((len(shots), self.recording.receiver_count, len(self.recording.trace_times)))
        if traces.size:
            self._fill_driven(traces, shots, sources)
            for number in started:
                free, _ = self._swing(amplitudes[number], outflows[number], self.recording.trace_times)
                traces[number] += self._at_receivers @ free
        if not self.recording.snapshots.size:
            nothing = np.zeros((len(shots), 0, self.scheme.dimension))
            return Solution(nothing, nothing, nothing[..., 0], traces)
        return Solution(*self._snapshots(shots, sources, amplitudes, outflows, velocities), traces)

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

    def _snapshots(
        self, shots: Sequence[Shot], sources: Floats, amplitudes: Floats, outflows: Floats, velocities: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        scheme, times = self.scheme, self.recording.snapshots
        swings = [self._swing(start, outflow, times) for start, outflow in zip(amplitudes, outflows, strict=True)]
        a, b = (np.stack(parts, axis=1) for parts in zip(*swings, strict=True))  # (mode, shot, time)
        for wavelet, numbers in by_wavelet(shots).items():
            driven = sources[numbers].T[:, :, None] * response(wavelet, self._frequencies, times)[:, None]
            a[:, numbers] += driven.real
            b[:, numbers] += driven.imag / self._frequencies[:, None, None]
        shape = a.shape
        a, b = a.reshape(len(a), -1), b.reshape(len(b), -1)
        velocity = scheme.velocity_mass.solve(scheme.gradient(self._shapes @ b))
        if velocities is not None:
            velocity += np.repeat(velocities, len(times), axis=1)
        energy = np.sum(a**2 + velocity * (scheme.velocity_mass @ velocity), axis=0) / 2
        pressure, velocity = (np.moveaxis(part.reshape(shape), 0, -1) for part in (self._shapes @ a, velocity))
        return pressure, velocity, energy.reshape(shape[1:])

    def _swing(self, start: Floats, outflow: Floats, times: Floats) -> tuple[Floats, Floats]:
        """a and b without a source, as (mode, time)."""
        omega, start, outflow = self._frequencies[:, None], start[:, None], outflow[:, None]
        sine = np.sin(omega * times) / omega
        return (
            start * np.cos(omega * times) - outflow * sine,
            start * sine - outflow * 2 * (np.sin(omega * times / 2) / omega) ** 2,
        )

    @cached_property
    def _at_receivers(self) -> Floats:
        return np.asarray(self.scheme.probe(self._receivers) @ self._shapes)
