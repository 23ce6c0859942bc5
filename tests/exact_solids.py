"""Exact waves and speeds of solids in plane strain, which share nothing with the package but the wavelet.

Vectors are (x, z), where z stands for the grid's other axis. Waves are found for each value of the Laplace variable s,
on a line to the right of all poles, and come back by name as (receiver, time).
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

_RUNS = 4  # in a period of the transform
_FADING = 10.0  # e-folds over that period, so that nothing wraps around
_NEGLIGIBLE = 1e-4  # a share of the wavelet's spectrum
_BEYOND_RAYLEIGH = 5.0  # where the integral over wavenumbers is tapered, as a multiple of the largest of an S wave


@dataclass(frozen=True)
class Isotropic:
    """With a Q, each modulus follows Kjartansson, with a phase velocity of 1 + 1/4Q² times its speed at `frequency`."""

    vp: float
    vs: float
    density: float
    quality_p: float = np.inf
    quality_s: float = np.inf
    frequency: float = 1.0

    def speeds(self, s):
        """The complex ones of the P and the S wave."""
        for speed, quality in ((self.vp, self.quality_p), (self.vs, self.quality_s)):
            gamma = np.arctan(1 / quality) / np.pi
            at_reference = speed * (1 + 1 / (4 * quality**2)) * np.cos(np.pi * gamma / 2)
            yield at_reference * (s / (2 * np.pi * self.frequency)) ** gamma


class _Transform:
    """For times that are evenly spaced from 0."""

    def __init__(self, wavelet, times):
        self._times = times
        self._count = _RUNS * len(times)
        self._rate = _FADING / (self._count * times[1])
        longer = times[1] * np.arange(self._count)
        spectrum = np.fft.rfft(wavelet(longer) * np.exp(-self._rate * longer))
        kept = np.flatnonzero(np.abs(spectrum) > _NEGLIGIBLE * np.abs(spectrum).max())[-1] + 1
        self._spectrum = spectrum[:kept]
        self.s = self._rate + 2j * np.pi * np.fft.rfftfreq(self._count, times[1])[:kept]

    def traces(self, response):
        faded = np.fft.irfft(response * self._spectrum, self._count)
        return faded[..., : len(self._times)] * np.exp(self._rate * self._times)

    def motion(self, displacements):
        velocities = {f"velocity_{axis}": self.traces(self.s * u) for axis, u in displacements.items()}
        return velocities | {f"displacement_{axis}": self.traces(u) for axis, u in displacements.items()}


def _scalar_green(decay, offsets, *axes):
    """K₀(decay · r)/2π, differentiated along each of the axes, as (receiver, s).

    ∂x ± i ∂z takes Kₙ exp(inθ) to its neighbour of order n ± 1, times −decay.
    """
    weights = np.ones(1)
    for axis in axes:
        weights = np.convolve(weights, [[0.5, 0, 0.5], [0.5j, 0, -0.5j]][axis])
    place = (np.asarray(offsets) @ [1, 1j])[:, None]
    total = 0
    for order, weight in enumerate(weights, start=-len(axes)):
        if weight:
            total += weight * special.kv(order, decay * np.abs(place)) * np.exp(1j * order * np.angle(place))
    return total * (-decay) ** len(axes) / (2 * np.pi)


def _displacement(solid, s, offsets, force, moment, component, *axes):
    """One component in an unbounded solid, differentiated along each of the axes."""
    vp, vs = solid.speeds(s)

    def green(direction, *further):
        both = (component, direction, *axes, *further)
        total = (_scalar_green(s / vp, offsets, *both) - _scalar_green(s / vs, offsets, *both)) / s**2
        if direction == component:
            total += _scalar_green(s / vs, offsets, *axes, *further) / vs**2
        return total / solid.density

    of_force = sum(value * green(*index) for index, value in np.ndenumerate(force) if value)
    # A moment is a derivative by the source's position, and not the receiver's.
    return of_force - sum(value * green(*index) for index, value in np.ndenumerate(moment) if value)


def unbounded(solid, wavelet, offsets, times, force=0.0, moment=0.0):
    """The velocity, the displacement and the pressure at some offsets from a point source."""
    transform = _Transform(wavelet, times)
    source = (solid, transform.s, offsets, force, moment)
    vp, vs = solid.speeds(transform.s)
    dilation = _displacement(*source, 0, 0) + _displacement(*source, 1, 1)
    waves = transform.motion({"x": _displacement(*source, 0), "z": _displacement(*source, 1)})
    return waves | {"pressure": transform.traces(-solid.density * (vp**2 - vs**2) * dilation)}


def shear_horizontal(solid, wavelet, offsets, times, force=0.0, moment=(0.0, 0.0)):
    """The motion along y. The moment has its entries xy and zy."""
    transform = _Transform(wavelet, times)
    _, vs = solid.speeds(transform.s)
    total = force * _scalar_green(transform.s / vs, offsets)
    for axis, value in enumerate(moment):
        total -= value * _scalar_green(transform.s / vs, offsets, axis)
    return transform.motion({"y": total / (solid.density * vs**2)})


def half_space(solid, wavelet, depth, points, times, force):
    """Lamb's problem: a force at (0, depth), below a free surface at z = 0. The depths may be zero.

    It is the unbounded wave plus its reflection, which is summed over horizontal wavenumbers.
    """
    transform = _Transform(wavelet, times)
    points = np.asarray(points, float)
    # The sum stands for a row of sources, of which only one may be heard.
    step = 2 * np.pi / (2 * solid.vp * times[-1] + np.abs(points[:, 0]).max())
    taper = _BEYOND_RAYLEIGH * np.abs(transform.s).max() / solid.vs
    count = int(1.5 * taper / step)
    k = step * np.arange(-count, count + 1)
    weights = np.exp(1j * np.outer(points[:, 0], k) - (k / taper) ** 8) * step / (2 * np.pi)
    total = np.array([_displacement(solid, transform.s, points - [0, depth], force, 0.0, axis) for axis in (0, 1)])
    for number, s in enumerate(transform.s):
        for motion, decay in _reflections(solid, s, k, depth, force):
            total[:, :, number] += motion @ (weights * np.exp(-np.outer(points[:, 1], decay))).T
    return transform.motion({"x": total[0], "z": total[1]})


def _reflections(solid, s, k, depth, force):
    """The P and the S wave that cancel a force's traction on the surface: their motion there, and their decay."""
    vp, vs = solid.speeds(s)
    along = 1j * k
    decay_p = np.sqrt(k**2 + (s / vp) ** 2)
    decay_s = np.sqrt(k**2 + (s / vs) ** 2)

    def traction(motion, down):
        shear = vs**2 * (down * motion[0] + along * motion[1])
        return np.array([shear, (vp**2 - 2 * vs**2) * along * motion[0] + vp**2 * down * motion[1]])

    def rising(polarisation, decay):
        size = np.dot(force, polarisation) * np.exp(-decay * depth) / (2 * decay * solid.density * s**2)
        return traction(size * polarisation, decay)

    incident = rising(np.array([along, decay_p]), decay_p) + rising(np.array([decay_s, -along]), decay_s)
    falling_p = np.array([along, -decay_p])
    falling_s = np.array([decay_s, along])
    tractions = np.array([traction(falling_p, -decay_p), traction(falling_s, -decay_s)])
    size_p, size_s = np.linalg.solve(tractions.T, -incident.T[..., None])[..., 0].T
    return (size_p * falling_p, decay_p), (size_s * falling_s, decay_s)


