"""The modal integrator with absorbing sides: the undamped solution, and what the pads take from it."""

from collections.abc import Callable, Sequence

import numpy as np

from cem_pipeline.model.shot import Shot
from cem_pipeline.model.survey import Recording
from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.online.integrators.absorption import Absorption, inverse_frequencies
from cem_pipeline.online.integrators.integrator import by_wavelet
from cem_pipeline.online.integrators.modal import Excitation, Modal
from cem_pipeline.online.integrators.normal_modes import normal_modes
from cem_pipeline.online.integrators.oscillators import response
from cem_pipeline.online.scheme import Scheme
from cem_pipeline.support.arrays import Complexes, Floats
from cem_pipeline.support.limits import memory_limit


class DampedModal(Modal):
    """`top` is the highest frequency of all the survey's shots, or None if one of them has none."""

    def __init__(
        self, scheme: Scheme, recording: Recording, near_source: bool, top: float | None, by_receivers: bool
    ) -> None:
        super().__init__(scheme, recording, near_source)
        self._absorption = Absorption(scheme, normal_modes(scheme), top, recording.end)
        self._kept = slice(self._absorption.count)
        kernel_bytes = 4 * self._absorption.count * recording.receiver_count * len(self._absorption.kick_times)
        self._by_receivers = by_receivers and kernel_bytes < 0.25 * memory_limit()
        self._kernel: Floats | None = None
        self._kernel_scale = 1.0

    def _respond(self, shots: Sequence[Shot], excitation: Excitation) -> tuple[Floats, Complexes]:
        traces, motion = super()._respond(shots, excitation)
        absorption, recording, kept = self._absorption, self.recording, self._kept
        to_traces = absorption.weights(recording.trace_times)
        if self._by_receivers and shots[0].wavelet is not None:
            sources = excitation.sources[:, kept]
            scale = np.abs(sources).max(axis=1, keepdims=True).clip(min=1e-300)
            samples = (sources / scale).astype(np.float32) @ self._receiver_kernel(shots[0].wavelet).T
            samples = (samples * scale * self._kernel_scale).reshape(len(shots), len(to_traces), -1)
            return traces + samples.transpose(0, 2, 1) @ to_traces, motion

        to_snapshots = absorption.weights(recording.snapshots)
        samples = np.empty((len(shots), recording.receiver_count, len(to_traces)))
        for sample, difference in enumerate(absorption.differences(self._undamped(shots, excitation))):
            if samples.size:
                samples[..., sample] = (self._at_receivers[:, kept] @ difference.real.copy()).T
            for snapshot in np.flatnonzero(to_snapshots[sample]):
                motion[kept, :, snapshot] += to_snapshots[sample, snapshot] * difference
        return traces + samples @ to_traces, motion

    def _undamped(self, shots: Sequence[Shot], excitation: Excitation) -> Callable[[int], Complexes]:
        frequencies, times = self._frequencies[self._kept], self._absorption.kick_times
        sources, starts, outflows = (part[:, self._kept].T for part in vars(excitation).values())
        driven = [(numbers, response(wavelet, frequencies, times)) for wavelet, numbers in by_wavelet(shots).items()]
        # The pad also damps the initial velocity, which b leaves out.
        initial = starts + 1j * outflows * inverse_frequencies(self._frequencies)[self._kept, None]

        def at_kick(kick: int) -> Complexes:
            motion: Complexes = initial * np.exp(1j * frequencies * times[kick])[:, None]
            for numbers, unit in driven:
                motion[:, numbers] += sources[:, numbers] * unit[:, kick, None]
            return motion

        return at_kick

    def _receiver_kernel(self, wavelet: Wavelet) -> Floats:
        """By reciprocity, stepping the receivers once serves every shot. It is (sample and receiver, mode)."""
        if self._kernel is None:
            absorption, receivers = self._absorption, self._at_receivers[:, self._kept].T
            unit = response(wavelet, self._frequencies[self._kept], absorption.kick_times)
            self._kernel_scale = float(np.abs(receivers).max() * np.abs(unit).max()) or 1.0
            kernel = np.empty((len(absorption.kick_times) + 1, *receivers.T.shape), np.float32)
            for sample, difference in enumerate(absorption.differences(lambda kick: receivers * unit[:, kick, None])):
                kernel[sample] = difference.real.T / self._kernel_scale
            self._kernel = kernel.reshape(-1, absorption.count)
        return self._kernel
