"""The time functions of sources."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from cem_pipeline.model import checks
from cem_pipeline.support.arrays import Floats
from cem_pipeline.support.errors import InputError
from cem_pipeline.support.fingerprint import fingerprint, fingerprinted

TOP_OVER_PEAK = 2.5  # a pulse's top frequency as a multiple of its peak frequency
_ENERGY_ABOVE_TOP = 1.4e-4  # the share that a Ricker wavelet has above 2.5 times its peak frequency

_PULSE_REACH = 2.1  # in periods from the centre; beyond it a pulse is below rounding
_PULSE_KNOTS = 85  # 20 in each period
_BURST_KNOTS_PER_CYCLE = 12
_HANN_HALF_BAND = 2.2  # in units of 1/duration; the main lobe of a Hann window's spectrum ends at 2

_JUMP_WITHOUT_TOP = 0.1  # as a share of the peak. Samples that jump by more have no top frequency
_MOST_SPECTRUM_INTERVALS = 2**16
_ZERO_PADDING = 16  # the FFT is this many times as long as the samples, to resolve the top frequency


class Wavelet(ABC):
    """The time function of a source. Call a wavelet to get its values; the other methods are internal."""

    @abstractmethod
    def __call__(self, time: ArrayLike) -> Floats:
        """Evaluate the wavelet.

        Parameters
        ----------
        time : float or array_like
            The times, in any shape, in the run's unit of time.

        Returns
        -------
        numpy.ndarray
            The wavelet's values, in the shape of `time`.
        """

    @abstractmethod
    def _slope(self, time: Floats) -> Floats:
        """Evaluate the wavelet's derivative."""

    @abstractmethod
    def _knots(self) -> Floats:
        """Return times between which a polynomial of degree 7 fits the wavelet. It is constant outside them."""

    @abstractmethod
    def _top_frequency(self) -> float | None:
        """Return the frequency above which the wavelet has next to no energy, or None if it is broadband."""

    def _is_abrupt(self, jump: float = 1e-3) -> bool:
        """Tell whether the wavelet jumps, at the start of the run or later, and so excites every mode.

        `jump` is the largest step that does not count, as a share of the peak.
        """
        knots = self._knots()
        at_ends = self(np.maximum([0.0, knots[0], knots[-1]], 0.0))
        peak = np.abs(self(knots)).max()
        return bool(np.abs(at_ends).max() > jump * peak)


@dataclass(frozen=True)
class _Pulse(Wavelet):
    """A derivative of a Gaussian, centred at `delay`."""

    frequency: float
    delay: float | None = None

    _DELAY_IN_PERIODS: ClassVar[float]

    def __post_init__(self) -> None:
        frequency = checks.positive("frequency", self.frequency)
        delay = self._DELAY_IN_PERIODS / frequency if self.delay is None else checks.finite("delay", self.delay)
        object.__setattr__(self, "frequency", frequency)
        object.__setattr__(self, "delay", delay)

    def _knots(self) -> Floats:
        return (self.delay or 0.0) + np.linspace(-_PULSE_REACH, _PULSE_REACH, _PULSE_KNOTS) / self.frequency

    def _top_frequency(self) -> float:
        return TOP_OVER_PEAK * self.frequency

    def _phase(self, time: ArrayLike) -> tuple[Floats, Floats]:
        """Return s = t − delay, and the Gaussian's exponent a = (π · frequency · s)²."""
        shifted = np.asarray(time, float) - (self.delay or 0.0)
        return shifted, (np.pi * self.frequency * shifted) ** 2


@fingerprinted("Ricker", frequency="frequency", delay="delay")
class Ricker(_Pulse):
    """The Ricker wavelet (1 − 2a) e⁻ᵃ, with a = (π · frequency · (t − delay))².

    Parameters
    ----------
    frequency : float
        The peak frequency, in cycles per unit of time.
    delay : float, optional
        The time of the peak, whose value is 1. The default is 1.5/frequency, so that the wavelet starts smoothly.

    Raises
    ------
    InputError
        If `frequency` is not positive, or `delay` is not finite.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> wavelet = cem.Ricker(10.0)
    >>> wavelet.delay
    0.15
    >>> wavelet([0.1, 0.15, 0.2]).round(3)
    array([-0.334,  1.   , -0.334])
    """

    _DELAY_IN_PERIODS = 1.5

    def __call__(self, time: ArrayLike) -> Floats:
        _, a = self._phase(time)
        return (1 - 2 * a) * np.exp(-a)

    def _slope(self, time: Floats) -> Floats:
        s, a = self._phase(time)
        return 2 * (np.pi * self.frequency) ** 2 * s * (2 * a - 3) * np.exp(-a)