def rayleigh_speed(solid):
    def secular(speed):
        of_p = (speed / solid.vp) ** 2
        of_s = (speed / solid.vs) ** 2
        return (2 - of_s) ** 2 - 4 * np.sqrt((1 - of_p) * (1 - of_s))

    return optimize.brentq(secular, 0.5 * solid.vs, solid.vs)


def lamb_speed(solid, thickness, frequency, mode):
    """The phase velocity of "A0" or "S0" in a free plate, below the cutoff of every other mode."""
    omega = 2 * np.pi * frequency
    assert omega * thickness < np.pi * solid.vs

    def secular(speed):
        k = omega / speed
        p = np.emath.sqrt((omega / solid.vp) ** 2 - k**2)
        q = np.emath.sqrt((omega / solid.vs) ** 2 - k**2)
        even, odd = (p, q) if mode == "S0" else (q, p)
        first = (q**2 - k**2) ** 2 * np.cos(even * thickness / 2) * np.sin(odd * thickness / 2) / odd
        return np.real(first + 4 * k**2 * even * np.sin(even * thickness / 2) * np.cos(odd * thickness / 2))

    rayleigh = rayleigh_speed(solid)
    return optimize.brentq(secular, *((rayleigh, solid.vp) if mode == "S0" else (0.05 * rayleigh, rayleigh)))


def crystal_waves(stiffness, density, direction, angle=0.0):
    """The speed and the polarisation of the slow and then the fast plane wave, by Christoffel's equation.

    The wave's `direction` and the crystal's `angle` are degrees from x toward z.
    """
    c11, c12, c22, c66, c16, c26 = (stiffness.get(f"c{entry}", 0.0) for entry in (11, 12, 22, 66, 16, 26))
    voigt = np.array([[c11, c12, c16], [c12, c22, c26], [c16, c26, c66]])
    own = np.exp(1j * np.radians(direction - angle))
    strains = np.array([[own.real, 0], [0, own.imag], [own.imag, own.real]])
    moduli, vectors = np.linalg.eigh(strains.T @ voigt @ strains)
    turned = ([1, 1j] @ vectors) * np.exp(1j * np.radians(angle))
    return list(zip(np.sqrt(moduli / density), np.column_stack([turned.real, turned.imag]), strict=True))
