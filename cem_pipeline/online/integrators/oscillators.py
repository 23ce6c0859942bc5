"""The exact motion of oscillators with ḃ = a and ȧ + ω² b = load.

Each function gives a + iωb, as (frequency, time).
"""

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_jn

from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.support.arrays import Complexes, Floats

_TERMS = 8
_PIECES_AT_ONCE = 256


def response(wavelet: Wavelet, frequencies: Floats, times: Floats) -> Complexes:
    """The motion under a wavelet, ∫₀ᵗ exp(iω(t − s)) w(s) ds, for ascending times.

    The wavelet is a polynomial on short pieces, and each is integrated in closed form:
    ∫₋₁¹ Pₖ(x) exp(−iθx) dx = 2 (−i)ᵏ jₖ(θ). So the accuracy does not depend on ω.
    """
    edges = np.union1d(np.clip(wavelet._knots(), 0, times[-1]), np.append(times, 0.0))
    middles, halves = (edges[1:] + edges[:-1]) / 2, np.diff(edges) / 2
    nodes, weights = legendre.leggauss(_TERMS)
    orders = np.arange(_TERMS)
    to_series = legendre.legvander(nodes, _TERMS - 1) * weights[:, None] * (2 * orders + 1) * (-1j) ** orders
    series = halves[:, None] * wavelet(middles[:, None] + halves[:, None] * nodes) @ to_series

    # Most pieces have one of a few lengths, and share their Bessel functions.
    active = np.flatnonzero(series.any(axis=1))
    lengths = np.round(halves[active] / (times[-1] or 1.0), 14)
    outputs = np.searchsorted(times, edges[1:])
    sums = np.zeros((len(times), len(frequencies)), complex)
    for length in np.unique(lengths):
        alike = active[lengths == length]
        bessel = spherical_jn(orders[:, None], halves[alike[0]] * frequencies)
        for pieces in np.array_split(alike, -(-len(alike) // _PIECES_AT_ONCE)):
            integrals = (series[pieces] @ bessel) * np.exp(-1j * np.outer(middles[pieces], frequencies))
            np.add.at(sums, outputs[pieces], integrals)
    integral: Complexes = np.cumsum(sums, axis=0).T * np.exp(1j * np.outer(frequencies, times))
    return integral


def released(frequencies: Floats, times: Floats) -> Complexes:
    """The motion from a(0) = 1."""
    return np.asarray(np.exp(1j * np.outer(frequencies, times)))


def pushed(frequencies: Floats, times: Floats) -> Complexes:
    """The motion under a constant load of 1, in a form that stays accurate as ω goes to zero."""
    phase = np.outer(frequencies, times)
    return np.asarray((np.sin(phase) + 2j * np.sin(phase / 2) ** 2) / frequencies[:, None])


def above_zero(frequencies: Floats, end: float) -> Floats:
    """The constant pressure has ω = 0. Over the run this is the same to rounding, and it can be divided by."""
    return np.maximum(frequencies, 1e-9 / end)
