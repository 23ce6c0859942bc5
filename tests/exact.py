"""Exact waves of a point source of integral w(t), which share nothing with the package but the wavelet."""

import numpy as np
from scipy import integrate, special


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


def radial_velocity(wavelet, distance, times, speed):
    """With two axes."""
    stretch = np.cosh(u := np.linspace(0, 6, 3000))
    slopes = wavelet._slope(times[:, None] - distance / speed * stretch)
    return integrate.trapezoid(slopes * stretch, u) / (2 * np.pi * speed)


def constant_q(wavelet, distance, times, speed, density, quality, frequency, axes=2):
    """Kjartansson's medium, in which `speed` is the phase velocity at `frequency`."""
    count, interval = 16 * len(times), times[1]
    omega, gamma = 2 * np.pi * np.fft.rfftfreq(count, interval)[1:], np.arctan(1 / quality) / np.pi
    wavenumber = omega / speed * (omega / (2 * np.pi * frequency)) ** -gamma * (1 - 1j * np.tan(np.pi * gamma / 2))
    phase = wavenumber * distance
    green = np.exp(-1j * phase) / (2j * wavenumber) if axes == 1 else special.hankel2(0, phase) / 4j
    spectrum = np.fft.rfft(wavelet(interval * np.arange(count)))[1:] * density * 1j * omega * green
    return np.fft.irfft(np.append(0, spectrum), count)[: len(times)]
