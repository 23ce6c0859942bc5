"""Shots that are sums of delayed loads, such as the beams of a transducer.

In the steps, a wavelet and a delay are both convolutions, and so exact. A shot's terms can therefore be summed before
the steps, as loads that change from step to step, or after them, from what each load alone gave.
"""

from collections.abc import Callable
from enum import Enum, auto

import numpy as np
from scipy import fft

from cem_pipeline.model.wavelets import Delayed, undelayed
from cem_pipeline.online.integrators.excitation import Loads, Signal, columns_by_signal
from cem_pipeline.online.integrators.implicit.laguerre import Laguerre
from cem_pipeline.support.arrays import Floats, slabs

SUPERPOSED_SHOTS = 16  # at once


class Columns(Enum):
    """What each stepped column of a block stands for."""

    TERMS = auto()  # with its signal applied after the steps
    SHOTS = auto()  # whose terms are summed before the steps
    LOADS = auto()  # from which the shots are summed after the steps

    @staticmethod
    def choose(terms: int, loads: int, shots: int, is_broadband: bool, reads_traces_alone: bool) -> "Columns":
        """The fewest that serve. What a broadband term hears of itself tells what the band leaves out of it."""
        if is_broadband or terms <= shots:
            return Columns.TERMS
        return Columns.LOADS if reads_traces_alone and loads <= shots else Columns.SHOTS


def kernels(laguerre: Laguerre, series: Callable[[Signal], Floats], loads: Loads, shots: range) -> Floats:
    """What the steps of each column are convolved with for some shots, as (step, column, shot)."""
    owners = np.array(loads.shots)
    every_term = np.flatnonzero(np.isin(owners, shots))
    total = np.zeros((loads.values.shape[1], len(shots), laguerre.steps))
    for some in slabs(len(every_term), 2 * laguerre.steps):
        terms = every_term[some]
        by_term = _delayed_series(laguerre, series, [loads.signals[term] for term in terms]) * loads.weights[terms]
        np.add.at(total, (loads.columns[terms], owners[terms] - shots.start), by_term.T)
    return total.transpose(2, 0, 1)


def _delayed_series(laguerre: Laguerre, series: Callable[[Signal], Floats], signals: list[Signal]) -> Floats:
    """Each signal's series convolved with that of its delay, as (step, signal)."""
    sent = [signal and undelayed(signal) for signal in signals]
    pairs = zip(signals, sent, strict=True)
    delays = [each.delay if isinstance(each, Delayed) and each is not own else 0.0 for each, own in pairs]
    length = fft.next_fast_len(2 * laguerre.steps, real=True)
    spectra = fft.rfft(laguerre.delays(np.array(delays)), length, axis=0)
    for signal, places in columns_by_signal(sent).items():
        spectra[:, places] *= fft.rfft(series(signal), length)[:, None]
    return np.asarray(fft.irfft(spectra, length, axis=0)[: laguerre.steps])


def superposed(
    laguerre: Laguerre, series: Callable[[Signal], Floats], loads: Loads, steps: Floats, times: Floats
) -> Floats:
    """From each column's `steps` as (step, reading, column), to the traces as (shot, reading, time)."""
    length = fft.next_fast_len(2 * laguerre.steps, real=True)
    heard = fft.rfft(steps, length, axis=0)
    functions = laguerre.functions(times)
    traces = np.empty((max(loads.shots) + 1, steps.shape[1], len(times)))
    for first in range(0, len(traces), SUPERPOSED_SHOTS):
        shots = range(len(traces))[first : first + SUPERPOSED_SHOTS]
        sent = fft.rfft(kernels(laguerre, series, loads, shots), length, axis=0)
        summed = fft.irfft(heard @ sent, length, axis=0)[: laguerre.steps]
        traces[first : shots.stop] = np.tensordot(summed, functions, (0, 0)).swapaxes(0, 1)
    return traces
