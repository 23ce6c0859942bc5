"""The same implicit steps run twice: forward from the shots, and then back from the receivers.

With A = s²M + K, a change of the medium changes the misfit by −Σₙ μₙᵀ (δA p)ₙ, where μ answers the adjoint sources in
reversed steps. Both waves lie below a quarter turn for each step, so every second step gives that sum.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, linalg, special

from cem_pipeline.model.attenuation import Losses
from cem_pipeline.model.shot import Shot
from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.online.integrators.implicit.integrator import Implicit, normalised
from cem_pipeline.online.integrators.integrator import Term
from cem_pipeline.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Waves:
    """Both waves of some shots, in the stepper's unknowns. Their products are to be multiplied by `scales`."""

    history: Floats  # (unknown, step, column)
    filters: list[tuple[Floats, Ints | slice, Floats]]  # for each wavelet: over the steps, its columns, and their shots
    adjoint: Floats  # (unknown, sample, shot)
    scales: Floats  # for each kind

    def forward(self, rows: Ints | slice) -> Floats:
        """As (unknown, kind, sample, shot). The kinds are p, s²p and, with attenuation, s²q(s) p."""
        history = self.history[rows]
        total = sum(steps @ (history[..., columns] @ shots) for steps, columns, shots in self.filters)
        return np.reshape(total, (len(history), len(self.scales), *self.adjoint.shape[1:]))


class Reversible(Implicit):
    """It keeps the steps of its latest shots."""

    def sent_back(self, sources: Floats, losses: Losses | None) -> Waves:
        """`sources` is the misfit's derivative by each sample, as (shot, receiver, sample)."""
        history, (owners, signals, sizes), count = self._history, self._latest, self._laguerre.steps
        del self._history
        drives = self._from_samples @ (sources * self._probe.sizes[:, None]).T.transpose(1, 0, 2)
        drives /= np.where(strengths := np.abs(drives).max(axis=(0, 1), initial=0.0), strengths, 1.0)
        adjoint = np.empty((len(history), (count + 1) // 2, len(sources)), np.float32)
        loads = (self._probe.spread(drives[:, n], len(history)) for n in reversed(range(count)))
        for n, pressure in zip(reversed(range(count)), self.stepper.steps(loads), strict=False):
            if n % 2 == 0:
                adjoint[:, n // 2] = pressure

        weights = np.eye(len(sources))[owners] * sizes[:, None] * strengths
        matrices = {signal: self._filters(signal, losses) for signal in signals}
        largest = np.max([np.abs(matrix).max(axis=(1, 2)) for matrix in matrices.values()], axis=0).clip(min=1e-300)
        filters: list[tuple[Floats, Ints | slice, Floats]] = []
        for signal, matrix in matrices.items():
            columns = np.flatnonzero([each == signal for each in signals]) if len(matrices) > 1 else slice(None)
            steps, shots = (matrix / largest[:, None, None]).reshape(-1, count), weights[columns] / (weights.max() or 1)
            filters.append((steps.astype(np.float32), columns, shots.astype(np.float32)))
        return Waves(history, filters, adjoint, -2 * weights.max() * largest)

    def _columns(
        self, shots: Sequence[Shot], terms: Sequence[Term], forces: Floats
    ) -> tuple[Floats, list[int], list[Wavelet | None]]:
        loads, owners, signals = super()._columns(shots, terms, forces)
        self._latest = owners, signals, normalised(self.stepper.inward(loads))[1]
        return loads, owners, signals

    def _take_out_resting(self, loads: Floats, signals: list[Wavelet | None]) -> tuple[Floats, Floats]:
        return super()._take_out_resting(loads, [])  # the steps that are kept must be whole

    def _steps(self, loads: Floats) -> Iterator[Floats]:
        self._history = np.empty((len(loads), self._laguerre.steps, loads.shape[1]), np.float32)
        for n, pressure in enumerate(super()._steps(loads)):
            self._history[:, n] = pressure
            yield pressure

    def _filters(self, signal: Wavelet | None, losses: Losses | None) -> Floats:
        """From the steps to every second of each kind, as (kind, sample, step).

        The steps answer a source with 1 − z times A⁻¹, so each kind is also divided by that.
        """
        laguerre, count = self._laguerre, self._laguerre.steps
        series, phases = laguerre.rate * laguerre.series(signal), self._phases
        z = np.exp(-1j * phases)
        second = fft.rfft(series, 4 * count) * laguerre.rate**2 * (1 - z) * _below(phases, 0.65) / (1 + z + 1e-9) ** 3
        spectra = [second, *([second * losses.relaxations(1j * laguerre.rate * np.tan(phases / 2))] if losses else [])]
        kernels = [np.pad(np.cumsum(laguerre.from_two_steps(series)), (0, 3 * count)), *fft.irfft(spectra, 4 * count)]
        return np.array([linalg.toeplitz(kernel[:count], kernel[-np.arange(count)])[::2] for kernel in kernels])

    @cached_property
    def _from_samples(self) -> Floats:
        """The transpose of taking steps to the traces' times, without what lies beyond the band."""
        count, functions = self._laguerre.steps, self._laguerre.functions(self.recording.trace_times)
        spectra = fft.rfft(functions, 4 * count, axis=0) * _below(self._phases, 0.52)[:, None]
        return np.asarray(fft.irfft(spectra, 4 * count, axis=0)[:count])

    @property
    def _phases(self) -> Floats:
        return np.asarray(2 * np.pi * fft.rfftfreq(4 * self._laguerre.steps))


def _below(phases: Floats, edge: float) -> Floats:
    """A smooth step down at that many half turns, which is exactly zero well beyond."""
    return np.asarray(special.erfc((phases / np.pi - edge) / 0.04) / 2 * (phases < (edge + 0.25) * np.pi))
