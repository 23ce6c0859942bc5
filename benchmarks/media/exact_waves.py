"""Exact waves of point sources in flat layers and around a cylinder. They share nothing with the package."""

from dataclasses import dataclass

import numpy as np
from scipy import special

TOP_FREQUENCY = 4.5  # the wavelets peak at 1
WIDEST_WAVENUMBER = 110.0


def synthesise(wavelet, times, green):
    """The pressure whose transform is s ŵ green(s), summed over complex frequencies."""
    period, samples = 2.5 * times[-1] + 5, 4096
    clock, decay = np.arange(samples) * period / samples, 9 / period
    kept = int(TOP_FREQUENCY * period)
    s = decay + 2j * np.pi * np.arange(kept) / period
    spectrum = np.fft.rfft(wavelet(clock) * np.exp(-decay * clock))[:kept] * s * green(s, period)
    fine = np.arange(8 * samples) * period / (8 * samples)
    return np.interp(times, fine, 8 * np.fft.irfft(spectrum, 8 * samples) * np.exp(decay * fine))


@dataclass
class Layers:
    """Layer i starts at the depth tops[i]. Positions are (z,) or (z, x)."""

    tops: np.ndarray
    speeds: np.ndarray
    densities: np.ndarray
    free_top: bool
    qualities: np.ndarray | None = None
    reference_frequency: float = 1.0

    def green(self, source, receiver, s, period):
        squares = (s[:, None] / self.speeds) ** 2 * self._dispersion(s)  # (s, layer)
        if len(source) == 1:
            return self._in_depth(np.sqrt(squares.T), source[0], receiver[0])
        width = period * self.speeds.max() + 20
        k = np.arange(0, WIDEST_WAVENUMBER, 2 * np.pi / width)
        taper = special.erfc(12 * (k / WIDEST_WAVENUMBER - 0.7)) / 2
        weights = np.where(k, 2, 1) * taper * np.cos(k * (receiver[1] - source[1])) / width
        decays = np.sqrt(squares.T[..., None] + k**2)
        whole = self._in_depth(decays, source[0], receiver[0])
        own = self._layer(source[0])
        if own != self._layer(receiver[0]):
            return whole @ weights
        # The direct wave converges slowly, and is known in closed form.
        direct = np.exp(-decays[own] * abs(receiver[0] - source[0])) / (2 * decays[own])
        closed = special.kv(0, np.sqrt(squares[:, own]) * np.linalg.norm(receiver - source)) / (2 * np.pi)
        return (whole - self.densities[own] * direct) @ weights + self.densities[own] * closed

    def _dispersion(self, s):
        if self.qualities is None:
            return 1.0
        gamma = np.arctan(1 / self.qualities) / np.pi
        return np.cos(np.pi * gamma / 2) ** 2 * (s[:, None] / (2 * np.pi * self.reference_frequency)) ** (-2 * gamma)

    def _layer(self, depth):
        return np.searchsorted(self.tops, depth, "right") - 1

    def _in_depth(self, decays, *depths):
        """The flow over the pressure is carried from the top and from the bottom to the upper point."""
        upper, lower = sorted(depths)
        cuts = np.union1d(self.tops, depths)
        above = 1e30 if self.free_top else decays[0] / self.densities[0]
        below, passed = decays[-1] / self.densities[-1], 1.0
        slabs = list(zip(cuts[:-1], np.diff(cuts), strict=True))
        for top, thickness in slabs:
            if top < upper:
                above, _ = self._through(decays, top, thickness, above)
        for top, thickness in reversed(slabs):
            if top >= upper:
                below, share = self._through(decays, top, thickness, below)
                passed = passed * (share if top < lower else 1.0)
        return passed / (above + below)

    def _through(self, decays, top, thickness, beyond):
        """The admittance before a slab, and the pressure after it over that before."""
        layer = self._layer(top)
        own, once = decays[layer] / self.densities[layer], np.exp(-decays[layer] * thickness)
        even, odd = 1 + once**2, 1 - once**2
        total = own * even + beyond * odd
        return own * (beyond * even + own * odd) / total, 2 * own * once / total


@dataclass
class Cylinder:
    """It lies in a fluid whose speed and density are 1, which holds the source and the receiver."""

    centre: np.ndarray
    radius: float
    speed: float
    density: float

    def green(self, source, receiver, s, period):
        first, second = (complex(*(point - self.centre)) for point in (source, receiver))
        orders = np.arange(int(2 * np.pi * TOP_FREQUENCY * self.radius) + 15)[:, None]
        outer, inner = s * self.radius, s * self.radius / self.speed
        inside = special.ivp(orders, inner) / special.iv(orders, inner) / (self.speed * self.density)
        echoes = (inside * special.iv(orders, outer) - special.ivp(orders, outer)) / (
            special.kvp(orders, outer) - inside * special.kv(orders, outer)
        )
        terms = echoes * special.kv(orders, s * abs(first)) * special.kv(orders, s * abs(second))
        scattered = np.sum(np.where(orders, 2, 1) * np.cos(orders * np.angle(second / first)) * terms, axis=0)
        return (special.kv(0, s * abs(second - first)) + scattered) / (2 * np.pi)
