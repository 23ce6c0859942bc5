"""The exact motion of oscillators with ḃ = a and ȧ + ω² b = w(t), from rest."""

import math

import numpy as np
from numpy.polynomial import legendre
from scipy.special import spherical_jn

from cem_pipeline.model.wavelets import Wavelet
from cem_pipeline.support.arrays import Complexes, Floats

_TERMS = 8  # of the polynomial on each piece of a wavelet
_PIECES_AT_ONCE = 256
_NEGLIGIBLE_PHASE = 1e-9


def response(signal: Wavelet | None, frequencies: Floats, times: Floats) -> Complexes:
    """a + iωb = ∫₀ᵗ exp(iω(t − s)) w(s) ds as (frequency, time), for ascending times. None is an impulse at time 0.

    A wavelet is a polynomial on short pieces, and each is integrated in closed form:
    ∫₋₁¹ Pₖ(x) exp(−iθx) dx = 2 (−i)ᵏ jₖ(θ). So the accuracy does not depend on ω.
    """
    ringing: Complexes = np.exp(1j * np.outer(frequencies, times))
    if signal is None:
        return ringing
    edges = np.union1d(np.clip(signal._knots(), 0, times[-1]), np.append(times, 0.0))
    middles = (edges[1:] + edges[:-1]) / 2
    halves = np.diff(edges) / 2
    nodes, weights = legendre.leggauss(_TERMS)
    orders = np.arange(_TERMS)
    to_series = legendre.legvander(nodes, _TERMS - 1) * weights[:, None] * (2 * orders + 1) * (-1j) ** orders
    series = halves[:, None] * signal(middles[:, None] + halves[:, None] * nodes) @ to_series

    # Most pieces have one of a few lengths, and share their Bessel functions.
    active = np.flatnonzero(series.any(axis=1))
    lengths = np.round(halves[active] / (times[-1] or 1.0), 14)
    outputs = np.searchsorted(times, edges[1:])
    sums = np.zeros((len(times), len(frequencies)), complex)
    for length in np.unique(lengths):
        alike = active[lengths == length]
        bessel = spherical_jn(orders[:, None], halves[alike[0]] * frequencies)
        for pieces in np.array_split(alike, math.ceil(len(alike) / _PIECES_AT_ONCE)):
            integrals = (series[pieces] @ bessel) * np.exp(-1j * np.outer(middles[pieces], frequencies))
            np.add.at(sums, outputs[pieces], integrals)
    ringing *= np.cumsum(sums, axis=0).T
    return ringing


def above_zero(frequencies: Floats, end: float) -> Floats:
    """A null mode has ω = 0. Over the run this is the same to rounding, and it can be divided by."""
    return np.maximum(frequencies, _NEGLIGIBLE_PHASE / end)
