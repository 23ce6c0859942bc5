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

TOP_OVER_PEAK = 2.5
_ENERGY_ABOVE_TOP = 1.4e-4  # what a Ricker wavelet has above 2.5 times its peak frequency


class Wavelet(ABC):
    """Call a wavelet to get its values. The other methods are internal."""

    @abstractmethod
    def __call__(self, time: ArrayLike) -> Floats: ...

    @abstractmethod
    def _slope(self, time: Floats) -> Floats: ...

    @abstractmethod
    def _knots(self) -> Floats:
        """Times between which a polynomial of degree 7 fits the wavelet. It is constant outside them."""

    @abstractmethod
    def _top_frequency(self) -> float | None:
        """The frequency above which next to nothing is left, if there is one."""

    def _is_abrupt(self, jump: float = 1e-3) -> bool:
        """Whether it jumps, at the start of the run or later, and so excites every mode."""
        knots = self._knots()
        ends = self(np.maximum([0.0, knots[0], knots[-1]], 0.0))
        return bool(np.abs(ends).max() > jump * np.abs(self(knots)).max())


@dataclass(frozen=True)
class _Pulse(Wavelet):
    frequency: float
    delay: float | None = None

    _DELAY_IN_PERIODS: ClassVar[float]

    def __post_init__(self) -> None:
        frequency = checks.positive("frequency", self.frequency)
        delay = self._DELAY_IN_PERIODS / frequency if self.delay is None else checks.finite("delay", self.delay)
        object.__setattr__(self, "frequency", frequency)
        object.__setattr__(self, "delay", delay)

    def _knots(self) -> Floats:
        return (self.delay or 0.0) + np.linspace(-2.1, 2.1, 85) / self.frequency

    def _top_frequency(self) -> float:
        return TOP_OVER_PEAK * self.frequency

    def _phase(self, time: ArrayLike) -> tuple[Floats, Floats]:
        shifted = np.asarray(time, float) - (self.delay or 0.0)
        return shifted, (np.pi * self.frequency * shifted) ** 2


@fingerprinted("Ricker", frequency="frequency", delay="delay")
class Ricker(_Pulse):
    """(1 − 2a) e⁻ᵃ with a = (π · frequency · (t − delay))². The delay defaults to 1.5/frequency."""

    _DELAY_IN_PERIODS = 1.5

    def __call__(self, time: ArrayLike) -> Floats:
        _, a = self._phase(time)
        return (1 - 2 * a) * np.exp(-a)

    def _slope(self, time: Floats) -> Floats:
        s, a = self._phase(time)
        return 2 * (np.pi * self.frequency) ** 2 * s * (2 * a - 3) * np.exp(-a)


@fingerprinted("GaussianDerivative", frequency="frequency", delay="delay")
class GaussianDerivative(_Pulse):
    """s e⁻ᵃ with s = t − delay and a = (π · frequency · s)². The delay defaults to 2/frequency."""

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
    """`cycles` periods of sin(2π · frequency · s) under a Hann window, with s = t − delay."""

    frequency: float
    cycles: float = 5.0
    delay: float = 0.0

    def __post_init__(self) -> None:
        for name, check in (("frequency", checks.positive), ("cycles", checks.positive), ("delay", checks.finite)):
            object.__setattr__(self, name, check(name, getattr(self, name)))

    def __call__(self, time: ArrayLike) -> Floats:
        phase, half_window = self._phases(time)
        return np.where(half_window < np.pi, np.sin(phase) * np.sin(half_window) ** 2, 0.0)

    def _slope(self, time: Floats) -> Floats:
        phase, half_window = self._phases(time)
        slope = np.cos(phase) * np.sin(half_window) ** 2 + np.sin(phase) * np.sin(2 * half_window) / (2 * self.cycles)
        return np.asarray(2 * np.pi * self.frequency * slope * (half_window < np.pi))

    def _knots(self) -> Floats:
        return self.delay + np.linspace(0, self.cycles / self.frequency, 12 * math.ceil(self.cycles) + 13)

    def _top_frequency(self) -> float:
        return self.frequency * (1 + 2.2 / self.cycles)

    def _phases(self, time: ArrayLike) -> tuple[Floats, Floats]:
        phase = 2 * np.pi * self.frequency * np.maximum(np.asarray(time, float) - self.delay, 0.0)
        return phase, phase / (2 * self.cycles)


@fingerprinted("Constant")
@dataclass(frozen=True)
class Constant(Wavelet):
    """1 from the start."""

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
    """A table of times and values, linear between them and zero outside."""

    time: Floats
    value: Floats

    def __init__(self, time: ArrayLike, value: ArrayLike) -> None:
        self.time = checks.real_array("the wavelet's time", time)
        self.value = checks.real_array("the wavelet's value", value)
        if self.time.ndim != 1 or self.time.shape != self.value.shape or self.time.size < 2:
            raise InputError("a sampled wavelet needs two or more times, and one value for each")
        if not (np.isfinite(self.time).all() and np.isfinite(self.value).all()):
            raise InputError("a sampled wavelet's times and values must be finite")
        if (stalls := np.flatnonzero(np.diff(self.time) <= 0)).size:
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
        if self._is_abrupt(jump=0.1) or not self.value.any():
            return None
        duration = self.time[-1] - self.time[0]
        count = min(round(duration / np.diff(self.time).min()), 2**16) + 1
        even = self(np.linspace(self.time[0], self.time[-1], count))
        even = even - np.linspace(even[0], even[-1], count)  # small jumps at the ends would smear the spectrum
        power = np.abs(np.fft.rfft(even, 16 * count)) ** 2
        top = np.searchsorted(np.cumsum(power), (1 - _ENERGY_ABOVE_TOP) * power.sum())
        return float(f"{np.fft.rfftfreq(16 * count, duration / (count - 1))[top]:.3g}")

    @cached_property
    def _identity(self) -> str:
        return fingerprint(self)


@dataclass(frozen=True)
class Delayed(Wavelet):
    """What a wavelet sends from time 0 on, `delay` later."""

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