@fingerprinted("GaussianDerivative", frequency="frequency", delay="delay")
class GaussianDerivative(_Pulse):
    """The first derivative of a Gaussian, scaled to s e⁻ᵃ, with s = t − delay and a = (π · frequency · s)².

    Parameters
    ----------
    frequency : float
        The frequency in the formula, in cycles per unit of time. The spectrum peaks at frequency/√2.
    delay : float, optional
        The time of the zero crossing. The default is 2/frequency, so that the wavelet starts smoothly.

    Raises
    ------
    InputError
        If `frequency` is not positive, or `delay` is not finite.
    """

    _DELAY_IN_PERIODS = 2.0

    def __call__(self, time: ArrayLike) -> Floats:
        s, a = self._phase(time)
        return s * np.exp(-a)

    def _slope(self, time: Floats) -> Floats:
        _, a = self._phase(time)
        return (1 - 2 * a) * np.exp(-a)


@fingerprinted("ToneBurst", frequency="frequency", cycles="cycles", delay="delay")
@dataclass(frozen=True)
class ToneBurst(Wavelet):
    """A tone burst: `cycles` periods of sin(2π · frequency · (t − delay)) under a Hann window.

    Parameters
    ----------
    frequency : float
        The centre frequency, in cycles per unit of time.
    cycles : float, default 5.0
        The length of the burst, in periods. It need not be whole.
    delay : float, default 0.0
        The time at which the burst starts. The wavelet is zero before it, and after delay + cycles/frequency.

    Raises
    ------
    InputError
        If `frequency` or `cycles` is not positive, or `delay` is not finite.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> burst = cem.ToneBurst(1e6, cycles=3)
    >>> burst([0.0, 1.25e-6, 4e-6]).round(3)
    array([0.   , 0.933, 0.   ])
    """

    frequency: float
    cycles: float = 5.0
    delay: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "frequency", checks.positive("frequency", self.frequency))
        object.__setattr__(self, "cycles", checks.positive("cycles", self.cycles))
        object.__setattr__(self, "delay", checks.finite("delay", self.delay))

    def __call__(self, time: ArrayLike) -> Floats:
        phase, window_phase = self._phases(time)
        return np.where(window_phase < np.pi, np.sin(phase) * np.sin(window_phase) ** 2, 0.0)

    def _slope(self, time: Floats) -> Floats:
        phase, window_phase = self._phases(time)
        from_tone = np.cos(phase) * np.sin(window_phase) ** 2
        from_window = np.sin(phase) * np.sin(2 * window_phase) / (2 * self.cycles)
        is_on = window_phase < np.pi
        return np.asarray(2 * np.pi * self.frequency * (from_tone + from_window) * is_on)

    def _knots(self) -> Floats:
        intervals = _BURST_KNOTS_PER_CYCLE * (math.ceil(self.cycles) + 1)  # the window adds one cycle
        return self.delay + np.linspace(0, self.cycles / self.frequency, intervals + 1)

    def _top_frequency(self) -> float:
        return self.frequency * (1 + _HANN_HALF_BAND / self.cycles)

    def _phases(self, time: ArrayLike) -> tuple[Floats, Floats]:
        """Return the phase of the tone, and that of the window sin², which runs from 0 to π over the burst."""
        phase = 2 * np.pi * self.frequency * np.maximum(np.asarray(time, float) - self.delay, 0.0)
        return phase, phase / (2 * self.cycles)


@fingerprinted("Constant")
@dataclass(frozen=True)
class Constant(Wavelet):
    """A wavelet that is 1 at all times, so that the source switches on at time 0 and stays on."""

    def __call__(self, time: ArrayLike) -> Floats:
        return np.ones(np.shape(time))

    def _slope(self, time: Floats) -> Floats:
        return np.zeros(time.shape)

    def _knots(self) -> Floats:
        return np.zeros(1)

    def _top_frequency(self) -> None:
        return None


