"""Shots that are sums of delayed loads, such as the beams of a transducer.

In the steps, a wavelet and a delay are both convolutions, and so exact. A shot's terms can therefore be summed before
the steps, as loads that change from step to step, or after them, from what each load alone gave.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from cem_pipeline.model.wavelets import Delayed, undelayed
from cem_pipeline.online.integrators.excitation import Loads, Signal, columns_by_signal
from cem_pipeline.online.integrators.implicit.laguerre import Laguerre
from cem_pipeline.support.arrays import Floats

_SHOTS_AT_ONCE = 16


def kernels(laguerre: Laguerre, series: Callable[[Signal], Floats], loads: Loads, shots: range) -> Floats:
    """What the steps of each column are convolved with for some shots, as (step, column, shot)."""
    terms = np.flatnonzero(np.isin(loads.shots, shots))
    signals = [loads.signals[term] for term in terms]
    sent = [signal and undelayed(signal) for signal in signals]
    pairs = zip(signals, sent, strict=True)
    delays = [each.delay if isinstance(each, Delayed) and each is not own else 0.0 for each, own in pairs]
    length = fft.next_fast_len(2 * laguerre.steps, real=True)
    spectra = fft.rfft(laguerre.delays(np.array(delays)), length, axis=0)
    for signal, places in columns_by_signal(sent).items():
        spectra[:, places] *= fft.rfft(series(signal), length)[:, None]
    by_term = fft.irfft(spectra, length, axis=0)[: laguerre.steps] * loads.weights[terms]
    total = np.zeros((loads.values.shape[1], len(shots), laguerre.steps))
    np.add.at(total, (loads.columns[terms], np.take(loads.shots, terms) - shots.start), by_term.T)
    return total.transpose(2, 0, 1)


def superposed(
    laguerre: Laguerre, series: Callable[[Signal], Floats], loads: Loads, steps: Floats, times: Floats
) -> Floats:
    """From each column's `steps` as (step, reading, column), to the traces as (shot, reading, time)."""
    length = fft.next_fast_len(2 * laguerre.steps, real=True)
    heard = fft.rfft(steps, length, axis=0)
    functions = laguerre.functions(times)
    traces = np.empty((max(loads.shots) + 1, steps.shape[1], len(times)))
    for first in range(0, len(traces), _SHOTS_AT_ONCE):
        shots = range(len(traces))[first : first + _SHOTS_AT_ONCE]
        sent = fft.rfft(kernels(laguerre, series, loads, shots), length, axis=0)
        summed = fft.irfft(heard @ sent, length, axis=0)[: laguerre.steps]
        traces[first : shots.stop] = np.tensordot(summed, functions, (0, 0)).swapaxes(0, 1)
    return traces
