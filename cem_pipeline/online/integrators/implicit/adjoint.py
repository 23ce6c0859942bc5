"""The adjoint state: the same implicit steps run back from the readings.

With A = s²M + K, a change of the system changes a misfit by −Σₙ μₙᵀ (δA x)ₙ, where μ answers the adjoint sources in
reversed steps. Both waves lie below a quarter turn for each step, so every second step gives that sum.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy import fft, linalg, special

from cem_pipeline.online.integrators.implicit.implicit_integrator import ImplicitProbe, ImplicitResponse
from cem_pipeline.online.integrators.implicit.laguerre import Laguerre
from cem_pipeline.online.integrators.observers import History
from cem_pipeline.support.arrays import Complexes, Floats, Ints

_PADDING = 4  # times the steps, so that no filter wraps around
# Low-pass filters, in half turns for each step. The band ends at 0.5.
_ADJOINT_EDGE = 0.52  # just beyond the band, so that taking every second step aliases nothing
_DERIVATIVE_EDGE = 0.65  # well beyond it: this only tames s², which is infinite at 1
_EDGE_WIDTH = 0.04
_EDGE_REACH = 0.25  # from where a filter is exactly zero
_OFF_THE_POLE = 1e-9


class Kinds(Protocol):
    """Filters f(s) of the forward wave. The first is 1, and the last may be 1/s."""

    @property
    def has_integral(self) -> bool: ...

    def over_s(self, s: Complexes) -> Complexes:
        """f(s)/s for all the others, as (kind, s)."""


class _Filter(NamedTuple):
    """From the kept steps of the loads that share a signal, to their shots' waves."""

    over_steps: Floats  # (kind, sample, step)
    columns: Ints | slice
    to_shots: Floats  # (column, shot)


@dataclass(frozen=True)
class Waves:
    """Both waves of some shots, in the stepper's unknowns. Their products are to be multiplied by `scales`."""

    history: Floats  # (unknown, step, column)
    filters: list[_Filter]
    adjoint: Floats  # (unknown, sample, shot)
    scales: Floats  # for each kind

    def forward(self, rows: Ints | slice, kinds: slice) -> Floats:
        """The forward wave as (unknown, kind, sample, shot). The first kind is x itself."""
        history = self.history[rows]
        total = sum(
            each.over_steps[kinds].reshape(-1, history.shape[1]) @ (history[..., each.columns] @ each.to_shots)
            for each in self.filters
        )
        return np.reshape(total, (len(history), -1, *self.adjoint.shape[1:]))


def send_back(
    response: ImplicitResponse, history: History, probe: ImplicitProbe, sources: Floats, kinds: Kinds
) -> Waves:
    """`sources` is the misfit's derivative by each sample of the probe's traces, as (shot, reading, sample)."""
    laguerre = response.integrator.laguerre
    adjoint, strengths = _adjoint_steps(response, probe, sources, len(history.values))
    run = response.by_shot
    weights = np.eye(len(sources))[list(run.shots)] * run.stepping.sizes[:, None] * strengths
    groups: dict[int, list[int]] = {}
    for column, series in enumerate(run.series):
        groups.setdefault(id(series), []).append(column)
    matrices = [_kinds(laguerre, run.series[numbers[0]], kinds) for numbers in groups.values()]
    largest = np.max([np.abs(matrix).max(axis=(1, 2)) for matrix in matrices], axis=0).clip(min=1e-300)
    filters = []
    for matrix, numbers in zip(matrices, groups.values(), strict=True):
        columns = np.array(numbers) if len(groups) > 1 else slice(None)
        over_steps = matrix / largest[:, None, None]
        to_shots = weights[columns] / (weights.max() or 1)
        filters.append(_Filter(over_steps.astype(np.float32), columns, to_shots.astype(np.float32)))
    return Waves(history.values, filters, adjoint, -2 * weights.max() * largest)


def _adjoint_steps(
    response: ImplicitResponse, probe: ImplicitProbe, sources: Floats, unknowns: int
) -> tuple[Floats, Floats]:
    """Every second step of μ as (unknown, sample, shot), and the strength by which each shot's was divided."""
    laguerre = response.integrator.laguerre
    count = laguerre.steps
    scaled = sources * probe.rows.sizes[:, None]
    from_samples = _from_samples(laguerre, tuple(probe.readout.times.tolist()))
    drives = from_samples @ scaled.transpose(1, 2, 0)  # (reading, step, shot)
    strengths = np.abs(drives).max(axis=(0, 1), initial=0.0)
    drives /= np.where(strengths, strengths, 1.0)
    backwards = range(count - 1, -1, -1)
    loads = (probe.rows.transposed_times(drives[:, step], unknowns) for step in backwards)
    adjoint = np.empty((unknowns, (count + 1) // 2, len(sources)), np.float32)
    for step, state in zip(backwards, response.integrator.stepper.steps(loads), strict=False):
        if step % 2 == 0:
            adjoint[:, step // 2] = state
    return adjoint, strengths


def _kinds(laguerre: Laguerre, series: Floats, kinds: Kinds) -> Floats:
    """From the steps to every second step of each kind, as (kind, sample, step).

    The steps answer a source with 1 − z times A⁻¹, so each kind is also divided by that.
    """
    count = laguerre.steps
    length = _PADDING * count
    phases = _phases(count)
    z = np.exp(-1j * phases)
    s = laguerre.rate * (1 - z) / (1 + z + _OFF_THE_POLE)
    derivative = laguerre.rate * _low_pass(phases, _DERIVATIVE_EDGE) / (1 + z + _OFF_THE_POLE) ** 2
    spectra = fft.rfft(series, length) * derivative * kinds.over_s(s)
    # These two have a pole at s = 0, so they are summed step by step.
    plain, integral = (
        np.pad(np.cumsum(laguerre.from_two_steps(each)), (0, length - count))
        for each in (series, laguerre.integral(series))
    )
    kernels = [plain, *fft.irfft(spectra, length), *[integral] * kinds.has_integral]
    return np.array([linalg.toeplitz(kernel[:count], kernel[-np.arange(count)])[::2] for kernel in kernels])


@lru_cache(maxsize=2)
def _from_samples(laguerre: Laguerre, times: tuple[float, ...]) -> Floats:
    """The transpose of taking the steps to these times, without what lies beyond the band."""
    count = laguerre.steps
    spectra = fft.rfft(laguerre.functions(np.array(times)), _PADDING * count, axis=0)
    spectra *= _low_pass(_phases(count), _ADJOINT_EDGE)[:, None]
    return np.array(fft.irfft(spectra, _PADDING * count, axis=0)[:count])


def _phases(steps: int) -> Floats:
    return np.asarray(2 * np.pi * fft.rfftfreq(_PADDING * steps))


def _low_pass(phases: Floats, edge: float) -> Floats:
    half_turns = phases / np.pi
    return np.asarray(special.erfc((half_turns - edge) / _EDGE_WIDTH) / 2 * (half_turns < edge + _EDGE_REACH))