@fingerprinted("Samples", time="time", value="value")
@dataclass(init=False, eq=False, repr=False)
class Samples(Wavelet):
    """A wavelet that is given by samples. It is linear between them, and zero before the first and after the last.

    Parameters
    ----------
    time : array_like
        Two or more strictly ascending times, of shape (samples,), in the run's unit of time. They need not be evenly
        spaced.
    value : array_like
        The wavelet's value at each time, of shape (samples,).

    Raises
    ------
    InputError
        If there are fewer than two times, the shapes differ, a number is not finite, or the times do not ascend.

    Examples
    --------
    >>> import cem_pipeline as cem
    >>> triangle = cem.Samples(time=[0.0, 1.0, 2.0], value=[0.0, 1.0, 0.0])
    >>> triangle([0.5, 1.0, 3.0])
    array([0.5, 1. , 0. ])
    """

    time: Floats
    value: Floats

    def __init__(self, time: ArrayLike, value: ArrayLike) -> None:
        self.time = checks.real_array("the wavelet's time", time)
        self.value = checks.real_array("the wavelet's value", value)
        if self.time.ndim != 1 or self.time.shape != self.value.shape or self.time.size < 2:
            raise InputError("a sampled wavelet needs two or more times, and one value for each")
        if not (np.isfinite(self.time).all() and np.isfinite(self.value).all()):
            raise InputError("a sampled wavelet's times and values must be finite")
        stalls = np.flatnonzero(np.diff(self.time) <= 0)
        if stalls.size:
            before, after = self.time[stalls[0] : stalls[0] + 2]
            raise InputError(f"a sampled wavelet's times must ascend, but {after:g} follows {before:g}")

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Samples) and self._identity == other._identity

    def __repr__(self) -> str:
        return f"<Samples: {self.time.size} from time {self.time[0]:g} to {self.time[-1]:g}>"

    def __hash__(self) -> int:
        return hash(self._identity)

    def __call__(self, time: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(time, float), self.time, self.value, left=0.0, right=0.0))

    def _slope(self, time: Floats) -> Floats:
        return np.asarray(np.interp(time, self.time, np.gradient(self.value, self.time), left=0.0, right=0.0))

    def _knots(self) -> Floats:
        return self.time

    def _top_frequency(self) -> float | None:
        if self._is_abrupt(jump=_JUMP_WITHOUT_TOP) or not self.value.any():
            return None
        duration = self.time[-1] - self.time[0]
        count = min(round(duration / np.diff(self.time).min()), _MOST_SPECTRUM_INTERVALS) + 1
        even = self(np.linspace(self.time[0], self.time[-1], count))
        even = even - np.linspace(even[0], even[-1], count)  # small jumps at the ends would smear the spectrum
        power = np.abs(np.fft.rfft(even, _ZERO_PADDING * count)) ** 2
        frequencies = np.fft.rfftfreq(_ZERO_PADDING * count, duration / (count - 1))
        top = np.searchsorted(np.cumsum(power), (1 - _ENERGY_ABOVE_TOP) * power.sum())
        return float(f"{frequencies[top]:.3g}")

    @cached_property
    def _identity(self) -> str:
        return fingerprint(self)


@dataclass(frozen=True)
class Delayed(Wavelet):
    """The part of a wavelet from time 0 on, shifted later by `delay`."""

    wavelet: Wavelet
    delay: float

    def __call__(self, time: ArrayLike) -> Floats:
        shifted = np.asarray(time, float) - self.delay
        return np.where(shifted >= 0, self.wavelet(shifted), 0.0)

    def _slope(self, time: Floats) -> Floats:
        return np.where(time >= self.delay, self.wavelet._slope(time - self.delay), 0.0)

    def _knots(self) -> Floats:
        return np.union1d(self.wavelet._knots().clip(min=0.0) + self.delay, [self.delay])

    def _top_frequency(self) -> float | None:
        return self.wavelet._top_frequency()


def undelayed(wavelet: Wavelet) -> Wavelet:
    """A later start changes nothing else. An earlier one cuts the wavelet off."""
    return wavelet.wavelet if isinstance(wavelet, Delayed) and wavelet.delay > 0 else wavelet
