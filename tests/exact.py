"""Exact waves of a point source of integral w(t), which share nothing with the package but the wavelet."""

import numpy as np
from scipy import integrate


def open_space(wavelet, distance, times, speed, density, axes=2):
    delayed = times - distance / speed
    if axes == 1:
        return density * speed / 2 * wavelet(delayed)
    if axes == 3:
        return density / (4 * np.pi * distance) * wavelet._slope(delayed)
    u = np.linspace(0, 6, 3000)
    return (
        density / (2 * np.pi) * integrate.trapezoid(wavelet._slope(times[:, None] - distance / speed * np.cosh(u)), u)
    )
